"""Takes a learner through its days, on the fastest lane that fits the costs."""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..estimators.base import Plan, Reports, read, widen
from ..estimators.exact import Bandit
from ..estimators.thinning import Thinning
from . import fused, inputs, lazy
from .protocol import Luck, Protocol, Round, State, Weigh
from .scale_watch import ScaleWatch

# A block of days is long enough to hide Python's overhead, and small enough for the cache.
_BLOCK_DAYS = 1024
_CPU_BLOCK_CELLS, _DEVICE_BLOCK_CELLS = 1 << 19, 1 << 24


class Hearing(NamedTuple):
    """What some servers say on one day: first on their samples, then on the copies' picks."""

    round: Round
    reports: list[Reports]
    residuals: Tensor | None


class Engine:
    """The mutable part of a learner. It is no module, whose attributes are slow to set."""

    def __init__(
        self,
        protocol: Protocol,
        seed: int,
        device: torch.device,
        dtype: torch.dtype | None,
        validate: bool,
        kernels: bool,
        pick_shape: tuple[int, ...],
    ) -> None:
        self.protocol, self.n, self.s = protocol, protocol.estimator.n, protocol.estimator.s
        self.device, self.validate, self.pick_shape = device, validate, pick_shape
        self._dtype, self._kernels = dtype, kernels
        self._compile_options: dict[str, Any] | None = None
        self._day_shape = self.n, self.s
        self.reset(seed)

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype or (torch.float32 if self.device.type == "mps" else torch.float64)

    def reset(self, seed: int) -> None:
        self.restore(self.protocol.start(seed, self.dtype), seed, 0, range(self.s))
        estimator = self.protocol.estimator
        scale = estimator.scale if self.validate and isinstance(estimator, Thinning) else None
        self.watch = ScaleWatch(scale, self.s)

    def restore(self, state: State, seed: int, day: int, holds: range) -> None:
        """Take over a copy of `state`, from any device."""

        def adopt(tensor: Tensor) -> Tensor:
            dtype = self.dtype if tensor.is_floating_point() else tensor.dtype
            copy = tensor.detach().to(dtype=dtype, memory_format=torch.contiguous_format, copy=True)
            return copy.to(self.device)

        with torch.inference_mode(False):
            self.state = state.map(adopt)
        self.seed, self.day = seed, day
        self.hold(holds)
        self._forget()

    def hold(self, servers: range) -> None:
        """Note whose state is current here. Across ranks, the weights are with server 0."""
        self.holds, self.whole = servers, len(servers) == self.s

    def require_whole(self) -> None:
        if not self.whole:
            raise RuntimeError(
                "This learner holds one rank's part of a distributed state. Step it through "
                "`Distributed`, or call that wrapper's `sync()` on every rank first."
            )

    def move(self, device: torch.device) -> None:
        blank, self.device = self.device.type == "meta", device
        if blank:
            self.reset(self.seed)
        else:
            self.restore(self.state, self.seed, self.day, self.holds)

    def compile(self, options: dict[str, Any]) -> None:
        self._compile_options = options
        self._forget()

    def _forget(self) -> None:
        """Drop all that is derived from the state and the settings."""
        on_cpu = self.device.type == "cpu" and self.dtype == torch.float64
        self.kernels = self._kernels and on_cpu and self._compile_options is None
        self.fuses = self.kernels and self.protocol.estimator.fused
        self._lane: fused.FusedLane | None = None
        self._compiled: Callable[..., tuple[State, Tensor, Tensor]] | None = None
        self._drawn: dict[range, tuple[range, Luck]] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Copies, because multiprocessing would share the tensors that the kernels write to.
        fresh = {"state": self.state.map(torch.clone), "_lane": None, "_compiled": None}
        return self.__dict__ | fresh | {"_drawn": {}}

    def step(self, costs: Any, present: Any) -> Tensor:
        """Play one day. Returns the picks, in `pick_shape`."""
        if self.fuses and self.whole and present is None and self.day < self.watch.wake:
            day = inputs.as_plain_day(costs, self._day_shape)
            if day is not None:
                played = self._fuse(day, None).played
                return torch.from_numpy(played.reshape(self.pick_shape).copy())
        self.require_whole()
        return self._step(costs, present).view(self.pick_shape)

    def _step(self, costs: Any, present: Any) -> Tensor:
        mask = inputs.as_present(present, self.s, self.device)
        if callable(costs):
            return self.conclude(self.hear(costs, mask, range(self.s)))
        block = inputs.as_costs(costs, self.n, self.s, days=False)[None]
        if self._choose_lane(block, mask, None):
            lane = self._fuse(widen(block).contiguous().numpy(), None)
            return torch.from_numpy(lane.played.copy())
        if self._compile_options is not None:
            return self._play_compiled(block, mask)[0]
        return self._play(block, mask, self.luck(range(self.s)))[0][0]

    def run(self, costs: Any, present: Any, words: bool = False) -> tuple[Tensor, Tensor | None]:
        """Play many days. Returns the picks and, if asked, each day's words: `[days, replicas]`."""
        self.require_whole()
        costs = inputs.as_costs(costs, self.n, self.s, days=True)
        mask = inputs.as_present(present, self.s, self.device, len(costs))
        picks = self.state.tally.new_empty(len(costs), self.protocol.replicas)
        traffic = torch.empty_like(picks) if words else None
        if not len(costs):
            return picks, traffic
        fuse = self._choose_lane(costs, mask, 0)
        span = self._span(costs, fuse)
        before = self.state.map(torch.clone) if self.kernels else self.state, self.day
        try:
            for start in range(0, len(costs), span):
                days = slice(start, start + span)
                block = costs[days]
                if fuse:
                    lane = self._fuse(widen(block).contiguous().numpy(), start)
                    played, sent = torch.from_numpy(lane.played), torch.from_numpy(lane.sent)
                else:
                    servers = range(self.s)
                    luck = self.luck(servers) if span == 1 else self._draw(len(block), servers)
                    played, sent = self._play(block, None if mask is None else mask[days], luck)
                picks[days] = played
                if traffic is not None:
                    traffic[days] = sent.sum(-1)
        except BaseException:
            self.state, self.day = before
            raise
        return picks, traffic

    def _choose_lane(self, costs: Tensor, mask: Tensor | None, first_day: int | None) -> bool:
        """Whether the fused lane takes these costs. It checks them as it goes; else this does."""
        fuse = self.fuses and mask is None and costs.is_cpu
        if fuse and not inputs.fits_kernels(costs):
            # They need a copy, which is not worth making for a small sample of a large day.
            fuse = self.n * self.s <= max(1 << 16, 16 * self.protocol.estimator.b_e * self.s)
        if self.validate:
            self._inspect(costs, mask, checked=fuse, first_day=first_day)
        return fuse

    def _inspect(
        self,
        costs: Tensor,
        mask: Tensor | None,
        checked: bool = False,
        first_day: int | None = None,
        first_server: int = 0,
    ) -> None:
        """Check the costs, and show some to the scale watch."""
        due = self.day + len(costs) > self.watch.wake and first_server == 0
        cells = self.watch.sample(costs, mask) if due else None
        if not checked:
            cells = inputs.check(
                costs,
                mask,
                cells,
                kernels=self.kernels,
                first_day=first_day,
                first_server=first_server,
            )
        if cells is not None:
            self.watch.observe(cells, self.day, len(costs))

    def _span(self, costs: Tensor, fuse: bool) -> int:
        """The days in a block of `run`."""
        protocol = self.protocol
        if not fuse and isinstance(protocol.estimator, Bandit):
            return 1
        cells = protocol.replicas * protocol.lanes * self.n if fuse else protocol.cells
        if (fuse and not inputs.fits_kernels(costs)) or costs.device != self.device:
            cells = max(cells, self.n * self.s)
        return self._days_within(cells)

    def _days_within(self, cells: int) -> int:
        budget = _CPU_BLOCK_CELLS if self.device.type == "cpu" else _DEVICE_BLOCK_CELLS
        return max(1, min(_BLOCK_DAYS, budget // cells))

    def _fuse(self, costs: np.ndarray, first_day: int | None) -> fused.FusedLane:
        """Play on the fused lane, which holds the results until it plays again."""
        lane, days = self._lane, len(costs)
        if lane is None or lane.state is not self.state or lane.days != days:
            lane = self._lane = fused.FusedLane(self.protocol, self.state, days, self.validate)
        if not lane.play(costs, self.day):
            inputs.refuse(torch.from_numpy(costs), None, first_day)
        self.day += days
        return lane

    def _draw(self, days: int, servers: range) -> Luck:
        numbers = torch.arange(self.day, self.day + days + 1, device=self.device)
        columns = torch.arange(servers.start, servers.stop, device=self.device)
        return self.protocol.draw(self.state, numbers, columns)

    def luck(self, servers: range) -> Luck:
        """Today's draws for `servers`, out of a block of days that is drawn at once."""
        drawn = self._drawn.get(servers)
        if drawn is None or self.day not in drawn[0]:
            days = min(128, self._days_within(self.protocol.draws))
            drawn = self._drawn[servers] = (
                range(self.day, self.day + days),
                self._draw(days, servers),
            )
        return drawn[1].day(self.day - drawn[0].start)

    def _weigh(self) -> Weigh | None:
        return (
            functools.partial(fused.weigh, self.state.streams, self.day) if self.kernels else None
        )

    def _play(self, costs: Tensor, mask: Tensor | None, luck: Luck) -> tuple[Tensor, Tensor]:
        costs = inputs.to_device(costs, self.device)
        outcome = self.protocol.play(self.state, costs, mask, luck, self.day, self._weigh())
        self.state, self.day = outcome[0], self.day + len(costs)
        return outcome[1:]

    def _play_compiled(self, costs: Tensor, mask: Tensor | None) -> Tensor:
        if self._compiled is None:
            # Dynamo caps the graphs of one code object, so each learner gets its own.
            play = Protocol.play
            day = types.FunctionType(play.__code__.replace(), play.__globals__)
            options = {"fullgraph": True, "dynamic": False, **(self._compile_options or {})}
            self._compiled = torch.compile(day, **options)
        # The draws stay outside the graph: their hash overflows, which Inductor's C++ must not.
        today = inputs.to_device(costs, self.device), mask, self.luck(range(self.s))
        self.state, played, _ = self._compiled(self.protocol, self.state, *today, None, None)
        self.day += 1
        return played

    def open(self, mask: Tensor | None, servers: range) -> tuple[Round, list[Plan]]:
        """Today's round for `servers`, and their plan for each of the protocol's stages."""
        protocol, state = self.protocol, self.state
        round = protocol.open(state, self.luck(servers), mask)
        asks = [protocol.query_plan(round, state.weights.pick[None])] if protocol.query else []
        return round, [round.plan, *asks]

    def hear(self, costs: Any, mask: Tensor | None, servers: range) -> Hearing:
        """Half a step: the reports of `servers`, which hold `costs`. It changes no state."""
        round, plans = self.open(mask, servers)
        if callable(costs):
            cells, fetched = lazy.fetch(costs, plans, self.n, servers, self.device, self.validate)
            if self.day >= self.watch.wake and servers.start == 0:
                self.watch.observe(fetched.cpu(), self.day, 1)
        else:
            block = inputs.as_costs(costs, self.n, len(servers), days=False)[None]
            if self.validate and servers:
                self._inspect(block, mask, first_server=servers.start)
            block = inputs.to_device(block, self.device)
            cells = [read(block, plan.experts) for plan in plans]
        return self._report(round, plans, cells, servers)

    def silence(self) -> Hearing:
        """What all the servers say on a silent day, whatever their costs."""
        round, plans = self.open(None, range(self.s))
        zeros = torch.zeros((), dtype=self.dtype, device=self.device).expand(1, self.n, self.s)
        return self._report(round, plans, [read(zeros, p.experts) for p in plans], range(self.s))

    def _report(
        self, round: Round, plans: list[Plan], cells: list[Tensor], servers: range
    ) -> Hearing:
        protocol, state = self.protocol, self.state
        held = (
            None if state.residuals is None else state.residuals[..., servers.start : servers.stop]
        )
        reports, residuals = protocol.report(held, cells[0], round, self.day)
        answers = [protocol.query.report(cells[1], plans[1])] if protocol.query else []
        return Hearing(round, [reports, *answers], residuals)

    def conclude(self, hearing: Hearing) -> Tensor:
        """The second half: learn from the reports of all the servers. Returns the picks."""
        round, reports, residuals = hearing
        state = self.state._replace(residuals=residuals)
        outcome = self.protocol.learn(state, round, reports[0], lambda _: reports[1], self._weigh())
        self.state, self.day = outcome[0], self.day + 1
        return outcome[1][0]
