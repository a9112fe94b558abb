"""Whether higher or lower is better."""

from collections.abc import Iterable, Mapping, Sequence

from ...support.text import listed
from ..formats import words
from ..options import Options, Reading

Hints = Iterable[tuple[str, bool | None]]  # What gives each, and whether it says "higher".


def settle(
    names: Sequence[str],
    stated: Mapping[str, bool],
    hints: Hints,
    options: Options,
    reading: Reading,
) -> None:
    """From the user, the file's own word, the `names` of the metrics, or else the first hint."""
    if options.higher is not None:
        reading.higher, reading.why = options.higher, "as you asked"
        return
    votes = {name: stated.get(name, words.measure(name).higher) for name in names}
    ways = set(votes.values()) - {None}
    if len(ways) > 1:
        up, down = (listed((repr(k) for k in votes if votes[k] is way), 4) for way in (True, False))
        reading.unclear(
            f"higher is better for {up}, and lower for {down}. Keep one kind with `cost` "
            "(--cost-column), or say which way all go with --maximize or --minimize."
        )
        return
    if names and all(name in stated for name in names):
        reading.higher, reading.why = bool(ways.pop()), "as the file says"
        return
    voters = [name for name in votes if votes[name] is not None]
    if voters and 2 * len(voters) >= len(votes):
        hints = [(f"the name {voters[0]!r}", votes[voters[0]])]
    source, higher = next((hint for hint in hints if hint[1] is not None), (None, None))
    reading.guessed = higher is not False or not voters
    if higher and not options.decisive:
        reading.doubt(
            f"These look like scores, by {source}, but were read as costs. Say which with "
            "`maximize` (--maximize) or `minimize` (--minimize)."
        )
    elif source:
        reading.higher, reading.why = bool(higher), f"going by {source}"
