"""What the user is told about a table: how it was read, what is doubtful and what is refused."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from ...support.text import listed
from ..long_table import Axis
from ..names import loose
from ..options import Reading, ReadOptions, Unclear
from . import words
from .columns import UNLIKE_SCALE, Columns
from .values import Values, left_out

_ROLES = {"day": "steps", "expert": "models", "server": "tasks", "repeat": "repeats"}
_TOO_GOOD = 3  # Whole numbers that beat the usual size by this factor may be a count.


def on_layout(
    columns: Columns, results: Values, metrics: list[str], options: ReadOptions, reading: Reading
) -> None:
    header = columns.header
    keys = columns.keys
    notes = reading.notes
    _describe(columns, results, metrics, reading)
    guessed = [
        f"{columns.named(places)} as the {_ROLES[role]}"
        for role, places in keys.items()
        if places
        and not options.headers.get(role)
        and loose(header[places[0]]) not in (role, _ROLES[role][:-1])
    ]
    if guessed and not columns.table.main:
        notes.append(f"Read the column {', '.join(guessed)}.")
    by_reason: dict[str, list[int]] = collections.defaultdict(list)
    for place, reason in left_out(columns, results).items():
        is_used = reason in ("names the metric", "the weights", "the standard errors")
        if (header[place] or reason != "empty") and not (is_used or columns.table.main):
            by_reason[reason].append(place)
    notes += [f"Left out {columns.named(own)} ({reason})." for reason, own in by_reason.items()]
    if not (keys["day"] or keys["repeat"] or results.across == "day"):
        reading.timed = not (keys["server"] or results.across == "server")


def _describe(columns: Columns, results: Values, metrics: list[str], reading: Reading) -> None:
    keys = columns.keys
    names = [columns.header[i] for i in results.places]
    if not keys["expert"] or columns.table.main:
        reading.models = "the runs" if keys["expert"] else "the columns"
    elif columns.header[keys["expert"][0]] in columns.table.levels:
        first = columns.header[keys["expert"][0]]
        reading.models = f"the names in the {'paths' if 'path' in first else 'keys'} ({first!r})"
    else:
        reading.models = reading.models or f"the column {columns.named(keys['expert'])}"
    common = {words.measure(name).metric for name in names}
    if results.across is None and not (metrics and loose(names[0]) == "value"):
        reading.metric = repr(names[0])
    elif metrics or (len(common) == 1 and "" not in common):
        reading.metric = listed(map(repr, metrics or common), 3)
    else:
        reading.metric = (
            "the cells" if results.across != "server" else f"the columns {listed(names, 3)}"
        )

    if columns.target is not None:
        reading.metric = f"their absolute errors from {columns.header[columns.target]!r}"

    def unit(role: str, plain: str) -> str:
        name = words.plain(columns.header[keys[role][0]]) if len(keys[role]) == 1 else ""
        name = re.sub(r"^global_|_(id|idx|index|name)$", "", name)
        return (
            name if re.fullmatch(r"[a-z]{3,12}(?<![sxy])|day", name) and name != "path" else plain
        )

    if keys["day"]:
        day = unit("day", "step")
    else:
        day = "repeat" if keys["repeat"] or results.across == "day" else "row"
    server = unit("server", "task")
    if results.across == "server":
        server = "fold" if words.plain(names[0]).startswith(("fold", "split")) else "task"
    reading.units = (
        day,
        "repeat" if keys["day"] and keys["repeat"] and not keys["server"] else server,
    )
    reading.timed &= bool(keys["day"]) or not keys["repeat"]


def on_names(
    given: Sequence[Axis], merged: Sequence[Axis], used: Sequence[Axis], reading: Reading
) -> None:
    for before, least, after in zip(given, merged, used, strict=True):
        unlike = listed(map(repr, sorted(set(before.names) - set(least.names))))
        if unlike:
            verdict = "are taken for others" if after is least else "are kept apart from others"
            tell = reading.notes.append if after is least else reading.warn_of
            tell(f"The names {unlike} {verdict} that differ only in letter case or spacing.")
        alike = collections.defaultdict(list)
        for name in least.names:
            bare = re.sub(r"^[\s'\"*]+|[\s.,;:'\"*]+$", "", name.casefold())
            alike[re.sub(r"(?<=[a-z])[ _-]+(?=[a-z])", "", bare)].append(name)
        twins = [" and ".join(map(repr, own)) for own in alike.values() if len(own) > 1]
        if twins:
            reading.warn_of(f"The names {listed(twins, 3)} are nearly the same, but count as two.")


def on_scales(values: np.ndarray, experts: list[str], named: bool, reading: Reading) -> None:
    """Warn of a column unlike the rest. Refuse one that looks like a count, and would win."""
    finite = [np.abs(column[np.isfinite(column)][:10_000]) for column in values]
    sizes = np.array([np.median(column) if len(column) else 0 for column in finite])
    if (sizes > 0).sum() < 2:
        return
    usual = np.sort(sizes[sizes > 0])[((sizes > 0).sum() - 1) // 2]
    unlike = (sizes > UNLIKE_SCALE * usual) | ((sizes > 0) & (UNLIKE_SCALE * sizes < usual))
    tops = np.array([column.max(initial=0) for column in finite])
    whole = np.array([not (column % 1).any() for column in finite]) & (tops > 1)
    high = sizes > (_TOO_GOOD * usual if np.median(tops) > 1 else 1)
    would_win = high if reading.higher else (sizes >= 1) & (_TOO_GOOD * sizes < usual)
    counts = whole & would_win
    if named or 2 * whole.sum() >= len(whole):  # The user chose them, or most are whole.
        counts[:] = False
    names = listed(
        f"{experts[i]!r} (about {sizes[i]:.2g})" for i in np.flatnonzero(unlike | counts)
    )
    if names:
        scale = f"scale of {names} is unlike the rest (about {usual:.2g})."
        if counts.any():
            rest = ",".join(name for name, count in zip(experts, counts, strict=True) if not count)
            reading.unclear(Unclear(f"the {scale}", [{"experts": rest}, {"experts": "*"}]))
        else:
            reading.warn_of(
                f"The {scale} If that is no model, name them with `experts` (--experts)."
            )
