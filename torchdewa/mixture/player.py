"""Take a method through many days, with targets that may come late."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.cpu.compile_policy import CompilePolicy
from ..rules.base import Tensors
from ..support.progress import bar
from . import inputs
from .inputs import Days
from .layers import PolyLayer
from .losses import Loss, Targets
from .methods import Method

_BLOCK_CELLS = 1 << 19  # Of the predictions, which bounds the memory beyond the input and result.
_TORCH_BLOCK_DAYS = 64  # After each block, the bar moves and a compile may become worth its time.
_COMPILE_POLICY = CompilePolicy(compile_seconds=12.0)


class Played(NamedTuple):
    forecasts: Tensor  # [days, s, ...]
    trace: Tensor  # The weights before each day that was learnt, over the servers: [days, n]
    pending: Days | None


class MixturePlayer:
    def __init__(self, method: Method, loss: Loss, backend: str) -> None:
        self._method = method
        self._loss = loss
        self._eager = backend == "fused"
        is_served = {type(layer) for layer in method.layers} == {PolyLayer}
        self._has_kernel = is_served and loss.name is not None and backend != "torch"

    def forecast(self, state: Tensors, predictions: Tensor) -> Tensor:
        """`[days, s, ...]`, with the same weights on each day. Gradients flow through this."""
        if not len(predictions):
            return inputs.precise(predictions[:, 0])
        method = self._method
        weights = method.weigh(state)
        days = [method.forecast(state, weights, inputs.as_forecasts(day)) for day in predictions]
        return torch.stack(days).view(predictions[:, 0].shape)

    def play(
        self, state: Tensors, days: Days, pending: Days | None, delay: int, progress: bool | None
    ) -> Played:
        """Forecast `days`. The entries of `state` are replaced, and no tensor is written to."""
        late = _joined(pending, days)
        waiting = len(late.targets) - len(days.targets)
        learnt = max(0, len(late.targets) - delay)
        # Day t of `late` is learnt just after the forecast of day `t + shift` of `days`.
        shift = delay - waiting
        forecasts = [self.forecast(state, days.predictions[: max(shift, 0)])]
        traces = [state["history"][:0]]
        start = 0
        with bar(progress, total=learnt, unit=" days", delay=1, leave=False) as shown:
            while start < learnt:
                is_overdue = start + shift < 0  # Such days are learnt before any forecast.
                stop = min(learnt, -shift if is_overdue else start + self._span(days))
                ahead = None
                if not is_overdue and (delay or days.predictions.requires_grad):
                    ahead = days.predictions[start + shift : stop + shift]
                made, trace = self._play_block(state, late.part(start, stop), ahead, learnt - stop)
                if not is_overdue:
                    forecasts.append(made)
                traces.append(trace)
                shown.update(len(trace))
                start += len(trace)
        left = Days(*(part.detach().clone() for part in late.part(learnt)))
        return Played(torch.cat(forecasts), torch.cat(traces), left if len(left.targets) else None)

    def _span(self, days: Days) -> int:
        return max(1, _BLOCK_CELLS // math.prod(days.predictions.shape[1:]))

    def _play_block(
        self, state: Tensors, days: Days, ahead: Tensor | None, later: int
    ) -> tuple[Tensor, Tensor]:
        """Learn the first of these days, or more. Before each, forecast its day of `ahead`."""
        predictions = days.predictions
        fits = predictions.is_cpu and math.prod(predictions.shape[3:]) == 1
        if self._has_kernel and fits and not (ahead is not None and ahead.requires_grad):

            def on_the_kernel() -> tuple[Tensor, Tensor]:
                from .kernel import play

                return play(self._method, self._loss, state, days, ahead)

            played = _COMPILE_POLICY.attempt("days", on_the_kernel, self._eager)
            if played is not None:
                state["day_count"] = state["day_count"] + len(predictions)
                return played
            count = min(len(predictions), _TORCH_BLOCK_DAYS)
            with _COMPILE_POLICY.timing((later + len(predictions)) / count - 1):
                return self._on_torch_ops(state, days, ahead)
        return self._on_torch_ops(state, days, ahead)

    def _on_torch_ops(
        self, state: Tensors, days: Days, ahead: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        forecasts = []
        trace = []
        shape = days.predictions.shape[2:]
        loss = self._loss.suited_to(days.predictions)
        first = int(state["day_count"])
        block = zip(*days.part(0, _TORCH_BLOCK_DAYS), strict=True)
        for t, (predictions, targets) in enumerate(block):
            weights = self._method.weigh(state)
            trace.append(self._method.by_expert(weights).mean(0))
            # A loss of the user's may want whole numbers as its classes.
            is_real = targets.is_floating_point() or self._loss.name is not None
            known = Targets(inputs.precise(targets) if is_real else targets, shape)
            given = inputs.as_forecasts(predictions.detach()), known, loss, first + t
            changed, blends = self._method.learn(state, weights, *given)
            if ahead is not None:
                blends = self._method.forecast(state, weights, inputs.as_forecasts(ahead[t]))
            forecasts.append(blends.reshape(shape))
            state.update(changed)
        state["day_count"] = state["day_count"] + len(trace)
        return torch.stack(forecasts), torch.stack(trace)


def _joined(pending: Days | None, days: Days) -> Days:
    if pending is None:
        return days
    for earlier, later in zip(pending, days, strict=True):
        if earlier.shape[1:] != later.shape[1:]:
            raise ValueError(
                f"Days of the shape {list(earlier.shape[1:])} still wait from the last `run`, "
                f"so these cannot have the shape {list(later.shape[1:])}."
            )
    pairs = zip(pending, days, strict=True)
    return Days(*(torch.cat([old.to(new.device), new.detach()]) for old, new in pairs))
