"""DEWA-F: a guess of every cost, corrected by exact readings where the choice is still open."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..primitives import random
from ..primitives.accountant import POLL, VALUE, tally
from ..primitives.aggregation import Aggregation, aggregate_present, exponent, name_of
from ..primitives.weights import Weights, draw, weigh
from ..support.arguments import flag, positive
from ..support.tuples import replace
from . import guess
from .base import Estimate, Estimator, Memory, Plan, Reports, Response, both, count

ONE = 1 << 30  # Chances are whole multiples of 1 / ONE, so that sampling is exact on any device.
# The next three are part of the picks for a seed. The regret table of `benchmarks/selection.py`
# shows their effect. The first two trade attention to the leaders against noise in the others.
_EVEN_SHARE = 0.25  # Of the budget, which all the experts share equally.
_STEEPNESS = 2.2  # The rest falls with this power of the rank.
# The days of the guess that the picks add, for each day between two readings of a cell. More
# of them hide more noise, and cost more where the guess is wrong.
_LOOKAHEAD = 20.0
RESOLUTION = 2.0**20  # Experts closer than a reach over this are tied, whatever rounding did.


def ceiling(dtype: torch.dtype) -> float:
    """Costs count as at most this, so that no product of the filter overflows."""
    return torch.finfo(dtype).max ** 0.75


def chances_by_rank(n: int, b_e: float) -> np.ndarray:
    """Chances that fall with the rank, stay at most `ONE`, and add up to `b_e * ONE`."""
    focus = np.arange(2.0, n + 2) ** -_STEEPNESS
    wanted = (1 - _EVEN_SHARE) * focus / focus.sum() + _EVEN_SHARE / n
    # If the first k are certain, the others share what is left.
    factors = (b_e - np.arange(n)) / wanted[::-1].cumsum()[::-1]
    factor = factors[np.argmax(factors * wanted <= 1 + 1e-9)]
    return np.rint(factor * wanted * ONE).clip(1, ONE).astype(np.int64)


class Focus(Estimator):
    """The coordinator requests each cell of expert i with a chance `q[i]` that follows its rank.

        estimate = sum(guesses) + sum((cost - guess) / q over the cells read)

    The guesses and the chances are fixed before the day, so this is unbiased against an adaptive
    adversary. Sampling is systematic, with the servers' offsets spread evenly. For a maximum or a
    norm an expert is read on all the servers or on none, so the guess has a single *column*.

    The totals are noisy where the guess is not. So at the adaptive rate the picks *look ahead*:
    they weigh the totals plus some days of the guess. What that has cost against the plain weights
    is added up, and while it is above their gap the plain weights pick. So their bound on the
    regret, twice the gap, becomes three times the gap plus one day.
    """

    signed = True
    sequential = True
    server_initiated = True  # The requests take the place of polls.
    reports_all = True
    announced = ("requests",)

    def __init__(
        self, n: int, s: int, b_e: float, aggregation: Aggregation, warm_start: bool
    ) -> None:
        super().__init__(n, s, 1, exponent(aggregation))
        self.budget = positive("b_e", b_e)
        self.warm_start = flag("warm_start", warm_start)
        if self.budget > self.n:
            raise ValueError(f"`b_e` must be above 0 and at most n = {self.n}, but got {b_e}.")
        self.columns = self.s if self.p == 1 else 1
        self.chances = chances_by_rank(self.n, self.budget)
        self.b_e = (int(self.chances.sum()) + ONE - 1) // ONE  # The slots of a server.
        self.lookahead = _LOOKAHEAD * (self.n / self.budget - 1)
        self.kernel = "focus"
        self.opening_days = int(self.warm_start)

    def settings(self) -> dict[str, Any]:
        own = {"b_e": self.budget, "aggregation": name_of(self.p), "warm_start": self.warm_start}
        return super().settings() | own

    @property
    def half_life(self) -> float:
        return math.inf if self.rule.decay == 1 else math.log(0.5, max(self.rule.decay, 1e-300))

    def start(self, keys: Tensor, dtype: torch.dtype) -> Memory:
        blank = keys.new_zeros(keys.shape[1], dtype=dtype)
        memory = guess.start(blank, self.n, self.columns)
        memory["chances_by_rank"] = torch.from_numpy(self.chances)
        memory |= {"mass": blank.new_ones(len(blank), self.n), "overspent": blank}
        return memory | self._request(memory, memory["skills"], self._offsets(keys))

    def indices(self) -> dict[str, tuple[int, int]]:
        return {"requests": (-1, self.n)}

    def talk(self, keys: Tensor, days: Tensor) -> Tensor | None:
        talk = super().talk(keys, days)
        return None if talk is None else talk | (days < self.opening_days).view(-1, 1, 1, 1, 1)

    def stretch(self, plan: Plan) -> int:
        return 1 if self._is_first_look(plan) else self.every

    def draw(self, keys: Tensor, servers: Tensor, dtype: torch.dtype) -> Plan:
        return Plan(coins=self._offsets(keys[..., 0, 0, 0]))  # For the next day's requests.

    def plan(self, drawn: Plan, present: Tensor | None, weights: Weights, servers: range) -> Plan:
        if self._is_first_look(drawn):
            return drawn.restrict(drawn.active)
        requests = drawn.memory["requests"].expand(-1, -1, self.s)
        requests = requests[None, :, None, :, servers.start : servers.stop]
        return replace(
            drawn, experts=requests.clamp(min=0), asked=both(requests >= 0, drawn.active)
        )

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> Estimate:
        memory = plan.memory
        answers = count(reports.sent)
        costs = reports.values[0, :, 0].to(dtype)
        read = reports.sent[0, :, 0]
        present = torch.ones_like(read[:, 0]) if plan.active is None else plan.active[0, :, 0, 0]
        polls = (
            present.expand(len(read), self.s).sum(-1)[None]
            if self._is_first_look(plan)
            else answers
        )
        sent = tally(POLL, polls) + tally(VALUE, answers)
        costs = costs.clamp(-ceiling(dtype), ceiling(dtype))
        if self.p != 1:
            costs = aggregate_present(costs, read, self.p, dtype)[..., None]
            read = read.any(-1, keepdim=True)
            present = present.any(-1, keepdim=True)
        costs = costs.where(read, 0)
        present = present.expand_as(memory["levels"])
        if self._is_first_look(plan):
            first_guess = guess.first_look(memory, costs.expand_as(memory["details"]), present)
            return Estimate((costs * memory["shares"]).sum(-1)[None, :, None], sent, first_guess)

        experts = memory["requests"].clamp(min=0)
        innovations = (costs - guess.of_cells(memory, experts)) * read
        chances = memory["chances"].gather(1, experts.flatten(1)).view_as(experts).to(dtype)
        chances = chances / ONE
        corrections = (innovations * memory["shares"] / chances).flatten(1)
        losses = guess.of_experts(memory, present).scatter_add(1, experts.flatten(1), corrections)
        reading = guess.ReadCells(experts, innovations, read, chances / self.every)
        return Estimate(losses[None, :, None], sent, guess.update(memory, reading, self.half_life))

    def respond(
        self, plan: Plan, losses: Tensor, old: Weights, new: Weights, uniform: Tensor
    ) -> Response:
        assert plan.coins is not None
        memory = plan.memory
        losses = losses[0, :, 0]
        ahead = new.lag[:, 0] + self.lookahead * guess.standings(memory)
        ahead = ahead - ahead.amin(-1, keepdim=True)
        mass = new.mass[:, 0]
        overspent = memory["overspent"]
        if self.rule.eta is None:
            shift_of_probs = self.probs(old, memory)[:, 0] - old.probs()[:, 0]
            excess = losses - losses.amin(-1, keepdim=True)
            overspent = overspent * self.rule.decay + (shift_of_probs * excess).sum(-1)
            mass = weigh(ahead, new.gap[:, 0]).where(overspent[:, None] <= new.gap, mass)
        news = {"mass": mass, "overspent": overspent, **self._request(memory, ahead, plan.coins[0])}
        return Response(news, pick=draw(mass[:, None], uniform))

    def probs(self, weights: Weights, memory: Memory) -> Tensor:
        return (memory["mass"] / memory["mass"].sum(-1, keepdim=True))[:, None]

    def _is_first_look(self, plan: Plan) -> bool:
        """Whether this is the day of the warm start, which reads every cell."""
        return plan.day is not None and plan.day < self.opening_days

    def _offsets(self, keys: Tensor) -> Tensor:
        """Where each column's sampling starts, below ONE: `[..., columns]`."""
        common = random.below(keys[random.COIN], ONE)[..., None]
        return (common + random.shuffled(keys[random.SAMPLE], self.columns) * ONE) // self.columns

    def _request(self, memory: Memory, scores: Tensor, offsets: Tensor) -> Memory:
        """The next day's chances, and its requests: `[replicas, slots, columns]`, -1 for none."""
        table = memory["chances_by_rank"]
        resolution = memory["reaches"].amin(-1, keepdim=True)
        order = (scores / (resolution / RESOLUTION)).round().where(resolution > 0, scores)
        order = order.argsort(dim=-1, stable=True)
        points = offsets[:, None] + ONE * torch.arange(self.b_e, device=order.device)[:, None]
        ranks = torch.searchsorted(table.cumsum(0), points, right=True)
        experts = torch.nn.functional.pad(order, (0, 1), value=-1).gather(1, ranks.flatten(1))
        chances = torch.zeros_like(order).scatter_(1, order, table.expand_as(order))
        return {"chances": chances, "requests": experts.view_as(ranks)}
