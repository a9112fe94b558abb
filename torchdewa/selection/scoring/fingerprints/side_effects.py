"""What a run changes in a model or in `score`, such as a counter or a log, does not count.

Only three kinds of change are left out: a number that has changed, a place that was empty, and
what was appended to a list or a dict. To leave out any other change, as to weights or to a prompt,
could hide a later edit. There, only the two states that were seen count as the same thing.
"""

import itertools
from collections.abc import Iterator
from typing import Any

from .parts import NOTHING, NUMBER, Branch, Part, digest_of

# By label: None for a part that is left out, or what is left out within it. It is stored as JSON.
LeftOut = dict[str, Any]
_KEPT = "#"  # The label for the number of a container's first items that count.

_MOST_CHANGES = 100_000  # Parts that are shared can be reached on ever more paths.

# How many items a container had before any run in this process, by its digest after a run. A log
# that several scorers share is then not taken for content by the second of them.
_first_sizes: dict[bytes, int] = {}


def with_changes(left_out: LeftOut, before: Part, after: Part) -> LeftOut:
    """`left_out`, and what else has changed in this run."""
    changes = list(itertools.islice(_changes(before, after, ()), _MOST_CHANGES))
    return _merged(left_out, changes)


def without(part: Part, left_out: LeftOut) -> Part:
    if not (left_out and isinstance(part, Branch)):
        return part
    items = itertools.islice(part.members.items(), left_out.get(_KEPT))
    kept = ((label, member, left_out.get(label, {})) for label, member in items)
    members = {label: without(one, inner) for label, one, inner in kept if inner is not None}
    return Branch(part.kind, members)


_Change = tuple[tuple[str, ...], Any]  # A path, and the value for it in a `LeftOut`.


def _changes(before: Part | None, after: Part | None, path: tuple[str, ...]) -> Iterator[_Change]:
    if before is not None and after is not None and digest_of(before) == digest_of(after):
        return
    if not isinstance(before, Branch):
        if before is None or before in NOTHING or before.startswith(NUMBER):
            yield path, None
        return
    if not (isinstance(after, Branch) and after.kind == before.kind):
        return
    labels = list(before.members)
    size = _first_sizes.get(before.digest, len(labels))
    if size == 0:
        _first_sizes[after.digest] = 0
        yield path, None
        return
    if before.kind not in ("list", "dict"):
        labels = list(before.members | after.members)
    elif list(after.members)[: len(labels)] != labels:
        return
    elif len(after.members) > len(labels):
        _first_sizes[after.digest] = size
        labels = labels[:size]
        yield (*path, _KEPT), size
    for label in labels:
        yield from _changes(before.members.get(label), after.members.get(label), (*path, label))


def _merged(left_out: LeftOut, changes: list[_Change]) -> LeftOut:
    merged = dict(left_out)
    for label, own in itertools.groupby(changes, lambda change: change[0][0]):
        inner = [(path[1:], value) for path, value in own]
        path, value = inner[0]
        if label == _KEPT:
            merged[label] = min(value, merged[label]) if label in merged else value
        elif merged.get(label, {}) is not None:
            merged[label] = _merged(merged.get(label, {}), inner) if path else None
    return merged
