"""From a file's numbers to costs: turn scores round, and fill the missing and diverged cells."""

import itertools

import numpy as np
import torch

from ..support.arguments import warn
from ..support.text import listed
from .grid import Grid
from .named_costs import NamedCosts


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
    filled = np.zeros_like(gaps) if grid.completed is None else grid.completed
    if missing != "error" and not finite.any():
        raise ValueError("it has no finite cost. Check the file, and what `where` (--where) keeps.")
    if heard.any() and not heard.all():
        unheard = listed(map(repr, itertools.compress(experts, ~heard)))
        reading.cautions.append(f"Left out {unheard}, with no numbers at all.")
        costs, gaps, finite, filled = (
            np.ascontiguousarray(part[:, heard]) for part in (costs, gaps, finite, filled)
        )
        experts = list(itertools.compress(experts, heard))
    if not present.all():
        absent = f"{(~present).sum():,} of {present.size:,}"
        notes.append(f"Where no model has a number, the {reading.units[1]} is absent: {absent}.")
    if gaps.any():
        filled |= gaps & present[:, None]
    coverage = (present.sum() - filled.sum((0, 2))) / max(present.sum(), 1)

    top = None
    if reading.higher:
        low = costs.min(where=finite, initial=1)
        high = costs.max(where=finite, initial=-np.inf)
        top = 1.0 if low >= 0 and high <= 1 else float(high)
        np.subtract(top, costs, out=costs)
        notes.append(f"Higher is better, so the cost is {top:g} minus the score.")
        reading.cost_notes.append(notes[-1])
    if not finite.all():
        notes += _fill(costs, gaps & filled, ~gaps & ~finite, finite, missing, experts)
        if missing == "cautious":
            notes += _keep_to_own(costs, gaps, gaps & filled, reading.timed)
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
        filled if filled.any() else None,
    )


def _keep_to_own(costs: np.ndarray, gaps: np.ndarray, filled: np.ndarray, timed: bool) -> list[str]:
    """A missing day stays within the model's own numbers. One that stops gains nothing after."""
    filled &= ~gaps.all(0)  # Of a missing task, its own numbers say nothing.
    low = costs.min((0, 2), keepdims=True, where=~gaps, initial=np.inf)
    high = costs.max((0, 2), keepdims=True, where=~gaps, initial=-np.inf)
    np.copyto(costs, costs.clip(low, high), where=filled)
    last = len(costs) - 1 - gaps[::-1].argmin(0)
    stopped = filled & (np.arange(len(costs))[:, None, None] > last) & timed
    np.maximum(costs, np.take_along_axis(costs, last[None], 0), out=costs, where=stopped)
    return ["Those of a missing day lie within the model's own numbers."] if filled.any() else []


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
