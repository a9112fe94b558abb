"""What every estimator does, in three stages that may run on different machines.

1. `plan`: from the random keys, which cells each server reads.
2. `report`: on the servers, what they say about those cells.
3. `combine`: on the coordinator, the estimates and the tally of messages.

Cells are `[days, replicas, lanes, slots, servers]`, and any axis of size 1 is shared. A *lane* is
one independent estimate (a copy has `estimator.lanes` of them), and a *slot* holds one expert.
"""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._arguments import integer
from ..aggregation import neutral
from ..kernels import random
from ..kernels.cpu.jit import Function

Array = TypeVar("Array", Tensor, np.ndarray)


class Plan(NamedTuple):
    """What is settled before the costs are read. Each tensor broadcasts against the cells."""

    experts: Tensor | None = None  # The expert in each slot. None: slot i holds expert i.
    coins: Tensor | None = None
    timers: Tensor | None = None
    factors: Tensor | None = None
    asked: Tensor | None = None  # The cells that may be reported. None: all of them.

    def restrict(self, mask: Tensor | None) -> "Plan":
        """The plan in which only the cells in `mask` may be reported."""
        if mask is None:
            return self
        return self._replace(asked=mask if self.asked is None else self.asked & mask)


class Reports(NamedTuple):
    """What servers say: `values` where `sent`. Elsewhere `values` is the neutral cost."""

    values: Tensor
    sent: Tensor


class Frame(NamedTuple):
    """What the fused kernels share over a block of days: see `kernels.cpu`."""

    streams: np.ndarray
    talk: np.ndarray
    sent: np.ndarray  # The tally: [days, replicas, kinds]


class Estimator:
    """The base of the estimators. `p` names the aggregation, as in `torchdewa.aggregation`."""

    power = 1
    lanes = 1
    server_initiated = False
    fused = False  # Whether `fuse` exists.
    fused_checks = False  # Whether it also checks all the costs, in the same pass.

    def __init__(self, n: int, s: int, b_e: int, p: float) -> None:
        self.n = integer("n", n)
        self.s = integer("s", s)
        self.b_e = integer("b_e", b_e, 1, self.n)
        self.p = p

    def settings(self) -> dict[str, Any]:
        """The arguments that a learner was built with."""
        return {"n": self.n, "s": self.s, "b_e": self.b_e}

    def plan(self, keys: Tensor, servers: Tensor, dtype: torch.dtype) -> Plan:
        """The plan of `servers`, from `keys`: `[purposes, days, replicas, lanes, 1, 1]`."""
        return Plan()

    def report(self, costs: Tensor, plan: Plan) -> Reports:
        """What the servers say about the costs in their cells. By default, all that is asked."""
        return self._send(costs, torch.ones_like(costs, dtype=torch.bool), plan)

    def relay(self, reports: Reports, plan: Plan) -> Reports:
        """Join the reports of groups of servers that did not hear each other."""
        return reports

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Estimates, `[days, replicas, copies, n]`, and the tally, `[days, replicas, kinds]`."""
        raise NotImplementedError

    def polled(self, plan: Plan, active: Tensor | None) -> Tensor | None:
        """The mask of the servers that get a poll, given those that take part in the day."""
        return active

    def merge(self, lanes: Array) -> Array:
        """Each copy's estimates from those of its lanes, `[days, replicas, copies * lanes, n]`."""
        return lanes.reshape(*lanes.shape[:2], -1, self.lanes, self.n).prod(3)

    def fuse(self, frame: Frame, out: np.ndarray) -> Function:
        """The three stages as one kernel of `(costs, day)`, which fills `out` for `merge`.

        It adds to the frame's tally, and if `fused_checks`, returns whether the costs are valid.
        """
        raise NotImplementedError

    def _send(self, values: Tensor, sent: Tensor, plan: Plan) -> Reports:
        """Report `values` where `sent`, as far as the plan asks for them."""
        if plan.asked is None:
            return Reports(values, sent)
        sent = sent & plan.asked
        return Reports(torch.where(sent, values, neutral(self.p)), sent)

    def _sample(self, key: Tensor, drawers: Tensor | None = None) -> Tensor | None:
        """`b_e` distinct experts for each of `drawers`, or one sample for all the servers."""
        if self.b_e == self.n:
            return None
        if drawers is None:
            drawers = key.new_zeros(1)
        return random.distinct(key, self.n, self.b_e, drawers)

    def _plan_coins(self, keys: Tensor, servers: Tensor) -> Plan:
        """The plan in which each server draws its own experts, and has a coin for each."""
        experts = self._sample(keys[random.SAMPLE], servers)
        rows = torch.arange(self.n, device=keys.device)[:, None] if experts is None else experts
        return Plan(experts, coins=random.coins(keys[random.COIN], rows * self.s + servers))

    def _add_up(self, values: Tensor, experts: Tensor | None, dtype: torch.dtype) -> Tensor:
        """The sum of each expert's cells: `[days, replicas, lanes, n]`."""
        if experts is None:
            return values.sum(-1, dtype=dtype)
        sums = values.new_zeros(*values.shape[:3], self.n, dtype=dtype)
        return sums.scatter_add_(-1, experts.flatten(3), values.flatten(3).to(dtype))

    def _place(self, values: Tensor, experts: Tensor | None) -> Tensor:
        """Move each slot's value to its expert, for a sample that all the servers share."""
        if experts is None:
            return values
        placed = values.new_zeros(*values.shape[:3], self.n)
        return placed.scatter_(-1, experts[..., 0].expand_as(values), values)


def read(costs: Tensor, experts: Tensor | None) -> Tensor:
    """The cells of `costs`, `[days, n, s]`, that `experts` names, in float32 or better."""
    cells = costs[:, None, None]
    if experts is not None:
        lanes = experts.shape[:3]
        cells = cells.expand(*lanes, -1, -1).gather(3, experts.expand(*lanes, -1, costs.shape[2]))
    return widen(cells)


def widen(costs: Tensor) -> Tensor:
    """The costs in the smaller of float32 and float64 that holds them."""
    if costs.dtype in (torch.float32, torch.float64):
        return costs
    exact = costs.element_size() <= 2 or costs.device.type == "mps"
    return costs.to(torch.float32 if exact else torch.float64)


def count(sent: Tensor) -> Tensor:
    """The reports of each day and replica."""
    return sent.sum((2, 3, 4))


def chance_of_sampling(n: int, b_e: int, replacement: bool) -> float:
    """The probability that a given expert is among `b_e` draws."""
    return -math.expm1(b_e * math.log1p(-1 / n)) if replacement and n > 1 else b_e / n
