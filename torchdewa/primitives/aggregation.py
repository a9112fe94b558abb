"""How an expert's costs on the servers make its true cost."""

import math

import torch
from torch import Tensor


def neutral(p: float) -> float:
    """The cost that leaves an aggregate as it is. It stands in for a server that says nothing."""
    return math.inf if p < 0 else 0.0


def largest_cost(dtype: torch.dtype) -> float:
    """What a learner of this precision can count in full: about 1e231, or 8e28 in float32."""
    return torch.finfo(dtype).max ** 0.75


def lower_median(values: Tensor, rows: Tensor | None = None) -> Tensor:
    """The lower median of each column, over the mask `rows`, `[..., rows]`, which has at least one.

    CUDA refuses `median` in deterministic mode.
    """
    if rows is not None:
        ordered = values.where(rows[..., None], torch.inf).sort(-2).values
        place = (rows.sum(-1)[..., None, None] - 1) // 2
        return ordered.gather(-2, place.expand_as(ordered[..., :1, :]))
    middle = (values.shape[-2] - 1) // 2
    return values.sort(-2).values[..., middle : middle + 1, :]


def product_of_lanes(estimates: Tensor, lanes: int) -> Tensor:
    """From `[days, replicas, copies * lanes, n]`, the product over each copy's lanes."""
    days, replicas, _, n = estimates.shape
    return estimates if lanes == 1 else estimates.reshape(days, replicas, -1, lanes, n).prod(3)


def aggregate(costs: Tensor, p: float, dtype: torch.dtype) -> Tensor:
    """Aggregate the last axis, in `dtype`. A row of nothing but `neutral(p)` gives 0."""
    if p == 1:
        return costs.sum(-1, dtype=dtype)
    if p < 0:
        return costs.amin(-1).to(dtype).nan_to_num(posinf=0.0)
    largest = costs.amax(-1).to(dtype)
    if p == math.inf:
        return largest
    # Shares of the largest cost neither overflow nor all underflow, whatever p is.
    shares = costs / largest.clamp(min=torch.finfo(dtype).tiny)[..., None]
    return largest * shares.pow(p).sum(-1).pow(1 / p)


def aggregate_present(
    costs: Tensor, present: Tensor | None, p: float, dtype: torch.dtype
) -> Tensor:
    """`aggregate` for costs of any sign, over the cells in `present`. A row of none gives 0."""
    is_extreme = abs(p) == math.inf  # Torch 2.6 cannot compile `math.isinf` here.
    if 1 < p < math.inf:
        costs = costs.abs()
    if present is not None:
        costs = torch.where(present, costs, -p if is_extreme else 0)
    return aggregate(costs, p, dtype).nan_to_num(neginf=0.0 if is_extreme else None)
