"""Choose one metric, where a table has several: in a column of their names, or in its headers."""

import contextlib
from collections.abc import Sequence

import numpy as np

from ...support.text import listed
from ..formats import numbers
from ..formats.table import Table
from ..named_costs import chosen
from ..names import loose
from ..options import Reading, ReadOptions, Unclear
from . import words
from .columns import Columns, no_column


def several(names: Sequence[str]) -> Unclear:
    held_out_first = sorted(names, key=lambda name: not words.has(words.HELD_OUT, name))
    ways = [{"cost": name} for name in held_out_first]
    return Unclear(f"it has the metrics {listed(map(repr, names), 30)}.", ways)


def meant(names: Sequence[str], given: str) -> list[int]:
    """The names that the user means: as they are, by their metric, or by a list of patterns."""
    wanted = words.plain(given), f"test_{words.plain(given)}"
    for fits in (
        lambda name: name == given,
        lambda name: loose(name) == loose(given),
        lambda name: words.plain(name) in wanted,
        lambda name: words.measure(name).metric in wanted,
    ):
        places = [place for place, name in enumerate(names) if fits(name)]
        if places:
            return places
    with contextlib.suppress(ValueError):
        return chosen(names, [given])
    return []


def in_rows(
    columns: Columns, options: ReadOptions, reading: Reading
) -> tuple[Table, list[str], int | None]:
    """Keep the rows of one metric, if a column names each row's.

    Returns the table, the names of the metrics that were kept, and that column or None.
    """
    table = columns.table
    given = options.headers["cost"]
    place = next((i for i in columns.free("text") if _names_metrics(columns, i)), None)
    if place is None:
        return table, [], None
    labels, index = columns.labels(place)
    real = [k for k, name in enumerate(labels) if not _is_bookkeeping(name)] or range(len(labels))
    kept = [] if given is None else meant(labels, given)
    if kept:
        keep = np.isin(index, kept)
    elif given is not None and not meant(table.header, given):
        choice = several([labels[k] for k in real])
        raise Unclear(f"nothing is named {given!r}: {choice.cause}", choice.ways)
    elif table.main:
        keep = _main(table, columns, place, reading)
    elif len(real) > 1 and _repeats_without(columns, place):
        raise several([labels[k] for k in real])
    else:
        keep = np.isin(index, real)
        dropped = [repr(name) for k, name in enumerate(labels) if k not in real]
        if dropped:
            reading.notes.append(f"Left out {listed(dropped)} (bookkeeping).")
    return table.keep(keep), [labels[k] for k in np.unique(index[keep])], place


def _names_metrics(columns: Columns, place: int) -> bool:
    first = columns.table.text(place, slice(200)).unique().to_pylist()
    metrics = sum(words.measure(name).is_pure for name in first)
    if words.has(words.METRIC_KEY, columns.header[place]):
        return metrics > 0 or len(columns.free("numbers")) <= 3 or "value" in columns.header
    unnamed = columns.is_index(place) or columns.header[place] in (
        *columns.table.levels,
        "variable",
    )
    return unnamed and metrics > 0 and 2 * (metrics + sum(map(_is_bookkeeping, first))) > len(first)


def _is_bookkeeping(name: str) -> bool:
    return words.is_bookkeeping(name) or words.may_be_a_rate(name) or words.has(words.SPREAD, name)


def _repeats_without(columns: Columns, place: int) -> bool:
    """Whether rows repeat without this column. If not, each task has its own metric."""
    keys = [*columns.taken, *(i for i in columns.free("text") if i != place)]
    return not columns.tell_apart(
        keys + [i for i in columns.free("numbers") if _counts(columns, i)]
    )


def _counts(columns: Columns, place: int) -> bool:
    return words.is_bookkeeping(columns.header[place]) and columns.is_whole(place)


def _main(table: Table, columns: Columns, place: int, reading: Reading) -> np.ndarray:
    """The rows of each task's main metric, without tasks of another direction or scale."""
    labels, index = columns.labels(place)
    tasks = list(table.main)
    task_of = np.zeros_like(index)
    if "task" in table.header:
        tasks, task_of = columns.labels(table.header.index("task"))
    main = np.array([table.main.get(task, "") for task in tasks])
    is_main = main[task_of] == np.array(labels)[index]
    values = numbers.parse_either(table.text(table.header.index("value")))
    is_large = np.bincount(task_of, is_main & (np.abs(values) > 1), len(tasks)) > 0
    is_higher = np.array([table.stated.get(metric, False) for metric in main])
    kept = is_higher if is_higher.any() else ~is_higher
    if len(set(main[kept])) > 1:
        are_most_large = 2 * is_large[kept].sum() > kept.sum()
        kept = kept & (is_large if are_most_large else ~is_large)
    unlike = [f"{tasks[k]} ({main[k]})" for k in np.flatnonzero(~kept)]
    if unlike:
        reading.cautions.append(
            f"Left out {listed(unlike, 4)}, which may differ from the rest in direction or scale."
        )
    others = [name for name in labels if name not in main]
    if others:
        reading.notes.append(f"Each task counts by its main metric, not {listed(others, 6)}.")
        reading.other_ways += [{"cost": name} for name in others]
    return is_main & kept[task_of]


def likeliest(columns: Columns, places: list[int], options: ReadOptions) -> list[int]:
    """Those of these columns whose names speak most for being the metric."""
    header = columns.header
    higher = bool(options.higher)
    likely = [i for i in places if loose(header[i]) == "cost"] or places
    for fits in (
        lambda name: words.measure(name).higher is higher,
        lambda name: words.has(words.HELD_OUT, name),
        lambda name: loose(name) == "value",
    ):
        likely = [i for i in likely if fits(header[i])] or likely
    if len(likely) > 1:  # With no loss among them, one score will do.
        likely = [i for i in likely if words.measure(header[i]).metric] or likely
    return likely


def in_headers(
    columns: Columns, places: list[int], options: ReadOptions, reading: Reading
) -> list[int]:
    """The one of these columns, each a metric, that can be meant."""
    header = columns.header
    likely = likeliest(columns, places, options)
    refusal = several([header[i] for i in places])
    one_row_each = columns.tell_apart(columns.keys["expert"])
    if len(likely) > 1 or (one_row_each and columns.is_index(columns.keys["expert"][0])):
        raise refusal
    if one_row_each:
        reading.unclear(refusal)
    reading.other_ways += [way for way in refusal.ways if way["cost"] != header[likely[0]]]
    return likely


def require_given(columns: Columns, places: list[int], given: str) -> list[int]:
    """The columns that `cost` names: any at all by its own name, and else among these."""
    header = columns.header
    exact = [
        i for i in columns.kinds if loose(header[i]) == loose(given) and i not in columns.taken
    ]
    pool = exact or places
    found = [pool[k] for k in meant([header[i] for i in pool], given)]
    if not found:
        if any(loose(header[i]) == loose(given) for i in columns.taken):
            raise ValueError("`day`, `expert`, `server` and `cost` must name different columns.")
        raise no_column("cost", given, header)
    return found
