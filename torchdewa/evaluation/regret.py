"""Measure a learner's regret from outside, with the true costs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from .. import inputs
from ..aggregation import aggregate_present, exponent
from ..devices import is_mps, widen
from ..inputs import ArrayLike
from ..learners.base import Learner, require_learner
from ..readers.files import FilePath
from .board import Board


def true_costs(costs: Tensor, present: Tensor | None, p: float) -> Tensor:
    """Each expert's cost over the present servers: `[days, n]`, in float64 on the CPU."""
    costs = widen(costs.cpu() if is_mps(costs.device) else costs)
    mask = None if present is None else present[:, None].to(costs.device)
    return aggregate_present(costs, mask, p, torch.float64).cpu()


class RegretMeter:
    """Keeps score of a learner, day by day, and can log to TensorBoard.

        with RegretMeter(learner, log_dir="runs/dewa") as meter:
            for costs in days:
                meter.update(costs, learner.step(costs))

    Args:
        log_dir: The folder of this learner's TensorBoard run.
        names: The experts' names, for the log.

    Attributes:
        day: The days seen.
        totals: Each expert's true total cost: `[n]`.
    """

    def __init__(
        self,
        learner: Learner,
        *,
        log_dir: FilePath | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        require_learner(learner)
        if names is not None and len(names) != learner.n:
            raise ValueError(f"`names` must name all {learner.n} experts, but has {len(names)}.")
        self.learner, self.day = learner, 0
        self.totals = torch.zeros(learner.n, dtype=torch.float64, device="cpu")
        self._paid = self.totals.new_zeros(learner.runs or 1)
        self._polls = 0
        self._board = None if log_dir is None else Board(log_dir, learner, names)

    def update(
        self, costs: ArrayLike, played: ArrayLike | int, *, present: ArrayLike | None = None
    ) -> None:
        """Take what `step` or `run` was given, and what it returned."""
        learner, costs = self.learner, inputs.as_tensor(costs)
        many = costs.ndim == 3
        costs = inputs.as_costs(costs, learner.n, learner.s, days=many)
        costs = costs if many else costs[None]
        mask = inputs.as_present(present, learner.s, costs.device, len(costs) if many else None)
        picks = inputs.as_tensor(played, "`played`").cpu()
        shape = [len(costs)] * many + [learner.runs] * (learner.runs is not None)
        in_range = ((picks >= 0) & (picks < learner.n)).all()
        if picks.is_floating_point() or list(picks.shape) != shape or not in_range:
            raise ValueError(
                f"`played` must hold experts from 0 to {learner.n - 1}, in the shape {shape}: "
                "pass what `step` or `run` returned."
            )
        if len(costs):
            inputs.check(costs, mask, learner._engine.estimator.signed, 0 if many else None)
            true = true_costs(costs, mask, exponent(learner.aggregation))
            self._add(true, picks.long().reshape(len(costs), -1), mask)

    def _add(self, true: Tensor, picks: Tensor, present: Tensor | None) -> Tensor:
        """Take true costs, `[days, n]`. Returns each day's total regret: `[days, replicas]`."""
        true = true ** getattr(self.learner, "power", 1)
        totals = self.totals + true.cumsum(0)
        paid = self._paid + true.gather(1, picks).cumsum(0)
        self.totals, self._paid, self.day = totals[-1], paid[-1], self.day + len(true)
        self._polls += len(true) * self.learner.s if present is None else int(present.sum())
        if self._board is not None and self.day >= self._board.due:
            self._log()
        return paid - totals.amin(1, keepdim=True)

    @property
    def total_regret(self) -> float | Tensor:
        """What the picks cost beyond the best expert in hindsight. `[runs]` with `runs`."""
        regret = self._paid - self.totals.min()
        return float(regret) if self.learner.runs is None else regret

    @property
    def regret(self) -> float | Tensor:
        """The average regret: `total_regret` for each day."""
        return self.total_regret / max(self.day, 1)

    @property
    def best_expert(self) -> int:
        """The best expert in hindsight."""
        return int(self.totals.argmin())

    @property
    def ewa_words(self) -> int:
        """What EWA would have sent on these days."""
        return self._polls * (self.learner.n + 1)

    def _log(self) -> None:
        assert self._board is not None
        self._board.write(self.day, self.regret, self.ewa_words)

    def close(self) -> None:
        """Log the last day, and finish writing."""
        if self._board is not None:
            if self.day > self._board.written:
                self._log()
            self._board.close()
            self._board = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.close()
