"""From columns with roles to the long table: each number, and its place on each axis."""

import itertools

import numpy as np

from ...support.text import listed
from ..formats.table import Table
from ..limits import check_cells
from ..long_table import ONE, LongTable
from ..names import find
from ..options import FILL_GAPS, Reading, ReadOptions, Unclear
from . import remarks, repeats, steps, words
from .axes import day_axis, header_axis, merged, named_axis, repeat_axis
from .columns import PRINTED_ROUNDING, Columns
from .values import Values

# Beyond so many cells, a table with less than this share of them is not filled in.
_FEW_CELLS = 2_000_000
_LEAST_FILLED = 0.002


def lay_out(
    columns: Columns, results: Values, failed: set[str], options: ReadOptions, reading: Reading
) -> LongTable:
    table = columns.table
    is_strict = options.missing == "error"
    values = _numbers(table, results.places, options, is_strict, reading)
    if columns.target is not None:
        values = np.abs(values - _numbers(table, [columns.target], options, False, reading))
    long = _placed(values, columns, results, options, reading)
    _check_size(long, columns, options)
    if long.days is ONE and long.repeats is ONE:
        long = repeats.by_position(long, results.across == "expert", is_strict)
        _check_size(long, columns, options)
    if repeats.count_alike(long):
        long = repeats.of_alike_rows(long, columns.named(columns.taken), is_strict)
    if results.across == "expert":
        remarks.on_scales(values, long.experts.names, options.experts is not None, reading)

    long.failed = failed
    long.summaries = _summaries(long)
    for place in (i for i, why in columns.unused.items() if why == "the standard errors"):
        long.errors = columns.numbers(place)
    if options.weight is not None:
        places = find(table.header, options.weight)[:1]
        long.weights = _numbers(table, places, options, True, reading)
        if (least := long.weights.min()) <= 0:
            raise ValueError(f"its weights must be above 0, but one is {least:g}. Mend it.")
    return long


def _placed(
    values: np.ndarray, columns: Columns, results: Values, options: ReadOptions, reading: Reading
) -> LongTable:
    keys = columns.keys
    axes = {role: named_axis(columns, keys[role]) for role in ("expert", "server")}
    axes |= {"repeat": repeat_axis(columns), "day": ONE}
    moments = None
    if keys["day"]:
        axes["day"], moments = day_axis(columns, keys["day"][0], options.dayfirst)
        moments = None if steps.is_calendar(columns, keys["day"][0]) else moments
    if results.across:
        headers = header_axis([columns.header[i] for i in results.places], results.across)
        axes[results.across] = axes[results.across].times(headers)
        moments = np.arange(len(values), dtype=float) if results.across == "day" else moments

    # Names that differ only in case are one, unless they stand side by side.
    given = axes["expert"], axes["server"]
    joined = given[0] if results.across == "expert" else merged(given[0]), merged(given[1])
    row = columns.table.row
    tables = [
        LongTable(values, axes["repeat"], axes["day"], experts, servers, row, reading, moments)
        for experts, servers in itertools.product(*zip(joined, given, strict=True))
    ]
    long = tables[0]
    if long.shape != tables[-1].shape and (long.days is not ONE or long.repeats is not ONE):
        _check_size(tables[-1], columns, options)
        long = next(itertools.filterfalse(repeats.count_alike, tables), long)
    remarks.on_names(given, joined, (long.experts, long.servers), reading)
    return long


def _check_size(long: LongTable, columns: Columns, options: ReadOptions) -> None:
    layers, days, experts, servers = long.shape
    check_cells((layers * days, experts, servers), options.max_cells)
    most = max(_FEW_CELLS, long.values.size / _LEAST_FILLED)
    if options.decisive and days * experts * servers > most:
        keys = columns.keys["expert"] + columns.keys["server"]
        ways = [{"expert": ",".join(columns.header[i] for i in keys)}]
        raise Unclear(f"its {experts:,} models have almost no results in common.", ways)


def _numbers(
    table: Table, places: list[int], options: ReadOptions, whole: bool, reading: Reading
) -> np.ndarray:
    """`[columns, rows]`. If they must be `whole`, a gap is refused."""
    rows = table.length
    values, bad, place = table.numbers(places, options.decimal)
    is_text = bool(bad.any())
    if whole and not is_text:
        bad = ~np.isfinite(values)
    if not bad.any():
        return values.reshape(len(places), -1)
    i = int(bad.argmax())
    text = table.text(places[i // rows], slice(i % rows, i % rows + 1))[0].as_py().strip()
    cause = f"is {text[:60]!r}, which is not a finite number" if text else "is missing its cost"
    if is_text and options.decisive and not whole:  # Such as "OOM" for a run that failed.
        if options.missing == "cautious":
            raise Unclear(f"{place(i)} {cause}.", [{"missing": "worst"}, {"missing": "mean"}])
        reading.cautions.append(
            f"Text counts as missing ({bad.sum():,} in all): {place(i)} {cause}."
        )
        return values.reshape(len(places), -1)
    cure = f"Mend it, {FILL_GAPS}" if options.missing == "error" else "Mend it."
    raise ValueError(
        f"{place(i)} {cause}. {'Mend it, or leave the cell empty.' if is_text else cure}"
    )


def _summaries(long: LongTable) -> set[str]:
    """A model may be called "mean" or "best", so one is dropped only if the numbers bear it out."""
    names = long.experts.names
    reading = long.reading
    dropped = [i for i, name in enumerate(names) if words.is_difference(name)]
    suspects = [
        i for i, k in enumerate(names) if words.is_summary(k) or words.has(words.EXTREME, k)
    ]
    if not (dropped or suspects) or len(names) - len(dropped + suspects) < 2:
        return set()
    costs = long.dense(long.values).reshape(-1, *long.shape[2:])
    rest = np.delete(costs, dropped + suspects, 1)
    rounded = [(summary(rest, 1), PRINTED_ROUNDING) for summary in (np.mean, np.median, np.sum)]
    exact = [(rest.min(1), 0.0), (rest.max(1), 0.0)]
    for i in suspects:
        summaries = rounded if words.is_summary(names[i]) else exact
        if any(np.allclose(costs[:, i], *own, equal_nan=True) for own in summaries):
            dropped.append(i)
    kept = listed(repr(names[i]) for i in suspects if i not in dropped)
    if kept:
        reading.cautions.append(f"{kept} counts as a model. If it is none, use --experts.")
    if dropped:
        reading.notes.append(f"Left out {listed(repr(names[i]) for i in dropped)} (a summary).")
    return {names[i] for i in dropped}
