"""The CPU's back end: fused kernels where an estimator has one, and the weights in a kernel."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import inputs
from ...core.protocol import Protocol, Weigh
from ...core.question import Answers, Question
from ...core.state import State
from ...devices import FLOATS, widen
from ...estimators.base import Reports
from ...weights import Hedge, Weights
from ..torch_ops import TorchOps
from .block import Block, bind_weights
from .check import check
from .hedge import hedge
from .protocols import BLOCKS
from .threads import bind

_BOOL = (np.dtype(np.bool_),)
# Answers are laid out as a whole day for the kernels, which read only those cells, up to this size.
_MOST_LAID_OUT = 1 << 24


class CpuKernels(TorchOps):
    def __init__(
        self, protocol: Protocol, state: State, day: int, pick_shape: tuple[int, ...]
    ) -> None:
        super().__init__(protocol, state, day, pick_shape)
        self._kind = BLOCKS.get(self.estimator.kernel)
        self.name = "fused" if self._kind else "torch"
        self._shape = self.estimator.n, self.estimator.s
        self._opens = self.estimator.opening_days if self._kind else np.inf
        self._picks = state.weights.pick.numpy()[:, 0].reshape(pick_shape)
        self._blocks: dict[int, Block] = {}  # By their days. A run has two lengths at most.
        self._laid_out: dict[np.dtype, np.ndarray] = {}

    @functools.cached_property
    def _today(self) -> Block:
        assert self._kind is not None
        block = self._kind(self.protocol, self.state, 1)
        self._played = block.played[0].reshape(self.pick_shape)
        return block

    def _block(self, days: int) -> Block:
        assert self._kind is not None
        block = self._blocks.pop(days, None) or self._kind(self.protocol, self.state, days)
        self._blocks = dict([*self._blocks.items()][-1:]) | {days: block}
        return block

    def expert(self) -> Tensor:
        return super().expert() if self.state.meta else torch.from_numpy(self._picks.copy())

    def step(self, costs: Any, present: Any, check: bool) -> Tensor | None:
        day = inputs.as_plain(costs, self._shape, inputs.KERNEL_TYPES)
        if day is None or self.day < self._opens:
            return None
        if present is not None:
            present = inputs.as_plain(present, self._shape[1:], _BOOL)
            if present is None or not (self._today.masks or self._worth_a_copy()):
                return None
        if not self._today.play(day[None], present, self.day, check):
            return None
        self.day += 1
        return torch.from_numpy(self._played.copy())

    def fuses(self, costs: Tensor) -> bool:
        fits = inputs.fits_kernels(costs) or not costs.is_cpu or self._worth_a_copy()
        return fits and self.day >= self._opens

    def approves(self, costs: Tensor, present: Tensor | None) -> bool:
        size, fits = costs.numel(), inputs.fits_kernels(costs)
        return fits and bind(check, size, size, self.estimator.signed)(costs.numpy())

    def span(self, costs: Tensor) -> int:
        if not self.fuses(costs):
            return super().span(costs)
        cells = self.protocol.replicas * self.protocol.lanes * self.estimator.n
        return self._days_within(max(cells, costs[0].numel() * (not inputs.fits_kernels(costs))))

    def play(
        self, costs: Tensor, present: Tensor | None, check: bool
    ) -> tuple[Tensor, Tensor] | None:
        if not (check or self.fuses(costs)):
            return super().play(costs, present, check)
        block = self._today if len(costs) == 1 else self._block(len(costs))
        mask = None if present is None else present.numpy()
        if not block.play(widen(costs).contiguous().numpy(), mask, self.day, check):
            return None
        self.day += len(costs)
        return torch.from_numpy(block.played), torch.from_numpy(block.sent)

    def ask(self, present: Tensor | None, servers: range) -> Question:
        experts = self._today.ask(self.day) if self._is_simple() else None
        if experts is None:
            return super().ask(present, servers)
        experts = np.sort(experts.T[servers.start : servers.stop])
        asked = experts >= 0 if present is None else (experts >= 0) & present.numpy().T
        n = self._shape[0]
        cells = (experts + np.arange(servers.start * n, servers.stop * n, n)[:, None])[asked]
        counts = zip(servers, asked.sum(1).tolist(), strict=True)
        return Question(torch.from_numpy(cells), {j: count for j, count in counts if count})

    def tell(self, answers: Any, present: Tensor | None) -> Tensor:
        n, s = self._shape
        if isinstance(answers, Tensor) or self.day < self._opens or n * s > _MOST_LAID_OUT:
            return super().tell(answers, present)
        costs = answers.costs.numpy()
        if (day := self._laid_out.get(costs.dtype)) is None:
            day = self._laid_out[costs.dtype] = np.zeros((1, n, s), costs.dtype)
        day[0].T.flat[answers.cells.numpy()] = costs
        self._today.play(day, None if present is None else present.numpy(), self.day, False)
        self.day += 1
        return torch.from_numpy(self._played)

    def report(
        self, source: Tensor | Answers, present: Tensor | None, servers: range, holds: range
    ) -> list[Reports]:
        plain = present is None and self._is_simple()
        if plain and isinstance(source, Tensor) and source.is_cpu and source.dtype in FLOATS:
            values = self._today.report(source.numpy()[0], servers, self.day)
            if values is not None:
                return [Reports(torch.from_numpy(values), torch.from_numpy(values > 0))]
        return super().report(source, present, servers, holds)

    def learn(self, reports: list[Reports] | None, present: Tensor | None) -> None:
        plain = present is None and self._is_simple()
        if reports and plain and self._today.learn(reports[0].values.numpy(), self.day):
            self.day += 1
        else:
            super().learn(reports, present)

    def _is_simple(self) -> bool:
        """Whether today is one learner's talking day, with a kernel and no query."""
        alone = self.protocol.replicas == self.estimator.every == 1 and not self.protocol.query
        return alone and self.day >= self._opens

    def _worth_a_copy(self) -> bool:
        """A copy of a large day would cost more than reading a small sample of it with torch."""
        estimator = self.estimator
        return estimator.n * estimator.s <= max(1 << 16, 16 * estimator.b_e * estimator.s)

    def _weigh(self) -> Weigh | None:
        def weigh(
            rule: Hedge, old: Weights, losses: Tensor, purpose: int
        ) -> tuple[Weights, Tensor]:
            # An estimator that responds may compare the old weights with the new.
            new = Weights(*map(torch.clone, old)) if self.estimator.announced else old
            played = np.empty(losses.shape[:3], np.int64)
            update = bind_weights(hedge, rule, new, self.state.streams[purpose], played)
            update(
                losses.clamp(min=-torch.finfo(losses.dtype).max / 4).contiguous().numpy(), self.day
            )
            return new, torch.from_numpy(played)

        return weigh
