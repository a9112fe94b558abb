"""The CPU's back end: fused kernels where an estimator has one, and the weights in a kernel."""

import copy
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...engine import inputs
from ...engine.checks import Validate
from ...engine.day import Day
from ...engine.estimator import Reports
from ...engine.protocol import Protocol, Weigh
from ...engine.question import Answers, DayQuestion
from ...engine.state import State
from ...engine.torch_ops import Check, TorchOps
from ...engine.weights import HedgeWeighing, Weighing
from ...primitives.devices import FLOATS, widen
from ...protocols import UniformMax, UniformSum
from ...rules.base import Tensors
from ...rules.totals import bounded
from ...support.settings import is_exactly
from .block import KernelBlock, bind_weights
from .check import check
from .compile_policy import policy_for
from .hedge import hedge
from .jit import Function
from .protocols import BLOCKS
from .threads import bind, specialized

_WEIGHTS_COMPILE_SECONDS = 8.0  # Their kernel compiles in less, but saves only a part of the day.
_BOOL = (np.dtype(np.bool_),)
# Answers are laid out as a whole day for the kernels, which read only those cells, up to this size.
_MOST_LAID_OUT = 1 << 24
_ALWAYS_COPIED = 1 << 16  # A day of this many cells is copied faster than torch's ops can start.
_COPY_SPEEDUP = 16  # About this many cells are copied in the time of one scattered read.
_CALLS_IN_A_TORCH_DAY = (
    64  # About this many calls of the kernels take as long as a day of torch ops.
)


class CpuKernels(TorchOps):
    """Plays days on the Numba kernels.

    Unless it is `eager`, it plays on the torch ops while a compile would not yet pay.
    """

    def __init__(
        self,
        protocol: Protocol,
        state: State,
        day: int,
        pick_shape: tuple[int, ...],
        validate: Validate,
        eager: bool,
    ) -> None:
        super().__init__(protocol, state, day, pick_shape, validate)
        kind = type(self.estimator)
        is_built_in = is_exactly(self.estimator, kind) and kind in (*BLOCKS, UniformSum, UniformMax)
        block = BLOCKS.get(kind) if is_built_in else None
        self._first_kernel_day = block.first_day(self.estimator) if block else math.inf
        self._kind = block if self._first_kernel_day < math.inf else None
        # Any other estimator may look at the old weights, or raise, after the new ones are made.
        self._weighs_in_place = is_built_in and not self.estimator.shared
        self._slots = math.ceil(getattr(self.estimator, "b_e", self.estimator.n)) if block else 0
        self.name = "fused" if self._kind else "torch"
        self._picks = state.weights["pick"].numpy()[:, 0].reshape(pick_shape)
        self._blocks: dict[int, KernelBlock] = {}  # By their days. A run has two lengths at most.
        self._laid_out: dict[np.dtype, np.ndarray] = {}
        compile_seconds = self._kind.compile_seconds if self._kind else _WEIGHTS_COMPILE_SECONDS
        self._eager = eager
        self._days_asked = 1
        self._policy = policy_for((repr(self._kind), not state.meta), compile_seconds)
        self._hedge: Function | None = None
        self._ready: set[Hashable] = set()  # What is loaded. A dtype stands for a day's kernels.

    @staticmethod
    def supports(protocol: Protocol, state: State) -> bool:
        """Any estimator will do, since its weights at least have a kernel."""
        is_hedge = isinstance(protocol.weighing, HedgeWeighing) and state.treats_all_alike()
        return is_hedge and state.tally.is_cpu and state.dtype() == torch.float64

    def _attempt(self, need: Hashable, job: Callable[[], Any]) -> Any:
        return self._policy.attempt((need, self._slots == self.estimator.n), job, self._eager)

    def _loads(self, need: Hashable, load: Callable[[], Any]) -> bool:
        if need not in self._ready and self._attempt(need, load):
            self._ready.add(need)
        return need in self._ready

    def _has_kernels(self, dtype: np.dtype) -> bool:
        """Whether today can be played by the kernels. Once it can, every later day can."""
        if self.day < self._first_kernel_day:
            return False
        loaded = self._loads(dtype, lambda: self._one_day.prepare(dtype))
        self.name = "fused" if loaded else "torch"
        return loaded

    @functools.cached_property
    def _one_day(self) -> KernelBlock:
        assert self._kind is not None
        block = self._kind(self.protocol, self.state, 1)
        self._played = block.played[0].reshape(self.pick_shape)
        return block

    def _block(self, days: int) -> KernelBlock:
        assert self._kind is not None
        block = self._blocks.pop(days, None) or self._kind(self.protocol, self.state, days)
        self._blocks[days] = block
        if len(self._blocks) > 2:
            del self._blocks[next(iter(self._blocks))]  # The one that was used longest ago.
        return block

    def expert(self) -> Tensor:
        return super().expert() if self.state.meta else torch.from_numpy(self._picks.copy())

    def step(self, costs: Any, present: Any) -> Tensor | None:
        day = inputs.as_plain(costs, self._day_shape, inputs.KERNEL_TYPES)
        if day is None or not (day.dtype in self._ready or self._has_kernels(day.dtype)):
            return None
        if present is not None:
            present = inputs.as_plain(present, self._day_shape[1:], _BOOL)
            if present is None or not (self._one_day.masks or self._worth_a_copy()):
                return None
        if not self._one_day.play(
            day[None], present, self.clock.read(), self.validate is not False
        ):
            return None
        self.clock.advance(1)
        return torch.from_numpy(self._played.copy())

    def _screens(self, costs: Tensor) -> bool:
        fits = inputs.fits_kernels(costs) or not costs.is_cpu or self._worth_a_copy()
        return fits and costs.ndim == 3 and self._has_kernels(_widened(costs))

    def approves(self, costs: Tensor) -> bool:
        if not inputs.fits_kernels(costs):
            return False
        cells = costs.flatten(0, 1).numpy() if costs.ndim == 4 else costs.numpy()
        valid = bind(check, cells.size, cells.size, self.estimator.signed)
        need = "check", cells.dtype, cells.ndim
        return self._loads(need, lambda: specialized(valid, cells)) and valid(cells)

    def _plays_runs_apart(self, costs: Tensor) -> bool:
        """Whether to give each run's own costs to the kernels, one run after another."""
        is_quicker = self.protocol.replicas <= _CALLS_IN_A_TORCH_DAY * len(costs)
        return costs.ndim == 4 and is_quicker and self._screens(costs[:, 0])

    @functools.cached_property
    def _by_run(self) -> "list[CpuKernels]":
        """A back end for each run, on its own part of the state."""
        alone = copy.copy(self.protocol)
        alone.replicas = 1
        like = alone.start(0, torch.float64)
        states = (self.state.of_run(run, like) for run in range(self.protocol.replicas))
        return [CpuKernels(alone, state, 0, (), False, self._eager) for state in states]

    def _span(self, costs: Tensor) -> int:
        if self._plays_runs_apart(costs):
            return self._by_run[0]._span(costs[:, 0])
        if not self._screens(costs):
            self._days_asked = len(costs)
            return super()._span(costs)
        if self._one_day.shares_a_day(self.estimator):
            return 1
        cells = self.protocol.replicas * self.protocol.lanes * self.estimator.n
        if not inputs.fits_kernels(costs):  # They will be copied.
            cells = max(cells, costs[0].numel())
        return self._days_within(cells)

    def _play_block(
        self, costs: Tensor, present: Tensor | None, check: Check | None
    ) -> tuple[Tensor, Tensor]:
        if self._plays_runs_apart(costs):
            parts = []
            for backend, own in zip(self._by_run, costs.unbind(1), strict=True):
                backend.clock.set(self.day)
                parts.append(backend._play_block(own, present, None))
            self.clock.advance(len(costs))
            picks, tallies = (torch.cat(part, 1) for part in zip(*parts, strict=True))
            return picks, tallies
        if not (check or self._screens(costs)):
            days = self._days_asked
            self._days_asked = 1
            with self._policy.timing(max(days / len(costs) - 1, 0)):
                return super()._play_block(costs, present, check)
        block = self._one_day if len(costs) == 1 else self._block(len(costs))
        mask = None if present is None else present.numpy()
        given = widen(costs).contiguous().numpy(), mask, self.day
        if not block.play(*given, check is not None):
            assert check is not None
            check()  # It passes if some costs are merely huge.
            block.play(*given, False)
        self.clock.advance(len(costs))
        return torch.from_numpy(block.played), torch.from_numpy(block.sent)

    @property
    def name_in_halves(self) -> str:
        return self.name  # The weights at least are on a kernel.

    def ask(self, present: Tensor | None, servers: range) -> DayQuestion:
        experts = self._short_cut("ask", lambda: self._one_day.ask(self.day))
        if experts is None:
            with self._policy.timing():
                return super().ask(present, servers)
        experts = np.sort(experts.T[servers.start : servers.stop])
        asked = experts >= 0 if present is None else (experts >= 0) & present.numpy().T
        n = self._day_shape[0]
        cells = (experts + np.arange(servers.start * n, servers.stop * n, n)[:, None])[asked]
        counts = zip(servers, asked.sum(1).tolist(), strict=True)
        return DayQuestion(torch.from_numpy(cells), {j: count for j, count in counts if count})

    def tell(self, answers: Any, present: Tensor | None) -> Tensor:
        n, s = self._day_shape
        costs = None if isinstance(answers, Tensor) else answers.costs.numpy()
        if costs is None or n * s > _MOST_LAID_OUT or not self._has_kernels(costs.dtype):
            with self._policy.timing():
                return super().tell(answers, present)
        day = self._laid_out.get(costs.dtype)
        if day is None:
            day = np.zeros((1, n, s), costs.dtype)
            self._laid_out[costs.dtype] = day
        day[0].T.flat[answers.cells.numpy()] = costs
        self._one_day.play(day, None if present is None else present.numpy(), self.day, False)
        self.clock.advance(1)
        return torch.from_numpy(self._played)

    def report(
        self, source: Tensor | Answers, present: Tensor | None, servers: range, memory: Tensors
    ) -> tuple[list[Reports], Day | None]:
        plain = present is None
        if plain and isinstance(source, Tensor) and source.is_cpu and source.dtype in FLOATS:
            day = source.numpy()[0], servers, self.day
            values = self._short_cut(("report", source.dtype), lambda: self._one_day.report(*day))
            if values is not None:
                return [Reports(torch.from_numpy(values), torch.from_numpy(values > 0))], None
        with self._policy.timing():
            return super().report(source, present, servers, memory)

    def learn(self, reports: list[Reports], present: Tensor | None) -> Tensors:
        def learn() -> bool:
            return self._one_day.learn(reports[0].values.numpy(), self.day)

        if present is None and self._short_cut("learn", learn):
            self.clock.advance(1)
            return {}
        with self._policy.timing():
            return super().learn(reports, present)

    def _short_cut(self, need: Hashable, job: Callable[[], Any]) -> Any:
        """Run a block's short cut. It is for one replica that talks daily, and else gives None."""
        if self.protocol.replicas > 1 or self.protocol.every > 1 or self.state.meta:
            return None
        return self._attempt(need, job) if self.day >= self._first_kernel_day else None

    def _worth_a_copy(self) -> bool:
        """A copy of a large day would cost more than reading a small sample of it with torch."""
        estimator = self.estimator
        sampled = self._slots * estimator.s
        return estimator.n * estimator.s <= max(_ALWAYS_COPIED, _COPY_SPEEDUP * sampled)

    def _weigh(self) -> Weigh | None:
        if self._attempt("weights", self._load_weights) is None:
            return None

        def weigh(
            weighing: Weighing, old: Tensors, losses: Tensor, purpose: int
        ) -> tuple[Tensors, Tensor]:
            new = old if self._weighs_in_place else {k: v.clone() for k, v in old.items()}
            played = np.empty(losses.shape[:3], np.int64)
            update = bind_weights(hedge, weighing.rule, new, self.state.streams[purpose], played)
            update(bounded(losses).contiguous().numpy(), self.day)
            return new, torch.from_numpy(played)

        return weigh

    def _load_weights(self) -> Function:
        if self._hedge is None:
            played = np.empty((1, 1, 1), np.int64)
            streams = self.state.streams[0]
            bound = bind_weights(hedge, self.protocol.rule, self.state.weights, streams, played)
            self._hedge = specialized(bound, np.empty((1, 1, 1, 1)), 0)
        return self._hedge


def _widened(costs: Tensor) -> np.dtype:
    return widen(torch.empty(0, dtype=costs.dtype, device="cpu")).numpy().dtype
