"""DEWA-C: the sum, from servers that send their largest residuals and carry the rest."""

import math
from typing import Any

import torch
from torch import Tensor

from ..primitives import random
from ..primitives.accountant import PAIR, VALUE, tally
from ..support.arguments import real
from .base import Estimate, Estimator, Memory, Plan, Reports, count, lower_median


class Carry(Estimator):
    """Each server adds its costs to n residuals, and reports the largest on a talking day.

    It subtracts their median, since regret ignores a shift that is common to all experts. Then it
    sends the `b_e` largest by magnitude, and sets those to 0. So, up to a common shift,

        sum of estimates + sum of residuals = sum of costs

    With `jitter`, a magnitude counts `Uniform(0, 1) ** -jitter` times, so that servers with the
    same residuals speak of different experts.
    """

    kernel = "carry"
    reads_daily = True
    on_servers = ("residuals",)

    def __init__(self, n: int, s: int, b_e: int, jitter: float = 0.0) -> None:
        super().__init__(n, s, b_e, p=1.0)
        self.jitter = real("jitter", jitter)
        if not 0 <= self.jitter < math.inf:
            raise ValueError(f"`jitter` must be a finite number >= 0, but got {jitter}.")

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"jitter": self.jitter}

    def start(self, keys: Tensor, dtype: torch.dtype) -> Memory:
        replicas = keys.shape[1] if self.jitter else 1  # Without it, they all carry the same.
        return {"residuals": keys.new_zeros(replicas, 1, self.n, self.s, dtype=dtype)}

    def draw(self, keys: Tensor, servers: Tensor, dtype: torch.dtype) -> Plan:
        # One key for each server. Only a talking day turns it into n coins.
        return Plan(coins=random.bits(keys[random.COIN], servers) if self.jitter else None)

    def report(self, costs: Tensor, plan: Plan) -> Reports:
        residuals = plan.memory["residuals"]
        if plan.asked is not None:
            costs = torch.where(plan.asked, costs, 0)
        active = (
            costs.new_ones(len(costs), dtype=torch.bool) if plan.active is None else plan.active
        )
        values = residuals.new_zeros(len(costs), *residuals.shape)
        sent = torch.zeros_like(values, dtype=torch.bool)
        for day in range(len(costs)):
            residuals = residuals * self.rule.decay + costs[day].to(residuals.dtype)
            if plan.day is None or (plan.day + day + 1) % self.every == 0:
                residuals = torch.where(active[day], residuals - lower_median(residuals), residuals)
                key = None if plan.coins is None else plan.coins[day]
                sent[day] = self._largest(residuals, key) & active[day]
                values[day] = torch.where(sent[day], residuals, 0)
                residuals = residuals - values[day]
        return Reports(values, sent, {"residuals": residuals})

    def _largest(self, residuals: Tensor, key: Tensor | None) -> Tensor:
        """The mask of each server's `b_e` largest residuals."""
        size = residuals.abs()
        if key is not None:
            # Hashing a bare loop counter would let a C++ compiler assume that it cannot overflow.
            coins = random.coins(key, torch.arange(self.n, device=key.device)[:, None] ^ key)
            size = size * ((coins + 1).to(size.dtype) / random.COIN_SIDES) ** -self.jitter
        top = size.topk(self.b_e, dim=-2, sorted=False).indices
        return torch.zeros_like(size, dtype=torch.bool).scatter_(-2, top, True)

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> Estimate:
        kind = VALUE if self.b_e == self.n else PAIR
        return Estimate(reports.values.sum(-1, dtype=dtype), tally(kind, count(reports.sent)))
