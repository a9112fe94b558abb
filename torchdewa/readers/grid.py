"""Lay a long table out as `[days, experts, servers]`. Nothing is guessed here."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..support.text import listed
from .curves import complete_curves, complete_repeats, mean_of
from .long_table import ONE, LongTable
from .options import FILL_GAPS, Reading, ReadOptions


@dataclass
class Grid:
    """A file's numbers, `[days, experts, servers]`. A missing one is NaN."""

    values: np.ndarray
    days: list[str]
    experts: list[str]
    servers: list[str]
    reading: Reading
    weights: np.ndarray | None = None
    completed: np.ndarray | None = None  # The cells that a model's own numbers have filled.


def to_grid(table: LongTable, options: ReadOptions) -> Grid:
    """Repeats take the place of the days or of the servers. If it has both, they are averaged."""
    reading = table.reading
    costs = table.dense(table.values)
    completed = np.zeros((), bool)
    if options.missing == "error":
        _refuse_gaps(table, costs)
    if options.missing == "cautious" and np.isnan(costs).any():
        if table.steps is not None:
            completed = complete_curves(costs, table, options.whole_curves)
        if table.repeats is not ONE:
            completed = completed | complete_repeats(costs)
    axes = [table.repeats, table.days, table.experts, table.servers]
    free = next((k for k in (1, 3, 0) if axes[k] is ONE), None)
    if free is None:
        reading.notes.append(f"Each cell is the mean of up to {len(costs)} repeats.")
    else:
        axes[free] = table.repeats
    models = [name for name in table.experts.names if name not in table.summaries]
    kept = np.isin(table.experts.names, models) if table.summaries else slice(None)

    def laid_out(array: np.ndarray) -> np.ndarray:
        array = mean_of(array, 0) if free is None else array.swapaxes(0, free)[0]
        return np.ascontiguousarray(array[:, kept])

    values = laid_out(costs)
    is_heard = ~np.isnan(values).all((1, 2))  # A log has rows for its bookkeeping alone.
    heard = slice(None) if is_heard.all() else is_heard
    days = list(itertools.compress(axes[1].names, is_heard))
    grid = Grid(values[heard], days, models, axes[3].names, reading)
    for model in table.failed.intersection(models):
        own = grid.values[:, models.index(model)]
        own[np.isnan(own)] = np.inf
    if table.errors is not None and table.shape[:2] == (1, 1):
        reading.errors = dict(zip(models, laid_out(table.dense(table.errors))[0], strict=True))
    if table.weights is not None:
        grid.weights = _weights(laid_out(table.dense(table.weights))[heard], reading)
    if completed.any():  # A mean of repeats is missing only if all of them are.
        grid.completed = laid_out(np.where(np.isnan(costs), np.nan, completed))[heard] == 1
    return grid


def _weights(sizes: np.ndarray, reading: Reading) -> np.ndarray:
    """`[days, servers]`: the largest that any model has there."""
    weights = np.nan_to_num(sizes).max(1)
    if (sizes < weights[:, None]).any():
        reading.cautions.append("The models have unlike weights for one task. The largest counts.")
    return weights


def _refuse_gaps(table: LongTable, costs: np.ndarray) -> None:
    """Where repeats are averaged, one of them is enough."""
    gaps = np.isnan(costs)
    if table.days is not ONE and table.servers is not ONE:
        gaps = gaps.all(0, keepdims=True)
    is_short = gaps.any(2, keepdims=True) & ~gaps.all(2, keepdims=True)
    if not is_short.any():
        return
    number = np.broadcast_to(is_short, costs.shape).reshape(-1)[table.cells].argmax()
    repeat, day, _, server = np.unravel_index(table.cells.flat[number], costs.shape)
    lacking = np.flatnonzero(gaps[repeat % len(gaps), day, :, server])
    when = table.repeats.names[repeat] if table.days is ONE else table.days.names[day]
    raise ValueError(
        f"the cost of expert {listed(repr(table.experts.names[i]) for i in lacking)} is missing "
        f"on day {when}, server {table.servers.names[server]!r} (see row "
        f"{table.row(int(number) % table.values.shape[1])}). Add it, {FILL_GAPS}"
    )
