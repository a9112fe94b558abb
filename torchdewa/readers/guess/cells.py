"""Lay a table's numbers out as `[days, experts, servers]`, with NaN where a cell is missing."""

import itertools
import math

import numpy as np

from ...support.text import listed
from ..filling import CURE, Grid
from ..formats import numbers
from ..formats.table import Table
from ..limits import check_cells
from ..names import find
from ..options import Reading, ReadOptions, Unclear
from . import remarks, words
from .axes import ONE, counted_days, day_axis, header_axis, named_axis
from .columns import PRINTED_ROUNDING, Columns
from .values import Values

# Beyond so many cells, a table with less than this share of them is not filled in.
_FEW_CELLS = 2_000_000
_LEAST_FILLED = 0.002


def lay_out(
    columns: Columns, results: Values, failed: set[str], options: ReadOptions, reading: Reading
) -> Grid:
    """The missing cells of the `failed` models are infinite."""
    table = columns.table
    keys = columns.keys
    values = _numbers(table, results.places, options, options.missing == "error", reading)
    axes = {role: named_axis(columns, keys[role]) for role in ("expert", "server", "repeat")}
    axes["day"] = day_axis(columns, keys["day"][0], options.dayfirst) if keys["day"] else ONE
    if results.across:
        headers = header_axis([table.header[i] for i in results.places], results.across)
        axes[results.across] = axes[results.across].times(headers)
    # Repeats take a free axis. If there is none, they are averaged.
    free = next((role for role in ("day", "server") if axes[role] is ONE), None)
    if free:
        axes[free] = axes["repeat"]
        axes["repeat"] = ONE
    given = (axes["expert"], axes["server"])
    repeats = axes["repeat"]
    merged = given[0] if results.across == "expert" else given[0].merged(), given[1].merged()

    # Names that differ only in case are one, unless they stand side by side.
    for experts, servers in itertools.product(*zip(merged, given, strict=True)):
        series = experts.places.astype(np.int64) * len(servers.names) + servers.places
        days = axes["day"]
        if days is ONE:
            days = counted_days(np.broadcast_to(series, values.shape)[0])
        shape = len(days.names), len(experts.names), len(servers.names)
        check_cells((shape[0] * len(repeats.names), *shape[1:]), options.max_cells)
        if options.decisive and math.prod(shape) > max(_FEW_CELLS, values.size / _LEAST_FILLED):
            names = ",".join(table.header[i] for i in keys["expert"] + keys["server"])
            raise Unclear(
                f"its {shape[1]:,} models have almost no results in common, so they cannot be "
                "compared.",
                [{"expert": names}],
            )
        layers = days.places.astype(np.int64) + repeats.places * shape[0]
        cells = np.broadcast_to(layers * (shape[1] * shape[2]) + series, values.shape)
        costs = _place(values, cells, (len(repeats.names), *shape))
        if costs is not None:
            break
    else:
        remarks.refuse_repeats(columns, results, values, cells)
    remarks.on_names(given, merged, (experts, servers), reading)
    costs = costs[0] if repeats is ONE else _mean_of_repeats(costs, reading)
    if keys["expert"] and options.missing == "error":
        remarks.refuse_gaps(table, costs, values.shape, (days, experts, servers))
    for model in failed.intersection(experts.names):
        own = costs[:, experts.names.index(model)]
        own[np.isnan(own)] = np.inf
    if results.across == "expert":
        remarks.on_scales(values, experts.names, options.experts is not None, reading)

    errors = [i for i, reason in columns.unused.items() if reason == "the standard errors"]
    if errors and shape[0] == 1 and repeats is ONE:
        placed = np.full(shape, np.nan)
        placed.reshape(-1)[cells[0]] = numbers.parse_either(table.text(errors[0]))
        reading.errors = dict(zip(experts.names, placed[0], strict=True))

    weights = None
    if options.weight is not None:
        sizes = _numbers(table, find(table.header, options.weight)[:1], options, True, reading)
        weights = _weights(
            np.broadcast_to(sizes, values.shape), cells % math.prod(shape), shape, reading
        )
    heard = ~np.isnan(costs).all((1, 2))  # A log has rows for its bookkeeping alone.
    if not heard.all():
        costs = costs[heard]
        weights = None if weights is None else weights[heard]
    costs, models = _without_summaries(costs, experts.names, reading)
    return Grid(
        costs, list(itertools.compress(days.names, heard)), models, servers.names, reading, weights
    )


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
    cure = f"Mend it, {CURE}" if options.missing == "error" else "Mend it."
    raise ValueError(
        f"{place(i)} {cause}. {'Mend it, or leave the cell empty.' if is_text else cure}"
    )


def _place(values: np.ndarray, cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """Put each value into its cell, or give None if a cell gets two.

    Rows may share a day where they fill different columns.
    """
    costs = np.full(shape, np.nan)
    filled = ~np.isnan(values)
    used = slice(None) if filled.all() else filled
    costs.reshape(-1)[cells[used]] = values[used]
    return costs if costs.size - np.isnan(costs).sum() == filled.sum() else None


def _mean_of_repeats(costs: np.ndarray, reading: Reading) -> np.ndarray:
    reading.notes.append(f"Each cell is the mean of up to {len(costs)} repeats.")
    counts = (~np.isnan(costs)).sum(0)
    return np.nansum(costs, 0) / np.where(counts > 0, counts, np.nan)


def _weights(
    sizes: np.ndarray, cells: np.ndarray, shape: tuple[int, ...], reading: Reading
) -> np.ndarray:
    """`[days, servers]`: the largest that any model has there."""
    if sizes.min() <= 0:
        raise ValueError(f"its weights must be above 0, but one is {sizes.min():g}. Mend it.")
    table = np.zeros(shape)
    table.reshape(-1)[cells] = sizes
    weights = table.max(1)
    if ((table > 0) & (table < weights[:, None])).any():
        reading.cautions.append("The models have unlike weights for one task. The largest counts.")
    return weights


def _without_summaries(
    costs: np.ndarray, names: list[str], reading: Reading
) -> tuple[np.ndarray, list[str]]:
    """A model may be called "mean" or "best", so one is dropped only if the numbers bear it out."""
    dropped = [i for i, name in enumerate(names) if words.is_difference(name)]
    suspects = [
        i for i, k in enumerate(names) if words.is_summary(k) or words.has(words.EXTREME, k)
    ]
    if not (dropped or suspects) or len(names) - len(dropped + suspects) < 2:
        return costs, names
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
    return np.delete(costs, dropped, 1), [name for i, name in enumerate(names) if i not in dropped]
