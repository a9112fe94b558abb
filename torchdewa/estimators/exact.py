"""EWA and Exp3: exact costs, which every server reports."""

from typing import Any

import torch
from torch import Tensor

from ..primitives.accountant import VALUE, tally
from ..primitives.aggregation import Aggregation, aggregate, exponent, name_of
from ..primitives.weights import Weights
from ..support.tuples import replace
from .base import Estimate, Estimator, Plan, Reports, count


class Exact(Estimator):
    """Every server reports every cost."""

    kernel = "exact"

    def __init__(self, n: int, s: int, aggregation: Aggregation = "sum") -> None:
        super().__init__(n, s, n, exponent(aggregation))

    def settings(self) -> dict[str, Any]:
        return {"n": self.n, "s": self.s, "aggregation": name_of(self.p)}

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> Estimate:
        return Estimate(aggregate(reports.values, self.p, dtype), tally(VALUE, count(reports.sent)))


class Bandit(Exact):
    """Every server reports the cost of the day's pick, and only that.

    The coordinator divides it by the pick's probability, which makes it unbiased for every expert.
    """

    kernel = "bandit"
    sequential = True

    def __init__(self, n: int, s: int, aggregation: Aggregation = "sum") -> None:
        super().__init__(n, s, aggregation)
        self.b_e = 1

    def plan(self, drawn: Plan, present: Tensor | None, weights: Weights, servers: range) -> Plan:
        pick = weights.pick[..., None]
        # Rounded to float32, so that back ends which differ in the last bit of a probability do
        # not drift apart: these estimates feed on the probabilities.
        chance = weights.probs().gather(-1, pick).float()
        return replace(drawn, experts=pick[None, ..., None], factors=chance, asked=drawn.active)

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> Estimate:
        assert plan.factors is not None
        cost, sent, _ = super().combine(reports, plan, dtype)
        return Estimate(self._place(cost / plan.factors, plan.experts), sent)
