"""A day as pure torch ops: plan, report, combine, weigh, respond. Kernels are held to this."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..primitives import random
from ..primitives.accountant import KINDS, tally_of
from ..primitives.aggregation import neutral
from ..primitives.devices import FLOATS, widen
from ..primitives.exponents import exponent
from ..rules.base import Rule, Tensors
from ..support.settings import overrides
from .day import Day, Draws, Shape
from .estimator import Estimator, Reports, Traffic, as_reports, both
from .roster import Rearrangement
from .state import NEVER, State
from .weights import Weighing, draw, weighing_for

# A checkpoint has these entries beside those of the estimator's memory.
_TAKEN = ("format_version", "settings", "labels", "random_seed", "day_count", "tally")
_LONGEST_SILENCE = 16  # Times `every`, as far as is looked ahead. One in ten million is longer.


class Outcome(NamedTuple):
    state: State  # But for its tally.
    picks: Tensor  # [days, replicas, 1]
    tally: Tensor  # [days, replicas, kinds]
    news: Tensors  # What the coordinator has told the servers.


# A faster form of `Weighing.learn`. Its last argument is the purpose of the draws.
Weigh = Callable[[Weighing, Tensors, Tensor, int], tuple[Tensors, Tensor]]
# Has the servers report to one more stage, on the cells of its day.
Ask = Callable[[Estimator, Day], Reports]


class Protocol:
    """Composes an estimator, a rule and the count of words. It holds no state.

    Attributes:
        stages: What the servers report to each day.
        settings: The arguments that make it, apart from those that all learners share.
    """

    def __init__(
        self,
        estimator: Estimator,
        rule: Rule,
        every: int,
        replicas: int,
        prior: Tensor | None = None,
        copies: int = 1,
    ) -> None:
        self.estimator = estimator
        self.stages = [estimator]
        self.weighing = weighing_for(estimator.check_rule(rule), every, prior)
        self.rule = self.weighing.rule
        self.every = every
        self.replicas = replicas
        self.copies = copies
        self.lanes = copies * estimator.lanes
        self.p = exponent(estimator.aggregation)
        self.neutral = neutral(self.p)
        self.shape = Shape(estimator.n, estimator.s, self.p, every, self.rule)
        self.settings = estimator.settings()
        self.counts_bits = overrides(estimator, Estimator, "bits")

    def start(self, seed: int, dtype: torch.dtype) -> State:
        """The state before the first day, on the CPU."""
        streams = random.streams(seed, self.replicas, self.lanes)
        day = self._blank_days(streams, -1, 1, range(self.estimator.s), dtype)
        with torch.device("cpu"):
            weights = self.weighing.start(self.estimator.n, day._draws.uniform[0, random.PICK])
            day.weights = weights
            memory = self.estimator.start(day)
        _check_memory(self.estimator, memory, day.zeros().shape)
        tally = streams.new_zeros(self.replicas, len(KINDS) + self.counts_bits)
        return State(streams, tally, weights, {}, memory, tally.new_full((), NEVER))

    def with_runs_apart(self, state: State) -> State:
        """The state in which each run has its own copy of what equal costs let them share."""
        shared = {name: state.memory[name] for name in self.estimator._alike_in_runs}
        apart = {name: part.expand(self.replicas, *part.shape[1:]) for name, part in shared.items()}
        return state._replace(memory=state.memory | apart)

    def draw(self, state: State, first: int | Tensor, days: int, servers: range) -> Draws:
        """The draws of `servers` on `days` days from the day `first`."""
        day = self._blank_days(state.streams, first, days, servers, state.dtype())
        stands_for = self.estimator._schedule(day)
        talks = None if stands_for is None else stands_for > 0
        drawn = self.estimator.draw(day)
        return day._draws._replace(stands_for=stands_for, talks=talks, drawn=drawn)

    def silent_days(self, state: State, first: int) -> int:
        """How many days in a row are silent in all the runs, from the day `first`."""
        if self.every == 1:
            return 0
        days = _LONGEST_SILENCE * self.every
        day = self._blank_days(state.streams, first, days, range(0), state.dtype())
        stands_for = self.estimator._schedule(day)
        assert stands_for is not None
        return int((stands_for.flatten(1) == 0).all(1).cumprod(0).sum())

    def needs_news(self) -> bool:
        """Whether the servers' reports may depend on what the coordinator said the day before."""
        return self.estimator.sequential or bool(self.estimator.shared) or len(self.stages) > 1

    def _blank_days(
        self, streams: Tensor, first: int | Tensor, days: int, servers: range, dtype: torch.dtype
    ) -> Day:
        numbers = torch.arange(days + 1, device=streams.device) + first
        keys = random.keys(streams, numbers)
        uniform = random.uniform(keys[1:, : random.META + 1, :, : self.copies], dtype)
        draws = Draws(numbers[:-1], keys[:-1, ..., None, None], uniform, None, None, {})
        return Day(self.shape, draws, first, servers)

    def plan(
        self,
        state: State,
        draws: Draws,
        present: Tensor | None,
        number: int | Tensor | None,
        servers: range,
    ) -> Day:
        """Settle what `servers` read. `present` is `[days, servers]`. A graph has no `number`."""
        day = Day(self.shape, draws, draws.numbers[0] if number is None else number, servers)
        day.memory = dict(state.memory)
        day.weights = state.weights
        day.old_weights = state.weights
        day.present = None if present is None else present[:, None, None, None]
        active = both(day.present, draws.talks)
        day.active = None if active is None else active.expand(-1, -1, 1, 1, len(servers))
        day.awake = state.weights.get("awake")
        day.experts, wanted = self.estimator.plan(day)
        if day.awake is not None:
            slots = day.awake.view(1, 1, 1, -1, 1)
            wanted = both(wanted, slots if day.experts is None else day.awake[day.experts])
        day.asked = both(wanted, day.present if self.estimator.reads_daily else day.active)
        return day

    def plans(self, day: Day) -> list[Day]:
        """What the servers read for each of the stages, on a single day."""
        return [day]

    def report(self, stage: Estimator, cells: Tensor, day: Day) -> Reports:
        """The servers' part. What they keep to themselves goes into `day.memory`."""
        if day.asked is not None:
            cells = torch.where(day.asked, cells, self.neutral)
        before = dict(day.memory)
        said = stage.report(cells, day)
        if stage.reads_daily:
            return as_reports(said, both(day.asked, day._draws.talks), self.neutral)
        if day.active is not None:
            for name in stage.on_servers:
                day.memory[name] = _where_active(day.active, day.memory[name], before[name])
        return as_reports(said, day.asked, self.neutral)

    def learn(
        self, state: State, day: Day, reports: Reports, ask: Ask, weigh: Weigh | None
    ) -> Outcome:
        """The coordinator's part. The outcome's memory is that of `day`, and awaits `follow`."""
        estimator = self.estimator
        losses = self.for_all_days(estimator.combine(reports, day), day)
        losses = _expand_estimates(estimator, losses, day, self.copies)
        weights, picks = self.weigh(self.weighing, day.weights, losses, random.PICK, day, weigh)
        day.weights = weights
        news = estimator.respond(losses, day)
        for name in news:
            if name not in estimator.shared:
                raise ValueError(f"`respond` has returned {name!r}, so list it in `shared`.")
        sent = self.count(reports, news, day)
        mass = estimator._pick_mass(day.memory)
        if mass is not None:
            pick = draw(mass, day._draws.uniform[-1, random.PICK], day.awake)
            weights = {**weights, "pick": pick}
        # Torch 2.6 cannot compile `_replace`.
        new = State(
            state.streams, state.tally, weights, state.meta, day.memory, state.first_bad_day
        )
        return Outcome(new, picks, sent, news)

    def for_all_days(self, losses: Tensor, day: Day) -> Tensor:
        """Let a talking day's losses stand for the silent days too. An unheard day has none."""
        losses = losses.to(day.dtype)
        if day._draws.stands_for is not None:
            losses = losses * day._draws.stands_for[..., 0]
        return losses if day.active is None else torch.where(day.active.any(-1), losses, 0)

    def weigh(
        self,
        weighing: Weighing,
        weights: Tensors,
        losses: Tensor,
        purpose: int,
        day: Day,
        faster: Weigh | None,
    ) -> tuple[Tensors, Tensor]:
        """The new weights, and the picks that were played: `[days, replicas, copies]`."""
        if faster is not None:
            return faster(weighing, weights, losses, purpose)
        uniform = day._draws.uniform[:, purpose, :, : losses.shape[2]]
        return weighing.learn(weights, losses, uniform, day.number)

    def traffic(self, reports: Reports, day: Day) -> Traffic:
        return self.estimator.count(reports, day)

    def count(self, reports: Reports, news: Tensors, day: Day) -> Tensor:
        """The tally of each day: `[days, replicas, kinds]`."""
        estimator = self.estimator
        polls, indices, values, pairs, updates = self.traffic(reports, day)
        if polls is None and estimator.server_initiated:
            polls = 0
        elif polls is None:
            polls = estimator.s if day.active is None else day.active
        if updates is None:
            updates = 0
            for name, new in news.items():
                changed = (new != day.memory[name]).reshape(1, self.replicas, -1)
                updates = updates + changed.sum(-1) * estimator.s
        counts = [polls, indices, values, pairs, updates]
        if self.counts_bits:
            size = estimator.bits(reports, day)
            if size is None:
                raise TypeError(
                    f"{type(estimator).__name__}.bits must return a size, but gave None."
                )
            bits = (reports.sent * size).where(reports.sent, 0)
            counts.append(bits.flatten(2).sum(-1).ceil().long())
        return tally_of(counts, day._draws.keys, self.replicas)

    def follow(self, news: Tensors, day: Day) -> None:
        """What everyone does on hearing the coordinator's `news`."""
        shared = {name: day.memory[name] for name in self.estimator.shared}
        self.estimator.follow({**shared, **news}, day)

    def play(
        self,
        state: State,
        costs: Tensor,
        present: Tensor | None,
        draws: Draws,
        number: int | Tensor | None,
        weigh: Weigh | None,
    ) -> Outcome:
        """Both parts in one process, on `costs`: `[days, n, s]` or `[days, replicas, n, s]`."""

        def ask(stage: Estimator, day: Day) -> Reports:
            return self.report(stage, read(costs, day.experts), day)

        day = self.plan(state, draws, present, number, range(self.estimator.s))
        outcome = self.learn(state, day, ask(self.estimator, day), ask, weigh)
        self.follow(outcome.news, day)
        return outcome

    def rearranged(self, state: State, change: Rearrangement, days: int, servers: range) -> State:
        """The state after a change that follows `days` days. It has the memory of `servers`."""
        # The day before has drawn the coming pick. It is drawn again, with the same number.
        day = self._day_before(state, days, servers)
        uniform = day._draws.uniform[0, random.PICK]
        day.weights = self.weighing.rearranged(state.weights, change, uniform)
        day.awake = day.weights.get("awake")
        self.estimator.rearrange(change.restarted, change.like, day)
        mass = self.estimator._pick_mass(day.memory)
        if mass is not None:
            day.weights["pick"] = draw(mass, uniform, day.awake)
        return state._replace(weights=day.weights, memory=day.memory)

    def resized(self, old: "Protocol", state: State, held: range, seed: int, days: int) -> State:
        """This protocol's state after `days` days, from `old`'s. That has the memory of `held`."""
        memory = dict(state.memory)
        fresh = old.start(seed, state.dtype()).memory
        for name in old.estimator.on_servers:
            whole = fresh[name].expand(*memory[name].shape[:-1], -1).clone()
            whole[..., held.start : held.stop] = memory[name]
            memory[name] = whole
        day = self._day_before(state, days, range(self.estimator.s))
        day.memory = self.start(seed, state.dtype()).memory
        self.estimator.take_over(memory, day)
        return state._replace(memory=day.memory)

    def _day_before(self, state: State, days: int, servers: range) -> Day:
        """The last of `days` days, with the state that it has left."""
        day = Day(self.shape, self.draw(state, days - 1, 1, servers), days - 1, servers)
        day.memory = dict(state.memory)
        day.weights = state.weights
        day.old_weights = state.weights
        day.awake = state.weights.get("awake")
        return day

    def probs(self, state: State) -> Tensor:
        """What the coming picks were drawn from: `[replicas, n]`."""
        mass = self.estimator._pick_mass(state.memory)
        if mass is None:
            return self.rule.played_probs(state.weights)[:, 0].clone()
        return (mass / mass.sum(-1, keepdim=True))[:, 0]

    def totals(self, state: State) -> Tensor:
        """The estimated total costs: `[replicas, n]`."""
        return self.weighing.totals(state.weights)[:, 0]


def read(costs: Tensor, experts: Tensor | None) -> Tensor:
    """The cells of `costs`, as for `play`, that `experts` names, in float32 or better."""
    cells = costs[:, None, None] if costs.ndim == 3 else costs[:, :, None]
    if experts is not None:
        lanes = experts.shape[0], max(experts.shape[1], cells.shape[1]), experts.shape[2]
        cells = cells.expand(*lanes, -1, -1).gather(3, experts.expand(*lanes, -1, costs.shape[-1]))
    return widen(cells)


def _where_active(active: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` for the active servers. The memory is `[..., servers]`, with any axes between."""
    between = [1] * (old.ndim - 4)
    return torch.where(active.view(*active.shape[:3], *between, active.shape[-1]), new, old)


def _expand_estimates(estimator: Estimator, estimates: Tensor, day: Day, copies: int) -> Tensor:
    shape = (len(day._draws.numbers), day._draws.keys.shape[2], copies, estimator.n)
    if estimates.shape == shape:
        return estimates
    sizes = zip(estimates.shape, shape, strict=False)
    if (
        estimates.ndim != 4
        or estimates.shape[-1] != shape[-1]
        or any(a not in (1, b) for a, b in sizes)
    ):
        raise ValueError(
            f"{type(estimator).__name__}.combine must give the shape [..., n] = {list(shape)}, "
            f"but gave {list(estimates.shape)}."
        )
    return estimates.expand(shape)


def _check_memory(estimator: Estimator, memory: Tensors, leading: torch.Size) -> None:
    source = f"{type(estimator).__name__}.start"
    for name in (*estimator.on_servers, *estimator.shared):
        if name not in memory:
            raise ValueError(f"`on_servers` or `shared` lists {name!r}, so {source} must make it.")
    for name, entry in memory.items():
        if name in _TAKEN or name.startswith(("weights_", "meta_", "_")) or "." in name:
            raise ValueError(f"A checkpoint cannot hold the name {name!r}: change it in {source}.")
        if not (isinstance(entry, Tensor) and entry.dtype in (*FLOATS, torch.int64, torch.bool)):
            raise TypeError(
                f"{source} must make {name!r} a tensor of float32, float64, int64 or bool."
            )
        has_all_axes = estimator.reads_daily or entry.shape[:-1][:3] == leading
        if name in estimator.on_servers and not (
            has_all_axes and entry.shape[-1:] == (estimator.s,)
        ):
            raise ValueError(
                f"{name!r} is in `on_servers`, but {source} gives it the shape "
                f"{list(entry.shape)}. Make it with `day.zeros`, and with s as the last size."
            )
