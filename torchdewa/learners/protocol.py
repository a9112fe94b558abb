"""A learner's days as pure torch ops. This is the definition; `fused` is the CPU's fast lane."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..accountant import KINDS, POLL, tally
from ..estimators.base import Estimator, Plan, Reports, read
from ..estimators.carry import Carry
from ..estimators.exact import Bandit
from ..estimators.query import Query
from ..kernels import random
from ..weights import Hedge, Weights


class State(NamedTuple):
    """All the tensors of a learner."""

    streams: Tensor  # [purposes, replicas, copies * lanes]
    weights: Weights  # [replicas, copies] vectors over the experts
    meta: Weights | None  # [replicas, 1] vectors over the copies
    tally: Tensor  # [replicas, kinds]
    residuals: Tensor | None  # [replicas or 1, 1, n, s]: the memory of DEWA-C's servers

    def map(self, change: Callable[[Tensor], Tensor]) -> "State":
        """The state with `change` applied to each tensor."""
        return State(
            change(self.streams),
            Weights(*map(change, self.weights)),
            None if self.meta is None else Weights(*map(change, self.meta)),
            change(self.tally),
            None if self.residuals is None else change(self.residuals),
        )

    def expert(self) -> Tensor:
        """The pick for the coming day: `[replicas]`."""
        picks = self.weights.pick
        return (picks.clone() if self.meta is None else picks.gather(1, self.meta.pick))[:, 0]


class Luck(NamedTuple):
    """The random draws of a block of days. The first axis of each tensor is the day."""

    plan: Plan
    talk: Tensor | None  # [days, replicas, 1, 1, 1]. None: every day is a talking day.
    uniform: Tensor  # [days, 2, replicas, copies]: for the next day's PICK and META draws

    def day(self, index: int) -> "Luck":
        """The block of one of the days."""
        today = slice(index, index + 1)
        plan = Plan(*(None if part is None else part[today] for part in self.plan))
        return Luck(plan, None if self.talk is None else self.talk[today], self.uniform[today])


class Round(NamedTuple):
    """A block of days, once it is known which servers take part."""

    plan: Plan
    active: Tensor | None  # The mask of the servers that are present on a talking day.
    luck: Luck


# Updates weights with a rule, from losses, for a purpose. Returns what `Hedge.update` does.
Weigh = Callable[[Hedge, Weights, Tensor, int], tuple[Weights, Tensor]]


@dataclass(frozen=True, eq=False)
class Protocol:
    """Who says what to whom, and what the coordinator makes of it."""

    estimator: Estimator
    rule: Hedge
    replicas: int = 1
    every: int = 1
    copies: int = 1
    query: Query | None = None  # With `meta_rule`, it makes the -P form.
    meta_rule: Hedge | None = None

    @property
    def lanes(self) -> int:
        return self.copies * self.estimator.lanes

    @property
    def stages(self) -> list[Estimator]:
        """What the servers report to: the estimator, and in a -P form the query too."""
        return [self.estimator] if self.query is None else [self.estimator, self.query]

    @property
    def draws(self) -> int:
        """About how many random numbers a day takes."""
        return self.replicas * self.lanes * (self.estimator.b_e + 1) * self.estimator.s

    @property
    def cells(self) -> int:
        """About how many elements a day's largest tensor has."""
        columns = self.estimator.s if isinstance(self.estimator, Carry) else 1
        return max(self.draws, self.replicas * self.lanes * self.estimator.n * columns)

    def start(self, seed: int, dtype: torch.dtype) -> State:
        """The state before the first day, on the CPU."""
        estimator = self.estimator
        streams = random.streams(seed, self.replicas, self.lanes)
        uniform = random.uniform(random.bits(streams, 0), dtype)
        weights = Weights.start(estimator.n, uniform[random.PICK, :, : self.copies])
        meta = Weights.start(self.copies, uniform[random.META, :, :1]) if self.query else None
        residuals = None
        if isinstance(estimator, Carry):
            replicas = self.replicas if estimator.jitter else 1
            residuals = uniform.new_zeros(replicas, 1, estimator.n, estimator.s)
        return State(
            streams, weights, meta, streams.new_zeros(self.replicas, len(KINDS)), residuals
        )

    def draw(self, state: State, days: Tensor, servers: Tensor) -> Luck:
        """The draws of `servers` on all but the last of `days`, which only the picks need."""
        dtype = state.weights.lag.dtype
        keys = random.keys(state.streams, days)
        uniform = random.uniform(keys[: random.META + 1, 1:, :, : self.copies], dtype)
        keys = keys[:, :-1, :, :, None, None]
        talk = None
        if isinstance(self.estimator, Carry):
            talk = (days[1:] % self.every == 0).view(-1, 1, 1, 1, 1)
        elif self.every > 1:
            # A fresh coin each day. Given one talking day in each period, an adversary that saw
            # the probabilities move would know that the rest of the period goes unheard.
            talk = random.below(keys[random.TALK, :, :, :1], self.every) == 0
        return Luck(self.estimator.plan(keys, servers, dtype), talk, uniform.transpose(0, 1))

    def open(self, state: State, luck: Luck, present: Tensor | None) -> Round:
        """Settle who is asked about what. `present` is `[days, servers]`."""
        here = None if present is None else present[:, None, None, None]
        active = Plan(asked=here).restrict(luck.talk).asked
        plan = luck.plan.restrict(here if isinstance(self.estimator, Carry) else active)
        if isinstance(self.estimator, Bandit):
            plan = plan._replace(experts=state.weights.pick[None, :, :, None, None])
        return Round(plan, active, luck)

    def query_plan(self, round: Round, picks: Tensor) -> Plan:
        """The plan that asks for the exact costs of `picks`, `[days, replicas, copies]`."""
        return Plan(picks[..., None, None], timers=round.plan.timers, asked=round.active)

    def report(
        self, residuals: Tensor | None, cells: Tensor, round: Round, day: int | None
    ) -> tuple[Reports, Tensor | None]:
        """The servers' reports and their new residuals. `day` lets DEWA-C skip its silent days."""
        if not isinstance(self.estimator, Carry):
            return self.estimator.report(cells, round.plan), None
        assert residuals is not None and round.luck.talk is not None
        days = range(len(cells))
        candidates = days if day is None else days[-(day + 1) % self.every :: self.every]
        talk, decay = round.luck.talk, self.rule.decay
        return self.estimator.settle(residuals, cells, round.plan, talk, candidates, decay)

    def learn(
        self,
        state: State,
        round: Round,
        reports: Reports,
        ask: Callable[[Tensor], Reports],
        weigh: Weigh | None = None,
    ) -> tuple[State, Tensor, Tensor]:
        """The coordinator's part. `ask(picks)` gives the reports on the copies' picks.

        Returns the new state, the picks, `[days, replicas]`, and each day's tally.
        """

        def weigh_in_torch(
            rule: Hedge, weights: Weights, losses: Tensor, purpose: int
        ) -> tuple[Weights, Tensor]:
            return rule.update(
                weights, losses, round.luck.uniform[:, purpose, :, : losses.shape[2]]
            )

        weigh = weigh or weigh_in_torch
        lag = state.weights.lag
        losses, sent = self.estimator.combine(reports, round.plan, lag.dtype)
        if isinstance(self.estimator, Bandit):
            # Rounded to float32, so that back ends which differ in the last bit of a probability
            # do not drift apart: these estimates feed on the probabilities.
            chance = state.weights.probs().gather(-1, state.weights.pick[..., None]).float()
            losses = losses / chance
        if self.every > 1 and not isinstance(self.estimator, Carry):
            losses = losses * self.every
        weights, played = weigh(
            self.rule, state.weights, losses.expand(-1, *lag.shape), random.PICK
        )

        meta = state.meta
        if self.query and self.meta_rule and meta:
            exact, asked = self.query.answer(ask(played), played, round.plan, lag.dtype)
            meta, copy = weigh(self.meta_rule, meta, exact[:, :, None] * self.every, random.META)
            played, sent = played.gather(2, copy), sent + asked

        if not self.estimator.server_initiated:
            sent = sent + tally(POLL, self._polls(round, sent))
        sent = sent.expand(-1, self.replicas, -1)
        new = state._replace(weights=weights, meta=meta, tally=state.tally + sent.sum(0))
        return new, played[..., 0], sent

    def _polls(self, round: Round, sent: Tensor) -> Tensor:
        """The polls of each day and replica. Copies share them."""
        polled = round.active if self.query else self.estimator.polled(round.plan, round.active)
        if polled is None:
            return sent.new_full((1, 1), self.estimator.s)
        return polled.any(2).expand(-1, -1, 1, self.estimator.s).sum((2, 3))

    def play(
        self,
        state: State,
        costs: Tensor,
        present: Tensor | None,
        luck: Luck,
        day: int | None = None,
        weigh: Weigh | None = None,
    ) -> tuple[State, Tensor, Tensor]:
        """Both parts, on `costs`: `[days, n, s]`. Returns what `learn` does."""
        round = self.open(state, luck, present)

        def ask(picks: Tensor) -> Reports:
            assert self.query is not None
            plan = self.query_plan(round, picks)
            return self.query.report(read(costs, plan.experts), plan)

        cells = read(costs, round.plan.experts)
        reports, residuals = self.report(state.residuals, cells, round, day)
        return self.learn(state._replace(residuals=residuals), round, reports, ask, weigh)
