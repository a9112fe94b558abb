"""Let a protocol look at a few of the costs now and then, to give advice."""

import math
from typing import Any

import torch
from torch import Tensor

from ..primitives.devices import widen

_SAMPLE_CELLS = 2048


class Watch:
    """This base class never wakes. A watch changes no pick, and is not part of a checkpoint.

    Attributes:
        wake: The first day that it wants to see.
    """

    wake = math.inf

    def reset(self) -> None:
        """Go back to before the first day."""

    def resized(self, s: int) -> "Watch":
        """A new one, for costs from s servers."""
        return Watch()

    def sleeps(self, clock: Any, days: int = 1) -> bool:
        """Whether it lets `days` days pass from `clock.day`, which may be slow to read."""
        return self.wake == math.inf or clock.day + days <= self.wake

    def observe(self, cells: Tensor, day: int, days: int) -> None:
        """Take in some cells of the `days` days from `day`. They may not have been checked."""


def sample(costs: Tensor, present: Tensor | None, awake: Tensor | None) -> Tensor:
    """Awake cells spread evenly over `costs`, `[days, n, s]`. An absent server's count as 0.

    Where each run has its own costs, those of the first stand for all.
    """
    costs = costs if costs.ndim == 3 else costs[:, 0]
    _, n, s = costs.shape
    size = costs.numel()
    stride = max(1, size // _SAMPLE_CELLS)
    while math.gcd(stride, n * s) > 1:
        stride += 1
    cell = torch.arange(0, size, stride, device=costs.device)
    if awake is not None:
        cell = cell[awake.to(cell.device)[cell // s % n]]
    day = cell // (n * s)
    server = cell % s
    cells = widen(costs[day, cell // s % n, server])
    return cells if present is None else cells.where(present.to(day.device)[day, server], 0)
