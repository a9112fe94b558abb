"""From a file's numbers to costs: turn scores round, and fill the missing and diverged cells."""

import itertools
from typing import NamedTuple

import numpy as np
import torch

from ..support.arguments import warn
from ..support.text import listed
from .named_costs import NamedCosts
from .options import Reading

CURE = "or say what such cells cost with `missing` (--missing): 'mean' or 'worst'."


class Grid(NamedTuple):
    """A file's numbers, `[days, experts, servers]`. A missing one is NaN."""

    values: np.ndarray
    days: list[str]
    experts: list[str]
    servers: list[str]
    reading: Reading
    weights: np.ndarray | None = None


def to_costs(grid: Grid, missing: str) -> NamedCosts:
    """A server that has no number on a day is absent. It works in place."""
    costs = grid.values
    experts = grid.experts
    reading = grid.reading
    notes = grid.reading.notes
    gaps = np.isnan(costs)
    finite = np.isfinite(costs)
    present = ~gaps.all(1)
    heard = ~gaps.all((0, 2))
    if missing != "error" and not finite.any():
        raise ValueError("it has no finite cost. Check the file, and what `where` (--where) keeps.")
    if heard.any() and not heard.all():
        unheard = listed(map(repr, itertools.compress(experts, ~heard)))
        reading.cautions.append(f"Left out {unheard}, with no numbers at all.")
        costs, gaps, finite = (
            np.ascontiguousarray(part[:, heard]) for part in (costs, gaps, finite)
        )
        experts = list(itertools.compress(experts, heard))
    if not present.all():
        absent = f"{(~present).sum():,} of {present.size:,}"
        notes.append(f"Where no model has a number, the {reading.units[1]} is absent: {absent}.")
    coverage = (~gaps).sum((0, 2)) / max(present.sum(), 1)

    top = None
    filled = None
    if reading.higher:
        low = costs.min(where=finite, initial=1)
        high = costs.max(where=finite, initial=-np.inf)
        top = 1.0 if low >= 0 and high <= 1 else float(high)
        np.subtract(top, costs, out=costs)
        notes.append(f"Higher is better, so the cost is {top:g} minus the score.")
        reading.cost_notes.append(notes[-1])
    if not finite.all():
        filled = gaps & present[:, None]
        notes += _fill(costs, filled, ~gaps & ~finite, finite, missing, experts)
        if missing == "cautious" and reading.timed and _hold_last(costs, gaps, filled):
            notes.append(f"After its last {reading.units[0]}, a model never does better than then.")
        np.copyto(costs, 0, where=~present[:, None])
    notes += [caution for caution in reading.cautions if caution not in reading.warnings]
    for warning in reading.warnings:
        notes.append(f"Warning: {warning}")
        warn(warning, UserWarning)
    mask = None if present.all() else torch.from_numpy(present)
    weights = None if grid.weights is None else torch.from_numpy(grid.weights)
    return NamedCosts(
        torch.from_numpy(costs),
        experts,
        grid.servers,
        grid.days,
        mask,
        notes,
        coverage.tolist(),
        top,
        weights,
        reading,
        filled if filled is not None and filled.any() else None,
    )


def _hold_last(costs: np.ndarray, gaps: np.ndarray, filled: np.ndarray) -> bool:
    """A run that stopped early must not gain from the others. Returns whether any stopped."""
    days = np.arange(len(costs))[:, None, None]
    last = len(costs) - 1 - gaps[::-1].argmin(0)  # For a series with no number, it is the end.
    stopped = filled & (days > last)
    np.maximum(costs, np.take_along_axis(costs, last[None], 0), out=costs, where=stopped)
    return bool(stopped.any())


def _fill(
    costs: np.ndarray,
    gaps: np.ndarray,
    diverged: np.ndarray,
    finite: np.ndarray,
    missing: str,
    experts: list[str],
) -> list[str]:
    if not (gaps.any() or diverged.any()):
        return []
    notes = []
    total = (gaps | diverged | finite).sum()
    worst = costs.max(where=finite, initial=-np.inf)
    best = costs.min(where=finite, initial=np.inf)
    spread = float(worst - best) or max(abs(float(worst)), 1)
    diverged_cost = min(float(worst) + spread, np.finfo(costs.dtype).max)
    if gaps.any():
        counts = finite.sum(1, keepdims=True)
        if missing != "worst":
            fill = costs.sum(1, np.float64, keepdims=True, where=finite) / counts.clip(min=1)
        else:
            fill = costs.max(1, keepdims=True, where=finite, initial=-np.inf)
        np.copyto(costs, np.where(counts > 0, fill, worst), "same_kind", gaps)
        notes.append(
            f"Filled {gaps.sum():,} of {total:,} cells, which were missing, with the "
            f"{'worst' if missing == 'worst' else 'mean'} of the other models there."
        )
    if diverged.any():
        costs[diverged] = diverged_cost
        who = listed(map(repr, (experts[i] for i in np.flatnonzero(diverged.any((0, 2))))))
        notes.append(
            f"Filled {diverged.sum():,} of {total:,} cells, which were infinite, with a cost of "
            f"{diverged_cost:.4g}, worse than any other. They are of {who}."
        )
    return notes
