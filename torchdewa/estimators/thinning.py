"""DEWA-S: an unbiased estimate of the sum, from signals sent in proportion to the costs."""

from typing import Any

import torch
from torch import Tensor

from ..primitives import random
from ..primitives.accountant import INDEX, PAIR, tally
from ..support.arguments import flag, integer, positive
from .base import Estimate, Estimator, Plan, Reports, count


class Thinning(Estimator):
    """Each server draws `b_e` experts, and rounds `cost / scale` up or down at random.

    It reports those that are not 0: the expert's index, and the integer if that is above 1. Then

        estimate = (scale * n / b_e) * sum(integers)

    The product of `power` independent estimates is unbiased for that power of the sum.
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: int,
        scale: float = 1.0,
        power: int = 1,
        server_initiated: bool = False,
    ) -> None:
        super().__init__(n, s, b_e, p=1.0)
        self.scale = positive("scale", scale)
        self.power = integer("power", power)
        self.lanes = self.power
        self.server_initiated = flag("server_initiated", server_initiated)
        self.gain = self.scale * (self.n / self.b_e)
        # Beyond this range, 1 / scale or the quotients may not fit the float32 of the costs.
        self._fits_float32 = 1e-30 < self.scale < 1e30
        self.kernel = "thinning" if self._fits_float32 else None
        self.watched_scale = self.scale

    def settings(self) -> dict[str, Any]:
        own = {"scale": self.scale, "power": self.power, "server_initiated": self.server_initiated}
        return super().settings() | own

    def draw(self, keys: Tensor, servers: Tensor, dtype: torch.dtype) -> Plan:
        return self._draw_coins(keys, servers)

    def report(self, costs: Tensor, plan: Plan) -> Reports:
        assert plan.coins is not None
        units = (costs if self._fits_float32 else costs.double()) * (1 / self.scale)
        whole = units.floor()
        rounds_up = plan.coins < ((units - whole) * random.COIN_SIDES).int()
        integers = whole + rounds_up
        return self._send(integers, integers > 0, plan)

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> Estimate:
        estimates = self._add_up(reports.values, plan.experts, dtype) * self.gain
        if self.power > 1:
            estimates = self.merge(estimates)
        pairs = count(reports.values > 1)
        return Estimate(estimates, tally(INDEX, count(reports.sent) - pairs) + tally(PAIR, pairs))
