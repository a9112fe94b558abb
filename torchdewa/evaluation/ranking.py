"""Rank the models of a file by their true costs."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..readers.named_costs import NamedCosts
from .margins import margins, margins_of_errors
from .regret import true_costs

_CHUNK_CELLS = 1 << 22
_ROUNDING = 1e-9


@dataclass(frozen=True)
class RankedModel:
    name: str
    cost: float  # The mean a day, over the servers as the aggregation has it.
    behind: float
    margin: float | None  # Half the 95% interval of `behind`.
    per_cell: float  # The mean of its cells, as a score if the file held scores.
    coverage: float
    shared_behind: float | None  # As `behind`, on just the cells that it and the best both have.
    shared_cells: int
    beaten: bool  # Whether the best is clearly better.
    mean_rank: float  # Over the servers, or over the days if there is only one server.
    wins: int  # On how many of those it is first, alone or not.


def rank_models(data: NamedCosts, p: float, by: str = "mean") -> list[RankedModel]:
    """Best first, by their "mean" day, by each one's "last" or "best" day, or by mean "rank"."""
    data = view(data, p, by)
    ranks = data.costs[0].numpy() if by == "rank" else ranks_by_task(data)
    mean_ranks = ranks.mean(1)
    wins = (ranks == ranks.min(0)).sum(1)
    p = 1 if by == "rank" else p
    daily = _daily(data, p)
    costs = daily.mean(0)
    order = _order(data, costs).tolist()
    best = order[0]
    gaps, spreads, shared_cells = _against(best, data, p, daily)
    task_costs, task_weights = costs_by_task(data)
    cells = task_costs @ task_weights
    if data.top_score is not None:
        cells = data.top_score - cells
    tiers = _tiers(data)
    is_beaten = (gaps > spreads + _ROUNDING * abs(costs[best])) | (tiers > tiers[best])
    return [
        RankedModel(
            name=data.experts[i],
            cost=float(costs[i]),
            behind=float(costs[i] - costs[best]),
            margin=_or_none(spreads[i]),
            per_cell=float(cells[i]),
            coverage=1.0 if data.coverage is None else data.coverage[i],
            shared_behind=_or_none(gaps[i]),
            shared_cells=int(shared_cells[i]),
            beaten=bool(is_beaten[i]),
            mean_rank=float(mean_ranks[i]),
            wins=int(wins[i]),
        )
        for i in order
    ]


def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _against(best: int, data: NamedCosts, p: float, daily: np.ndarray) -> np.ndarray:
    """`[3, n]`: each model's gap on the cells shared with the best, its margin, and their count."""
    values = data.costs.numpy()
    weights = _weights(data)
    errors = standard_errors(data, p)
    found = np.full((3, values.shape[1]), math.nan)
    for models, is_shared in _by_shared_cells(best, data):
        units = weights * is_shared
        found[2, models] = np.count_nonzero(units)
        if not units.any():
            continue
        if p == 1:
            gaps = (values[:, models] - values[:, [best]].astype(float)).swapaxes(0, 1)
            scale = weights.sum() / len(values)
        else:  # No mean over the servers is asked for, so only the days vary.
            gaps = (daily[:, models] - daily[:, [best]]).T[:, :, None]
            units = units.any(1, keepdims=True).astype(float)
            scale = 1.0
        found[0, models] = scale * np.tensordot(gaps, units, 2) / units.sum()
        if errors is None:
            reading = data._reading
            found[1, models] = scale * margins(gaps, units, reading.timed, reading.fewest_steps)
        else:
            both = np.hypot(errors[models], errors[best])
            both[np.equal(models, best)] = 0
            found[1, models] = scale * margins_of_errors(both, units[0])
    return found


def _by_shared_cells(best: int, data: NamedCosts) -> Iterator[tuple[list[int], Any]]:
    """Groups of models that have the same cells in common with the best, and a mask of those."""
    days, n, s = data.costs.shape
    filled = data._filled
    groups: dict[bytes, list[int]] = {}
    for i in range(n):
        pattern = b"" if filled is None else np.packbits(filled[:, i]).tobytes()
        groups.setdefault(pattern, []).append(i)
    span = max(1, _CHUNK_CELLS // (4 * days * s))
    for models in groups.values():
        is_shared = True if filled is None else ~(filled[:, models[0]] | filled[:, best])
        for start in range(0, len(models), span):
            yield models[start : start + span], is_shared


def leader(data: NamedCosts, p: float, by: str = "mean", worst: bool = False) -> str:
    """The first of `rank_models`, or the last, without the work of the margins."""
    costs = _daily(view(data, p, by), 1 if by == "rank" else p).mean(0)
    return data.experts[_order(data, -costs if worst else costs)[0]]


def view(data: NamedCosts, p: float, by: str) -> NamedCosts:
    """The numbers whose mean gives this ranking."""
    if by == "mean":
        return data
    if by != "rank":
        return _on_one_day(data, p, by)
    ranks = torch.from_numpy(ranks_by_task(data))
    reading = dataclasses.replace(data._reading, errors={})
    return NamedCosts(
        ranks[None], data.experts, [], ["0"], coverage=data.coverage, _reading=reading
    )


def costs_by_task(data: NamedCosts) -> tuple[np.ndarray, np.ndarray]:
    """Each model's mean on each server, `[n, s]`, and each server's weight in the overall mean."""
    weights = _weights(data)
    totals = np.einsum("tns,ts->ns", data.costs.numpy(), weights)
    sizes = weights.sum(0)
    return totals / np.where(sizes > 0, sizes, 1), sizes / (sizes.sum() or 1)


def ranks_by_task(data: NamedCosts) -> np.ndarray:
    """`[n, tasks]`, from 1. Ties share their mean rank. With one server, the days are the tasks."""
    import pandas

    if data.costs.shape[2] == 1:
        costs = data.costs.numpy()[_weights(data)[:, 0] > 0, :, 0].T
    else:
        costs, weights = costs_by_task(data)
        costs = costs[:, weights > 0]
    return pandas.DataFrame(costs).rank().to_numpy(copy=True)


def standard_errors(data: NamedCosts, p: float) -> np.ndarray | None:
    """`[n, s]`, if the file gives one for each of its numbers. A filled cell's is 0."""
    known = data._reading.errors
    if p != 1 or not known:
        return None
    errors = np.array([known[name] for name in data.experts])
    is_real = _weights(data) > 0
    if data._filled is not None:
        is_real = is_real & ~data._filled[0]
    errors = np.where(is_real, errors, 0)
    return errors if np.isfinite(errors).all() else None


def weighted(data: NamedCosts) -> NamedCosts:
    """The data with its weights, scaled to average 1, multiplied into the costs."""
    if data.weights is None:
        return data
    costs = data.costs * torch.from_numpy(_weights(data))[:, None]
    return dataclasses.replace(data, costs=costs, weights=None)


def _order(data: NamedCosts, costs: np.ndarray) -> np.ndarray:
    """The models in order of their tiers, and then of their costs."""
    return np.lexsort((costs, _tiers(data)))


def _tiers(data: NamedCosts) -> np.ndarray:
    return np.array([data._reading.tiers.get(name, 0) for name in data.experts])


def _weights(data: NamedCosts) -> np.ndarray:
    """`[days, servers]`: 0 for an absent server, and 1 on average for the others."""
    present = np.ones(data.costs.shape[::2], bool) if data.present is None else data.present.numpy()
    if data.weights is None:
        return present.astype(float)
    weights = data.weights.numpy() * present
    return weights / weights[present].mean()


def _daily(data: NamedCosts, p: float) -> np.ndarray:
    days, n, s = data.costs.shape
    present = torch.ones(days, s, dtype=torch.bool) if data.present is None else data.present
    span = max(1, _CHUNK_CELLS // (n * s))
    chunks = zip(weighted(data).costs.split(span), present.split(span), strict=True)
    return torch.cat([true_costs(costs, mask, p).cpu() for costs, mask in chunks]).numpy()


def _on_one_day(data: NamedCosts, p: float, by: str) -> NamedCosts:
    """Each model's own last number on each server; or its numbers as of its best day."""
    values = data.costs.numpy()
    weights = _weights(data)
    own = np.broadcast_to(weights[:, None] > 0, values.shape)
    real = own if data._filled is None else own & ~data._filled
    absent = ~real.any(0)
    days = np.arange(len(values), dtype=np.int32)[:, None, None]
    latest = np.maximum.accumulate(np.where(real | (own & absent), days, -1))
    standing = np.take_along_axis(values, latest.clip(min=0), 0)
    heard = np.asarray(weights.any(0))
    sizes = weights.max(0, keepdims=True)
    day = np.full(values.shape[1], len(values) - 1)
    if by == "best":
        so_far = dataclasses.replace(
            data, costs=torch.from_numpy(standing), present=None, weights=torch.from_numpy(sizes)
        )
        whole = ((latest >= 0) | ~heard).all(2)
        day = np.where(whole, _daily(so_far, p), np.inf).argmin(0)
    return dataclasses.replace(
        data,
        costs=torch.from_numpy(standing[day, np.arange(len(day))][None]),
        present=torch.from_numpy(heard[None]),
        weights=None if data.weights is None else torch.from_numpy(sizes),
        _filled=(absent & heard)[None] if (absent & heard).any() else None,
    )
