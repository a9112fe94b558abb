"""Lazy costs: ask a function for just the cells that a day's plans read."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..estimators.base import Plan, widen
from .inputs import CostFunction, as_tensor, bad_cost, is_bad, to_device


def fetch(
    function: CostFunction,
    plans: Sequence[Plan],
    n: int,
    servers: range,
    device: torch.device,
    validate: bool,
) -> tuple[list[Tensor], Tensor]:
    """Call `function(experts, server)` at most once for each of `servers`.

    Returns the cells of each plan, with 0 where it does not ask, and all the costs that came.
    """
    starts = torch.arange(len(servers), device=device) * n
    wanted = []  # For each plan, its cells as server * n + expert, or -1.
    for plan in plans:
        experts = plan.experts
        if experts is None:
            experts = torch.arange(n, device=device).view(1, 1, 1, n, 1)
        cells = starts + experts
        wanted.append(cells if plan.asked is None else torch.where(plan.asked, cells, -1))
    flat = torch.cat([starts.new_full((1,), -1), *(cells.flatten() for cells in wanted)])
    distinct, where = flat.unique(return_inverse=True)
    distinct = distinct[1:]

    counts = (distinct // n).bincount(minlength=len(servers)).tolist()
    answers = [
        to_device(_call(function, experts, server), device)
        for server, experts in zip(servers, (distinct % n).split(counts), strict=True)
        if len(experts)
    ]
    costs = torch.cat([torch.zeros(1, dtype=torch.float32, device=device), *answers])
    if validate and (bad := is_bad(costs)).any():
        first = int(bad.byte().argmax())
        column, expert = divmod(int(distinct[first - 1]), n)
        source = "The `costs` function returned"
        raise bad_cost(source, float(costs[first]), expert, servers[column])
    pieces = costs[where[1:]].split([cells.numel() for cells in wanted])
    return [piece.view_as(cells) for piece, cells in zip(pieces, wanted, strict=True)], costs[1:]


def _call(function: CostFunction, experts: Tensor, server: int) -> Tensor:
    asked = len(experts)
    name = f"What the `costs` function returns for server {server}"
    costs = as_tensor(function(experts, server), name)
    if costs.shape != (asked,) and not (asked == 1 and costs.ndim == 0):
        raise ValueError(
            f"{name} must have shape [{asked}], one cost for each of `experts`, "
            f"but got {list(costs.shape)}."
        )
    # A copy, since the function may fill the same buffer for the next server.
    return widen(costs).reshape(asked).clone()
