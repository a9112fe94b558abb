"""Launch the kernels for a step or a block of days. Only `validate=True` waits for the device."""

import contextlib
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from ...engine.checks import Validate, take_bad_day
from ...engine.clock import Clock
from ...engine.protocol import Protocol
from ...engine.state import State
from ...engine.torch_ops import Check, TorchOps
from ...primitives import random
from ...primitives.accountant import POLL
from ...primitives.devices import FLOATS, widen
from ...protocols.dewa_t import LARGEST
from . import self_check
from .common import SERVERS
from .memory import Memory
from .plan import Group, plan_for

_TYPES = (*FLOATS, torch.float16, torch.bfloat16)
_BLOCK_BYTES = 1 << 26  # Of work, or of costs that have to be copied.
_BLOCK_DAYS = 4096
# The weights take one launch, or five, for each day. From this many, a `cumsum` takes fewer steps.
SUMMED_LAUNCHES = 128
_AS_IT_IS = contextlib.nullcontext()


class KernelClock(Clock):
    """Kernels always read the day from the device, where they move it on themselves."""

    def __init__(self, day: int, by_run: Tensor) -> None:
        super().__init__(day, by_run)
        self.set(day)

    def read(self) -> int:
        return int(self._ticks[0]) if self.is_captured else self._day

    def today(self) -> int | Tensor:
        return self._ticks[0].clone() if self.is_capturing() else self.read()

    def set(self, day: int | Tensor) -> None:
        self._ticks.fill_(day)
        self._day = day if isinstance(day, int) else self._day

    def advance(self, days: int) -> None:
        self._ticks.add_(days)
        self.follow(days)

    def follow(self, days: int) -> None:
        """Take note of days that the kernels have counted."""
        self._day += days


class TritonKernels(TorchOps):
    """Plays costs on the kernels, unless those fail to compile or fail the self-check."""

    name = "triton"
    clock: KernelClock

    def __init__(
        self,
        protocol: Protocol,
        state: State,
        day: int,
        pick_shape: tuple[int, ...],
        validate: Validate,
        checks_itself: bool = True,
    ) -> None:
        self._memory = Memory(protocol, state, validate)
        super().__init__(protocol, self._memory.state, day, pick_shape, validate)
        self.clock = KernelClock(day, self._memory["clock"])
        self._checks_itself = checks_itself
        self._plans: dict[Hashable, list[Group] | None] = {}
        self._shapes: list[tuple[int, ...]] = [self._day_shape, (*pick_shape, *self._day_shape)]
        self._is_settled = True

    def settled(self) -> State:
        if "residuals" in self.state.memory and (self.clock.is_captured or not self._is_settled):
            ratios = self._memory["ratios"]
            self.state.memory["residuals"].mul_(ratios[..., None]).clamp_(-LARGEST, LARGEST)
            ratios.fill_(1)
        self._is_settled = True
        return self.state

    def restart(self, state: State, day: int) -> bool:
        if state.with_awake(None).layout() != self.state.with_awake(None).layout():
            return False
        self._rewind(state, day)
        self._drawn.clear()
        return True

    def _rewind(self, state: State, day: int | Tensor) -> None:
        self._memory.take_over(state)
        self._take(self._memory.state)
        self.clock.set(day)

    def step(self, costs: Any, present: Any) -> Tensor | None:
        is_plain = type(costs) is Tensor and costs.layout == torch.strided
        if not (is_plain and costs.shape in self._shapes and costs.device == self.device):
            return None
        if present is not None:
            if not (
                self._fits(present, self._day_shape[1:], (torch.bool,)) and present.is_contiguous()
            ):
                return None
        # Only what has been played before takes this way, and it has the same key.
        plan = self._plans.get(
            (costs.dtype, costs.stride(), costs.data_ptr() % 16, present is None)
        )
        if plan is None or (self.clock.is_capturing() and self.validate is True):
            return None
        played = self.state.tally.new_empty(self.pick_shape)

        def check() -> None:
            self.domain.check(costs.detach()[None], None if present is None else present[None])

        self._launch(plan, costs, present, played, 1, check if self.validate is True else None)
        return played

    def _screens(self, costs: Tensor) -> bool:
        return len(costs) == 1

    def _span(self, costs: Tensor) -> int:
        size = self._memory.work_layout.size
        if costs.device != self.device or _needs_a_copy(costs):
            size = max(size, costs[0].numel() * torch.float64.itemsize)
        return max(1, min(_BLOCK_DAYS, _BLOCK_BYTES // size))

    def _take_block(
        self, costs: Tensor, present: Tensor | None, check: Check | None
    ) -> tuple[Tensor, Tensor]:
        costs = costs.to(self.device)
        if _needs_a_copy(costs):
            costs = (costs if costs.dtype in _TYPES else widen(costs)).contiguous()
        present = None if present is None else present.contiguous()
        plan = self._plan(costs, present)
        self.name = TorchOps.name if plan is None else TritonKernels.name
        if plan is None:
            return self._on_torch_ops(costs, present, check)
        days = len(costs)
        if days > len(self._memory.work):
            self._refuse_a_first_capture()
            self._memory.make_room(days, self.clock.is_captured)
        played = self.state.tally.new_empty(days, self.protocol.replicas)
        is_capturing = self.clock.is_capturing()
        if self._sums_days(plan, days) and not is_capturing:  # A replay may meet sleepers.
            self._launch(plan[:1], costs, present, played, days, None)
            return self._weigh_at_once(days)
        self._launch(plan, costs, present, played, days, check)
        return played, self._memory.of_days("tallies", days)

    def _on_torch_ops(
        self, costs: Tensor, present: Tensor | None, check: Check | None
    ) -> tuple[Tensor, Tensor]:
        if check:
            check()
        span = super()._span(costs)
        parts = []
        for days in (slice(start, start + span) for start in range(0, len(costs), span)):
            here = None if present is None else present[days]
            parts.append(super()._take_block(costs[days], here, None))
        picks, tallies = map(torch.cat, zip(*parts, strict=True))
        return picks, tallies

    def _plan(self, costs: Tensor, present: Tensor | None) -> list[Group] | None:
        """The compiled launches for such costs, or None if they cannot be trusted."""
        strides = costs.stride()[1:] if len(costs) == 1 else ("days", *costs.stride())
        key = costs.dtype, strides, costs.data_ptr() % 16, present is None
        if key not in self._plans:
            self._refuse_a_first_capture()
            plan = plan_for(self.protocol, self._memory, self.validate, costs, present is not None)
            try:
                with self._on_the_device():
                    tensors = self._tensors(costs, present, self.state.tally)
                    for launch in (launch for group in plan for launch in group.launches):
                        launch.compile(tensors)
                    trusted = not self._checks_itself or self_check.passes(self, costs, present)
            except torch.OutOfMemoryError:
                return None  # It may pass, so this is no verdict.
            except Exception as error:
                self_check.warn_of_fallback(self.device, error)
                trusted = False
            self._plans[key] = plan if trusted else None
        return self._plans[key]

    def _refuse_a_first_capture(self) -> None:
        if self.clock.is_capturing():
            raise RuntimeError(
                "The kernels compile and check themselves at their first use, which a CUDA graph "
                "cannot capture. Make the same call on the same tensors once before the capture."
            )

    def _on_the_device(self) -> contextlib.AbstractContextManager[Any]:
        """Triton launches on the current device."""
        if self.device.type != "cuda" or self.device.index == torch.cuda.current_device():
            return _AS_IT_IS
        return torch.cuda.device(self.device)

    def _tensors(self, costs: Tensor, present: Tensor | None, played: Tensor) -> tuple[Tensor, ...]:
        memory = self._memory
        return costs, memory.kept if present is None else present, memory.kept, memory.work, played

    def _launch(
        self,
        plan: list[Group],
        costs: Tensor,
        present: Tensor | None,
        played: Tensor,
        days: int,
        check: Check | None,
    ) -> None:
        tensors = self._tensors(costs, present, played)
        with self._on_the_device():
            for launches, one_by_one in plan:
                count = 1 if one_by_one else days
                for first in range(0, days, count):
                    for launch in launches:
                        launch(tensors, first, count, days)
                        if launch.checks and check:
                            self._look_at_suspects(check)
        self._is_settled = False
        self.clock.follow(days)

    def _look_at_suspects(self, check: Check) -> None:
        """No state has changed yet. The check passes if some costs are merely huge."""
        if take_bad_day(self.state.first_bad_day) is not None:
            try:
                check()
            except BaseException:
                self._memory.clear_work()
                raise

    def _sums_days(self, plan: list[Group], days: int) -> bool:
        """At a fixed rate no day waits for the weights, so the totals are a `cumsum`."""
        is_plain = not (
            self.estimator.sequential or self.state.meta or "awake" in self.state.weights
        )
        is_fixed = getattr(self.protocol.rule, "eta", None) is not None
        return (
            is_plain and is_fixed and days > 1 and days * len(plan[-1].launches) >= SUMMED_LAUNCHES
        )

    def _weigh_at_once(self, days: int) -> tuple[Tensor, Tensor]:
        """The rest of these days in torch ops, from what their pass over the cells has left."""
        estimator: Any = self.estimator
        state = self.state
        sums, sent, bad = (self._memory.of_days(k, days) for k in ("weights_sums", "sent", "bad"))
        clock = self._memory["clock"]
        tomorrows = clock[0] + torch.arange(1, days + 1, device=self.device)
        is_heard = ((sent[..., int(SERVERS)] > 0) & (bad != tomorrows)[:, None])[..., None]
        losses = sums.to(state.dtype()) * getattr(estimator, "_gain", 1)
        losses = losses if estimator.lanes == 1 else estimator._merge(losses)
        losses = (losses * self.protocol.every).where(is_heard[..., None], 0)
        keys = random.bits(state.streams[random.PICK, :, :1], tomorrows[:, None, None])
        uniform = random.uniform(keys, losses.dtype)
        weights, picks = self.protocol.weighing.learn(state.weights, losses, uniform, 0)
        sent[..., POLL] = sent[..., int(SERVERS)] * (not estimator.server_initiated)
        tallies = sent[..., : int(SERVERS)] * is_heard
        state.write(state._replace(weights=weights, tally=state.tally + tallies.sum(0)))
        clock.add_(days)
        sums.zero_()
        sent.zero_()
        return picks[..., 0], tallies


def _needs_a_copy(costs: Tensor) -> bool:
    """Days that are interleaved in memory would be read slowly, and each length compiled anew."""
    is_interleaved = len(costs) > 1 and 0 < costs.stride(0) < max(costs.stride()[1:])
    return is_interleaved or costs.dtype not in _TYPES
