"""EWA and Exp3: exact costs, which every server reports."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..accountant import VALUE, tally
from ..aggregation import Aggregation, aggregate, exponent, name_of
from ..kernels.cpu.jit import Function
from ..kernels.cpu.norm import norm_all
from ..kernels.cpu.threads import bind
from .base import Estimator, Frame, Plan, Reports, count


class Exact(Estimator):
    """Every server reports every cost."""

    fused = True

    def __init__(self, n: int, s: int, aggregation: Aggregation = "sum") -> None:
        super().__init__(n, s, n, exponent(aggregation))

    def settings(self) -> dict[str, Any]:
        return {"n": self.n, "s": self.s, "aggregation": name_of(self.p)}

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return aggregate(reports.values, self.p, dtype), tally(VALUE, count(reports.sent))

    def fuse(self, frame: Frame, out: np.ndarray) -> Function:
        rows = len(out) * self.n
        return bind(norm_all, rows, rows * self.s, frame.talk, self.p, out)


class Bandit(Exact):
    """Every server reports the cost of the day's pick, and only that.

    The learner divides it by the pick's probability, which makes it unbiased for every expert.
    Since it depends on the pick, it cannot be worked out for a block of days at once.
    """

    def __init__(self, n: int, s: int, aggregation: Aggregation = "sum") -> None:
        super().__init__(n, s, aggregation)
        self.b_e = 1

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        cost, sent = super().combine(reports, plan, dtype)
        return self._place(cost, plan.experts), sent
