"""Whether higher or lower is better."""

from collections.abc import Iterable, Mapping, Sequence

from ...support.text import listed
from ..options import Reading, ReadOptions, Unclear
from . import words

Hints = Iterable[tuple[str, bool | None]]  # What gives each, and whether it says "higher".


def settle(
    names: Sequence[str],
    stated: Mapping[str, bool],
    hints: Hints,
    options: ReadOptions,
    reading: Reading,
    stated_by: str = "as the file says",
) -> None:
    """Set the direction. The user counts first, then the file, the metrics' names and the hints."""
    if options.higher is not None:
        reading.higher = options.higher
        reading.why = "as you asked"
        return
    votes = {name: stated.get(name, words.measure(name).higher) for name in names}
    ways = set(votes.values()) - {None}
    if len(ways) > 1:
        up = [name for name in votes if votes[name] is True]
        down = [name for name in votes if votes[name] is False]
        higher_ones = listed(map(repr, up), 4)
        lower_ones = listed(map(repr, down), 4)
        cause = f"higher is better for {higher_ones}, and lower for {lower_ones}."
        reading.unclear(Unclear(cause, [{"cost": ",".join(kind)} for kind in (up, down)]))
        return
    if names and all(name in stated for name in names):
        reading.higher = bool(ways.pop())
        reading.why = stated_by
        return
    voters = [name for name in votes if votes[name] is not None]
    is_named = bool(voters) and 2 * len(voters) >= len(votes)
    if is_named:
        hints = [(f"the name {voters[0]!r}", votes[voters[0]])]
    source, higher = next((hint for hint in hints if hint[1] is not None), (None, None))
    # A bare "score" may be any metric's, as in a file of Brier scores.
    reading.guessed = not is_named or words.measure(voters[0]).metric in ("score", "scores")
    if higher and not options.decisive:
        reading.warn_of(
            f"These look like scores, by {source}, but were read as costs. Say which with "
            "`maximize` (--maximize) or `minimize` (--minimize)."
        )
    elif source:
        reading.higher = bool(higher)
        reading.why = f"going by {source}"
