"""Complete a run's curve, and a model's repeats, from its own numbers and never from a rival's.

All arrays are `[repeats, days, experts, servers]`.
"""

import numpy as np

from ..support.text import listed
from .long_table import LongTable

# If less than this share of the steps within the curves have a number, the runs log at own steps.
_SAME_STEPS = 0.9


def mean_of(costs: np.ndarray, axes: int | tuple[int, ...]) -> np.ndarray:
    """The mean of the numbers along these axes, or NaN where there are none."""
    counts = (~np.isnan(costs)).sum(axes)
    return np.nansum(costs, axes) / np.where(counts > 0, counts, np.nan)


def complete_repeats(costs: np.ndarray) -> np.ndarray:
    """A missing repeat counts as the mean of the model's others. Returns the filled cells."""
    gaps = np.isnan(costs)
    filled = gaps & ~gaps.all(0) & ~gaps.all(2, keepdims=True)
    np.copyto(costs, mean_of(costs, 0), where=filled)
    return filled


def complete_curves(costs: np.ndarray, table: LongTable, keep_whole: bool) -> np.ndarray:
    """Give each curve a number at each step of its task, in place. Returns the missing cells.

    A curve is a straight line between its points. The steps before the latest start are cut. If
    the runs log at steps of their own, so are those after the earliest end. If they log at the
    same steps, a run that ends early has stopped, and keeps its last number.
    """
    assert table.steps is not None
    has = ~np.isnan(costs)
    is_curve = has.any(1, keepdims=True)
    wanted = is_curve & has.any((0, 2), keepdims=True)
    gaps = wanted & ~has
    if not gaps.any():
        return gaps
    day = np.arange(has.shape[1])[:, None, None]
    first = has.argmax(1, keepdims=True)
    last = len(day) - 1 - has[:, ::-1].argmax(1, keepdims=True)
    is_within = wanted & (first <= day) & (day <= last)
    on_own_steps = has.sum() < _SAME_STEPS * is_within.sum()
    own_means = mean_of(costs, (0, 1, 3))

    start = first.max((0, 1, 2), where=is_curve, initial=0)  # By server.
    end = last.min((0, 1, 2), where=is_curve, initial=len(day) - 1)
    is_apart = start > end
    for repeat, expert, server in np.argwhere(gaps.any(1)):
        curve = costs[repeat, :, expert, server]
        known = has[repeat, :, expert, server]
        gap = gaps[repeat, :, expert, server]
        line = np.interp(table.steps[gap], table.steps[known], curve[known])
        line = curve[known].mean() if is_apart[server] and not keep_whole else line
        curve[gap] = np.where(np.isnan(line), np.inf, line)  # Beside a diverged point.

    unit = table.reading.units[0]
    table.reading.notes.append(f"A run's missing {unit}s are read from its own curve.")
    is_cut = wanted & ~is_apart & ((day < start) | ((day > end) & on_own_steps)) & (not keep_whole)
    costs[is_cut] = np.nan
    if on_own_steps:
        points = (has & ~is_cut).sum(1, keepdims=True)
        table.reading.fewest_steps = max(2, int(points.min(where=is_curve, initial=len(day))))
    if is_apart.any():
        table.reading.cautions.append(
            f"The runs share no range of {unit}s, so each counts by all of its own."
        )
    is_aligned = (gaps if on_own_steps else is_cut).any((0, 1, 2)) & ~is_apart  # By server.
    if is_aligned.any() and not keep_whole:
        _say_the_range(table, ~np.isnan(costs).all((0, 2)), is_aligned, own_means)
    return gaps & ~is_cut & ~(is_within & on_own_steps)


def _say_the_range(
    table: LongTable, is_kept: np.ndarray, is_aligned: np.ndarray, own_means: np.ndarray
) -> None:
    """`is_kept` is `[days, servers]`, `is_aligned` is by server, and `own_means` by expert."""
    reading = table.reading
    ranges = []
    for server in np.flatnonzero(is_aligned):
        first, last = (table.days.names[k] for k in np.flatnonzero(is_kept[:, server])[[0, -1]])
        task = f" on {table.servers.names[server]!r}" if len(is_aligned) > 1 else ""
        ranges.append(f"{first} to {last}{task}")
    best_first = np.argsort(-own_means if reading.higher else own_means)
    means = (f"{table.experts.names[i]} {own_means[i]:.4g}" for i in best_first)
    reading.cautions.append(
        f"The runs are compared over the {reading.units[0]}s that they share: {listed(ranges, 3)}. "
        f"The means of their whole curves are {listed(means, 3)}."
    )
    reading.is_aligned = True
