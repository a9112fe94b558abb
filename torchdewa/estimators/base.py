"""What every estimator does in a day, in stages that may run on different machines.

1. `draw` and `plan`: which cells each server reads.
2. `report`: on the servers, what they say about those cells.
3. `combine`: on the coordinator, the estimates and the tally of messages.
4. `respond`: once the weights have moved, what the coordinator sends back; and `follow`: what
   the servers do about it.

Cells are `[days, replicas, lanes, slots, servers]`, and any axis of size 1 is shared. A *lane* is
one independent estimate (a copy has `estimator.lanes` of them), and a *slot* holds one expert.

An estimator holds only settings. What it remembers is a dict of tensors, which it makes in `start`.
A stage gets that dict in the plan, never writes to it, and returns the entries that change.
"""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..primitives import random
from ..primitives.aggregation import neutral
from ..primitives.devices import widen
from ..primitives.weights import SPIKE, Hedge, Weights
from ..support.arguments import integer
from ..support.tuples import replace

Array = TypeVar("Array", Tensor, np.ndarray)
Memory = dict[str, Tensor]
NOTHING: Memory = {}


class Plan(NamedTuple):
    """What is settled before the costs are read. Each tensor broadcasts against the cells."""

    experts: Tensor | None = None  # The expert in each slot. None: slot i holds expert i.
    coins: Tensor | None = None
    timers: Tensor | None = None
    factors: Tensor | None = None
    asked: Tensor | None = None  # The cells that may be read. None: all of them.
    talk: Tensor | None = None  # The talking days. None: all of them.
    active: Tensor | None = None  # The servers that are present on a talking day. None: all.
    day: int | None = None  # The number of the first day. None inside a compiled graph.
    memory: Memory = NOTHING

    def restrict(self, mask: Tensor | None) -> "Plan":
        """The plan in which only the cells in `mask` may be read."""
        return self if mask is None else replace(self, asked=both(self.asked, mask))


class Reports(NamedTuple):
    """What servers say: `values` where `sent`. Elsewhere `values` is the neutral cost."""

    values: Tensor
    sent: Tensor
    memory: Memory = NOTHING  # What they keep to themselves.


class Estimate(NamedTuple):
    losses: Tensor  # [days, replicas, copies, n]
    tally: Tensor  # [days, replicas, kinds]
    memory: Memory = NOTHING


class Response(NamedTuple):
    memory: Memory
    tally: Tensor | None = None  # Of what the coordinator sends.
    pick: Tensor | None = None  # In place of the weights' own draw.


class Estimator:
    """The base of the estimators. `p` names the aggregation, as in `primitives.aggregation`.

    The learner sets `rule` and `every` before the first day.
    """

    rule: Hedge
    every: int

    power = 1  # It estimates this power of the true cost.
    lanes = 1  # The independent estimates that make up one.
    server_initiated = False  # Whether the servers report without a poll.
    signed = False  # Whether costs may be negative.
    sequential = False  # Whether a day depends on what the coordinator learnt the day before.
    reads_daily = False  # Whether the servers read their costs on silent days too.
    reports_all = False  # Whether the servers report each cell that they read.
    requests_rows = False  # Whether each poll has all the servers read one expert.
    opening_days = 0  # The first days, whose plans have another shape than the rest.
    spike = SPIKE  # How many usual days an honest estimate can outweigh.
    walks = False  # Whether its reports are the records of one walk, which a query can join.
    watched_scale: float | None = None  # The size of cost that it works well for.
    kernel: str | None = None  # The name by which back ends know its fused form.

    # Entries of the memory. Those in none of these lists are the coordinator's alone.
    on_servers: tuple[str, ...] = ()  # Their last axis is the server, which holds its own part.
    announced: tuple[str, ...] = ()  # The coordinator tells the servers of every change.
    derived: tuple[str, ...] = ()  # Everyone works them out in `follow`.
    in_float32: tuple[str, ...] = ()  # These keep that type, whatever the learner's is.

    def __init__(self, n: int, s: int, b_e: int, p: float) -> None:
        self.n = integer("n", n)
        self.s = integer("s", s)
        self.b_e = integer("b_e", b_e, 1, self.n)
        self.p = p

    def settings(self) -> dict[str, Any]:
        """The arguments that a learner was built with."""
        return {"n": self.n, "s": self.s, "b_e": self.b_e}

    @property
    def draws(self) -> int:
        """About how many random numbers a lane takes in a day."""
        return (self.b_e + 1) * self.s

    @property
    def cells(self) -> int:
        """About how many elements a lane's largest tensor has in a day."""
        return max(self.draws, self.n * (self.s if self.on_servers else 1))

    def start(self, keys: Tensor, dtype: torch.dtype) -> Memory:
        """The memory before the first day, from `keys`: `[purposes, replicas]`."""
        return {}

    def indices(self) -> dict[str, tuple[int, int]]:
        """The entries of the memory that are indices, each with its range."""
        return {}

    def part_of(self, memory: Memory, servers: range, holds: range) -> Memory:
        """The memory for `servers`, out of that for the servers in `holds`."""
        own = (
            slice(servers.start - holds.start, servers.stop - holds.start) if servers else slice(0)
        )
        return {**memory, **{name: memory[name][..., own] for name in self.on_servers}}

    def talk(self, keys: Tensor, days: Tensor) -> Tensor | None:
        """The mask of the talking days among `days`."""
        if self.every == 1:
            return None
        if self.reads_daily:  # Nothing is lost by waiting, so fixed days will do.
            return ((days + 1) % self.every == 0).view(-1, 1, 1, 1, 1)
        # A fresh coin each day. Given one talking day in each period, an adversary that saw the
        # probabilities move would know that the rest of the period goes unheard.
        return random.below(keys[random.TALK, :, :, :1], self.every) == 0

    def draw(self, keys: Tensor, servers: Tensor, dtype: torch.dtype) -> Plan:
        """The random part of the plan, from `keys`: `[purposes, days, replicas, lanes, 1, 1]`."""
        return Plan()

    def plan(self, drawn: Plan, present: Tensor | None, weights: Weights, servers: range) -> Plan:
        """The plan of `servers`, once the state is known, and who is present."""
        return drawn.restrict(present if self.reads_daily else drawn.active)

    def report(self, costs: Tensor, plan: Plan) -> Reports:
        """What the servers say about the costs in their cells. By default, all that is asked."""
        return self._send(costs, torch.ones_like(costs, dtype=torch.bool), plan)

    def relay(self, reports: Reports, plan: Plan) -> Reports:
        """Join the reports of groups of servers that did not hear each other."""
        return reports

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> Estimate:
        raise NotImplementedError

    def stretch(self, plan: Plan) -> int:
        """How many days the estimates of a talking day stand for."""
        return 1 if self.reads_daily else self.every

    def polled(self, plan: Plan) -> Tensor | None:
        """The mask of the servers that get a poll."""
        return plan.active

    def respond(
        self, plan: Plan, losses: Tensor, old: Weights, new: Weights, uniform: Tensor
    ) -> Response:
        """Act on the `new` weights, whose pick was drawn with `uniform`."""
        return Response(NOTHING)

    def follow(self, plan: Plan, news: Memory) -> Memory:
        """Take in the new values of the `announced` entries. The plan still has the old ones."""
        return news

    def probs(self, weights: Weights, memory: Memory) -> Tensor:
        """What the picks are drawn from: `[replicas, copies, n]`."""
        return weights.probs()

    def merge(self, lanes: Array) -> Array:
        """Each copy's estimates from those of its lanes, `[days, replicas, copies * lanes, n]`."""
        return lanes.reshape(*lanes.shape[:2], -1, self.lanes, self.n).prod(3)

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

    def _draw_coins(self, keys: Tensor, servers: Tensor) -> Plan:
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


def both(one: Tensor | None, other: Tensor | None) -> Tensor | None:
    """Where two masks hold. None holds everywhere."""
    if one is None:
        return other
    if other is None:
        return one
    return one & other


def lower_median(values: Tensor) -> Tensor:
    """The lower median over the slots. CUDA refuses `median` in deterministic mode."""
    middle = (values.shape[-2] - 1) // 2
    return values.sort(-2).values[..., middle : middle + 1, :]


def count(sent: Tensor) -> Tensor:
    """The reports of each day and replica."""
    return sent.sum((2, 3, 4))


def chance_of_sampling(n: int, b_e: int, replacement: bool) -> float:
    """The probability that a given expert is among `b_e` draws."""
    return -math.expm1(b_e * math.log1p(-1 / n)) if replacement and n > 1 else b_e / n
