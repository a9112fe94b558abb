"""DEWA-F: a guess of every cost, corrected by exact readings where the choice is still open."""

import math

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from ..engine.day import Day, Drawn
from ..engine.estimator import Estimator, Plan, Reports, Said, Traffic
from ..engine.roster import rivals_of
from ..learners.base import Learner, Options
from ..primitives import random
from ..primitives.aggregation import aggregate_present, largest_cost
from ..primitives.exponents import Aggregation, exponent
from ..rules.base import Rule, Tensors
from ..rules.exponential import lag_at_prior_share, least_awake
from ..rules.hedge import Hedge, adaptive_mass, adaptive_rate
from ..support.arguments import flag, positive
from ..support.settings import is_exactly
from . import guess

ONE = 1 << 30  # Chances are whole multiples of 1 / ONE, so that sampling is exact on any device.
# The next three are part of the picks for a seed. The regret table of `benchmarks/selection.py`
# shows their effect. The first two trade attention to the leaders against noise in the others.
_EVEN_SHARE = 0.25  # Of the budget, which all the experts share equally.
_STEEPNESS = 2.2  # The rest falls with this power of the rank.
# The days of the guess that the picks add, for each day between two readings of a cell. More
# of them hide more noise, and cost more where the guess is wrong.
_LOOKAHEAD = 20.0
RESOLUTION = 2.0**20  # Experts closer than a reach over this are tied, whatever rounding did.


class DEWA_F(Learner):
    """For a budget of evaluations: it scores the contenders often and the rest seldom.

    This protocol is our own. It keeps a guess of every cost, and corrects it with exact readings.
    Its estimates are unbiased against an adaptive adversary. Costs may have any sign and unit.
    `protocols.Focus` has the equations. The rule must be `Hedge` itself.

    **Words a day:** `2 s b_e`, since each cell takes a request and an answer.

    For models by name, with a leaderboard and a confidence, use a `Selector`, which has a method of
    its own.

    Args:
        n: The number of experts.
        s: The number of servers.
        b_e: The experts that a server scores a day, on average: any number in (0, n].
        aggregation: "sum", "max", "min" or the p of a norm.
        warm_start: Score everything on the first day, on top of the budget.
        options: `eta`, `seed`, `runs`, `half_life`, `every` and more: see `Learner`.

    Examples:
        >>> learner = torchdewa.DEWA_F(n=20, s=5, b_e=2, seed=0)  # A tenth of the cells.
        >>> for day in range(50):
        ...     played = learner.step(lambda experts, server: (experts - 7.0).abs())
        >>> int(learner.expert)
        7
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: float,
        aggregation: Aggregation = "sum",
        warm_start: bool = True,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(Focus(n, s, b_e, aggregation, warm_start), **options)


class Focus(Estimator):
    """The estimator of `DEWA_F`.

    The coordinator requests each cell of expert i with a chance `q[i]` that follows its rank:

        estimate = sum(guesses) + sum((cost - guess) / q over the cells read)

    The guesses and the chances are fixed before the day, so this is unbiased against an adaptive
    adversary. Sampling is systematic, with the servers' offsets spread evenly. For a maximum or a
    norm an expert is read on all the servers or on none, so the guess has a single *column*.

    The totals are noisy where the guess is not. So at the adaptive rate the picks *look ahead*:
    they weigh the totals plus some days of the guess. What that has cost against the plain weights
    is added up, and while it is above their gap the plain weights pick. So their bound on the
    regret, twice the gap, becomes three times the gap plus one day.

    The guess moves as a Kalman filter would. This is prediction with limited advice (Seldin and
    others, 2014), with a control variate.
    """

    unbiased = True
    signed = True
    shared = ("requests",)

    def __init__(
        self, n: int, s: int, b_e: float, aggregation: Aggregation = "sum", warm_start: bool = True
    ) -> None:
        super().__init__(n, s, aggregation)
        self.b_e = positive("b_e", b_e)
        self.warm_start = flag("warm_start", warm_start)
        if self.b_e > self.n:
            raise ValueError(f"`b_e` must be above 0 and at most n = {self.n}, but got {b_e}.")
        self._p = exponent(aggregation)
        self._columns = self.s if self._p == 1 else 1
        self._chances = chances_by_rank(self.n, self.b_e)
        self._slots = (int(self._chances.sum()) + ONE - 1) // ONE
        self._lookahead = _LOOKAHEAD * (self.n / self.b_e - 1)

    def start(self, day: Day) -> Tensors:
        blank = day.zeros().flatten()
        memory = guess.start(blank, self.n, self._columns)
        memory["chances_by_rank"] = torch.from_numpy(self._chances)
        memory |= {"mass": day.weights["mass"][:, 0], "overspent": blank}
        return memory | self._request(memory, memory["skills"], self._offsets(day)[0])

    def draw(self, day: Day) -> Drawn:
        return {"offsets": self._offsets(day)}  # For the next day's requests.

    def plan(self, day: Day) -> Plan:
        if self._is_first_look(day):
            return None, None
        requests = day.memory["requests"].expand(-1, -1, self.s)
        requests = requests[None, :, None, :, day.servers.start : day.servers.stop]
        return requests.clamp(min=0), requests >= 0

    def report(self, costs: Tensor, day: Day) -> Said:
        return costs, True

    def combine(self, reports: Reports, day: Day) -> Tensor:
        memory = day.memory
        most = largest_cost(day.dtype)
        costs = reports.values[0, :, 0].to(day.dtype).clamp(-most, most)
        read = reports.sent[0, :, 0]
        present = torch.ones_like(read[:, 0]) if day.active is None else day.active[0, :, 0, 0]
        if self._p != 1:
            costs = aggregate_present(costs, read, self._p, day.dtype)[..., None]
            read = read.any(-1, keepdim=True)
            present = present.any(-1, keepdim=True)
        costs = costs.where(read, 0)
        present = present.expand_as(memory["levels"])
        if self._is_first_look(day):
            cells = costs.expand_as(memory["details"])
            memory.update(guess.first_look(memory, cells, present, day.awake))
            return (costs * memory["shares"]).sum(-1)[None, :, None]

        experts = memory["requests"].clamp(min=0)
        innovations = (costs - guess.of_cells(memory, experts)) * read
        chances = memory["chances"].gather(1, experts.flatten(1)).view_as(experts).to(day.dtype)
        chances = chances / ONE
        corrections = (innovations * memory["shares"] / chances).flatten(1)
        guesses = guess.of_experts(memory, present)
        reading = guess.ReadCells(experts, innovations, read, chances / day.every)
        memory.update(guess.update(memory, reading, horizon_of(day.rule)))
        return guesses.scatter_add(1, experts.flatten(1), corrections)[None, :, None]

    def respond(self, estimates: Tensor, day: Day) -> Tensors:
        assert isinstance(day.rule, Hedge)
        memory = day.memory
        if day.rule.eta is None:
            probs = memory["mass"] / memory["mass"].sum(-1, keepdim=True)
            shift_of_probs = probs - day.rule.probs(day.old_weights)[:, 0]
            excess = estimates[0, :, 0] - estimates[0, :, 0].amin(-1, keepdim=True)
            spent = (shift_of_probs * excess).sum(-1)
            memory["overspent"] = memory["overspent"] * day.rule.decay + spent
        return self._plan_tomorrow(day)

    def rearrange(self, restarted: int | None, like: int | None, day: Day) -> None:
        memory = day.memory
        if restarted is not None and like is not None:
            memory.update(guess.restarted(memory, restarted, guess.standings(memory)[:, [like]]))
        elif restarted is not None and self.n > 1:
            # Its guess is the one at which it has its prior share of the picks too.
            weights = day.weights
            rivals = rivals_of(restarted, day.awake, weights["lag"])
            eta = adaptive_rate(weights["gap"], weights["lag"])
            ahead = lag_at_prior_share(self._ahead(day), eta, weights, rivals)
            standing = (ahead - weights["lag"][..., [restarted]])[:, 0] / (self._lookahead or 1)
            memory.update(guess.restarted(memory, restarted, standing))
        memory.update(self._plan_tomorrow(day))

    def take_over(self, old: Tensors, day: Day) -> None:
        super().take_over(old, day)
        if self._p == 1 and len(old["shares"]) != self.s:
            day.memory.update(guess.resized(old, day.memory))
            scores = self._ahead(day)
            scores = scores if day.awake is None else scores.where(day.awake, torch.inf)
            day.memory.update(self._request(day.memory, scores[:, 0], day.drawn["offsets"][0]))

    def _ahead(self, day: Day) -> Tensor:
        """The lags after some more days of the guess: `[replicas, 1, n]`."""
        return day.weights["lag"] + self._lookahead * guess.standings(day.memory)[:, None]

    def _plan_tomorrow(self, day: Day) -> Tensors:
        assert isinstance(day.rule, Hedge)
        memory = day.memory
        gap = day.weights["gap"]
        ahead = self._ahead(day)
        ahead = ahead - least_awake(ahead, day.weights)
        mass = day.weights["mass"][:, 0]
        if day.rule.eta is None:
            is_cheap = memory["overspent"][:, None] <= gap
            mass = adaptive_mass(ahead, gap, day.weights)[:, 0].where(is_cheap, mass)
        scores = ahead if day.awake is None else ahead.where(day.awake, torch.inf)
        tomorrow = self._request(memory, scores[:, 0], day.drawn["offsets"][0])
        memory["mass"] = mass
        memory["chances"] = tomorrow["chances"]
        return {"requests": tomorrow["requests"]}

    def count(self, reports: Reports, day: Day) -> Traffic:
        # A request counts as a poll, and only on the day that it is answered.
        polls = None if self._is_first_look(day) else reports.sent
        return Traffic(polls=polls, values=reports.sent, updates=0)

    def check_rule(self, rule: Rule) -> Rule:
        if not is_exactly(rule, Hedge):
            raise ValueError(
                f"DEWA-F draws its picks from exponential weights of its own, so `rule` must be a "
                f"plain `Hedge`, not {rule!r}. To follow a change use `half_life`, or take "
                "`DEWA_S`."
            )
        return rule

    def _schedule(self, day: Day) -> Tensor | None:
        """The warm start is always heard, and stands for itself alone."""
        usual = super()._schedule(day)
        if usual is None or not self.warm_start:
            return usual
        return usual.where(day._draws.numbers.view(-1, 1, 1, 1, 1) > 0, 1)

    def _pick_mass(self, memory: Tensors) -> Tensor | None:
        return memory["mass"][:, None]

    def _indices(self) -> dict[str, tuple[int, int]]:
        return {"requests": (-1, self.n)}

    def _is_first_look(self, day: Day) -> bool:
        """Whether this is the warm start, which reads every cell. A first day is never compiled."""
        return self.warm_start and not isinstance(day.number, Tensor) and day.number == 0

    def _offsets(self, day: Day) -> Tensor:
        """Where each column's sampling starts, below ONE: `[days, replicas, columns]`."""
        common = random.below(day._key(random.COIN)[:, :, 0, 0], ONE)
        order = random.shuffled(day._key(random.SAMPLE)[:, :, 0, 0, 0], self._columns)
        return (common + order * ONE) // self._columns

    def _request(self, memory: Tensors, scores: Tensor, offsets: Tensor) -> Tensors:
        """The next day's chances, and its requests: `[replicas, slots, columns]`, -1 for none."""
        table = memory["chances_by_rank"]
        resolution = memory["reaches"].amin(-1, keepdim=True)
        order = (scores / (resolution / RESOLUTION)).round().where(resolution > 0, scores)
        order = order.argsort(dim=-1, stable=True)
        points = offsets[:, None] + ONE * torch.arange(self._slots, device=order.device)[:, None]
        ranks = torch.searchsorted(table.cumsum(0), points, right=True)
        experts = torch.nn.functional.pad(order, (0, 1), value=-1).gather(1, ranks.flatten(1))
        chances = torch.zeros_like(order).scatter_(1, order, table.expand_as(order))
        return {"chances": chances, "requests": experts.view_as(ranks)}


def chances_by_rank(n: int, b_e: float) -> np.ndarray:
    """Chances that fall with the rank, stay at most `ONE`, and add up to `b_e * ONE`."""
    focus = np.arange(2.0, n + 2) ** -_STEEPNESS
    wanted = (1 - _EVEN_SHARE) * focus / focus.sum() + _EVEN_SHARE / n
    # If the first k are certain, the others share what is left.
    factors = (b_e - np.arange(n)) / wanted[::-1].cumsum()[::-1]
    factor = factors[np.argmax(factors * wanted <= 1 + 1e-9)]
    return np.rint(factor * wanted * ONE).clip(1, ONE).astype(np.int64)


def horizon_of(rule: Rule) -> float:
    """The half-life, as the guess takes it."""
    decay = rule.decay
    return math.inf if decay == 1 else math.log(0.5, max(decay, 1e-300))
