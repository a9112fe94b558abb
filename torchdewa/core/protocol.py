"""A day as pure torch ops: plan, report, combine, weigh. Every back end is held to this."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimators.base import Estimator, Memory, Plan, Reports, both, read
from ..estimators.query import Query
from ..primitives import random
from ..primitives.accountant import KINDS, POLL, tally
from ..primitives.weights import Hedge, Weights
from ..support.tuples import replace
from .state import State


class Draws(NamedTuple):
    """The random draws of a block of days. The first axis of each tensor is the day."""

    plan: Plan
    uniform: Tensor  # [days, 2, replicas, copies]: for the next day's PICK and META draws
    days: Tensor

    def day(self, index: int) -> "Draws":
        """The block of one of the days."""
        today = slice(index, index + 1)
        plan = Plan._make(part[today] if isinstance(part, Tensor) else part for part in self.plan)
        return Draws(plan, self.uniform[today], self.days[today])


class Outcome(NamedTuple):
    state: State
    picks: Tensor  # [days, replicas]
    tally: Tensor  # [days, replicas, kinds]


# Updates weights with a rule, from losses, for a purpose. Returns what `Hedge.update` does.
Weigh = Callable[[Hedge, Weights, Tensor, int], tuple[Weights, Tensor]]


@dataclass(frozen=True, eq=False)
class Protocol:
    """Who says what to whom, and what the coordinator makes of it."""

    estimator: Estimator
    replicas: int = 1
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

    def start(self, seed: int, dtype: torch.dtype) -> State:
        """The state before the first day, on the CPU."""
        streams = random.streams(seed, self.replicas, self.lanes)
        uniform = random.uniform(random.bits(streams, 0), dtype)
        weights = Weights.start(self.estimator.n, uniform[random.PICK, :, : self.copies])
        meta = Weights.start(self.copies, uniform[random.META, :, :1]) if self.query else None
        memory = self.estimator.start(random.bits(streams[..., 0], -1), dtype)
        return State(streams, weights, meta, streams.new_zeros(self.replicas, len(KINDS)), memory)

    def draw(self, state: State, day: int, days: int, servers: range) -> Draws:
        """The draws of `servers` on `days` days from `day`."""
        device = state.streams.device
        dtype = state.weights.lag.dtype
        numbers = torch.arange(day, day + days + 1, device=device)
        keys = random.keys(state.streams, numbers)
        uniform = random.uniform(keys[: random.META + 1, 1:, :, : self.copies], dtype)
        keys = keys[:, :-1, :, :, None, None]
        numbers = numbers[:-1]
        columns = torch.arange(servers.start, servers.stop, device=device)
        plan = self.estimator.draw(keys, columns, dtype)
        talk = self.estimator.talk(keys, numbers)
        return Draws(replace(plan, talk=talk), uniform.transpose(0, 1), numbers)

    def plan(
        self, state: State, draws: Draws, present: Tensor | None, day: int | None, servers: range
    ) -> Plan:
        """Settle what `servers` are asked about. `present` is `[days, servers]`."""
        here = None if present is None else present[:, None, None, None]
        drawn = replace(
            draws.plan, active=both(here, draws.plan.talk), day=day, memory=state.memory
        )
        return self.estimator.plan(drawn, here, state.weights, servers)

    def query_plan(self, plan: Plan, picks: Tensor) -> Plan:
        """The plan that asks for the exact costs of `picks`, `[days, replicas, copies]`."""
        return Plan(picks[..., None, None], timers=plan.timers, asked=plan.active)

    def learn(
        self,
        state: State,
        draws: Draws,
        plan: Plan,
        reports: Reports,
        ask: Callable[[Tensor], Reports],
        weigh: Weigh | None = None,
    ) -> Outcome:
        """The coordinator's part. `ask(picks)` gives the reports on the copies' picks."""

        def weigh_in_torch(
            rule: Hedge, weights: Weights, losses: Tensor, purpose: int
        ) -> tuple[Weights, Tensor]:
            uniform = draws.uniform[:, purpose, :, : losses.shape[2]]
            return rule.update(weights, losses, uniform, draws.days[0] if day is None else day)

        estimator = self.estimator
        lag = state.weights.lag
        day = plan.day
        weigh = weigh or weigh_in_torch
        gain = estimator.stretch(plan)
        losses, sent, learnt = estimator.combine(reports, plan, lag.dtype)
        losses = (losses if gain == 1 else losses * gain).expand(-1, *lag.shape)
        weights, played = weigh(estimator.rule, state.weights, losses, random.PICK)

        meta = state.meta
        if self.query and self.meta_rule and meta:
            exact, asked = self.query.answer(ask(played), played, plan, lag.dtype)
            meta, copy = weigh(self.meta_rule, meta, exact[:, :, None] * gain, random.META)
            played = played.gather(2, copy)
            sent = sent + asked

        plan = replace(plan, memory={**state.memory, **reports.memory, **learnt})
        uniform = draws.uniform[-1, random.PICK]
        response = estimator.respond(plan, losses, state.weights, weights, uniform)
        if response.pick is not None:
            weights = replace(weights, pick=response.pick)
        if response.tally is not None:
            sent = sent + response.tally
        if not estimator.server_initiated:
            sent = sent + tally(POLL, self._polls(plan, sent))
        sent = sent.expand(-1, self.replicas, -1)
        memory = self.follow(plan, response.memory)
        new = State(state.streams, weights, meta, state.tally + sent.sum(0), memory)
        return Outcome(new, played[..., 0], sent)

    def follow(self, plan: Plan, response: Memory) -> Memory:
        """All the memory, once the servers have heard the coordinator's `response`."""
        news = {name: response[name] for name in self.estimator.announced}
        return {**plan.memory, **response, **self.estimator.follow(plan, news)}

    def _polls(self, plan: Plan, sent: Tensor) -> Tensor:
        """The polls of each day and replica. Copies share them."""
        polled = plan.active if self.query else self.estimator.polled(plan)
        if polled is None:
            return sent.new_full((1, 1), self.estimator.s)
        return polled.any(2).expand(-1, -1, 1, self.estimator.s).sum((2, 3))

    def play(
        self,
        state: State,
        costs: Tensor,
        present: Tensor | None,
        draws: Draws,
        day: int | None = None,
        weigh: Weigh | None = None,
    ) -> Outcome:
        """Both halves in one process, on `costs`: `[days, n, s]`."""
        plan = self.plan(state, draws, present, day, range(self.estimator.s))

        def ask(picks: Tensor) -> Reports:
            assert self.query is not None
            query = self.query_plan(plan, picks)
            return self.query.report(read(costs, query.experts), query)

        reports = self.estimator.report(read(costs, plan.experts), plan)
        return self.learn(state, draws, plan, reports, ask, weigh)
