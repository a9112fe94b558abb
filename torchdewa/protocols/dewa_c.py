"""DEWA-C: the sum, from servers that send their largest residuals and carry the rest."""

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..engine.day import Day, Drawn
from ..engine.estimator import Estimator, Reports, Said, Traffic, folded
from ..learners.base import Learner, Options
from ..primitives import random
from ..primitives.aggregation import lower_median
from ..rules.base import Tensors
from ..support.arguments import integer, not_negative


class DEWA_C(Learner):
    """For sums of steady costs, where it has far less regret for each word than DEWA-S.

    This protocol is our own. Each server adds its costs to n *residuals*. Every `every`-th day it
    subtracts their median, since regret ignores a shift that is common to all experts. Then it
    sends the `b_e` largest by magnitude, and sets those to 0. So, up to that shift,

        sum of estimates + sum of residuals = sum of costs

    **Words a day:** `s (1 + b_e) / every`. With `b_e = n` this is a plain periodic sync.

    It reads every cost, keeps n numbers on each server, lags behind bursts, and has no guarantee
    against an adaptive adversary. Its `estimates` are right up to a shift common to all experts.

    Args:
        n, s, options: As for `DEWA_S`.
        b_e: The residuals that each server sends on a talking day.
        jitter: Blur the ranking of the residuals, so that servers with like costs speak of
            different experts. A magnitude counts `Uniform(0, 1) ** -jitter` times. 0.15 helps on
            bursts.

    Examples:
        >>> learner = torchdewa.DEWA_C(n=10, s=4, b_e=3, every=4, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self, n: int, s: int, b_e: int, *, jitter: float = 0.0, **options: Unpack[Options]
    ) -> None:
        super().__init__(Carry(n, s, b_e, jitter), **options)


class Carry(Estimator):
    """The estimator of `DEWA_C`, which explains it and its arguments."""

    sequential = False  # `report` goes through the days of a block itself.
    reads_daily = True
    on_servers = ("residuals",)

    def __init__(self, n: int, s: int, b_e: int, jitter: float = 0.0) -> None:
        super().__init__(n, s, "sum")
        self.b_e = integer("b_e", b_e, 1, self.n)
        self.jitter = not_negative("jitter", jitter)
        self._alike_in_runs = () if self.jitter else ("residuals",)

    def start(self, day: Day) -> Tensors:
        zeros = day.zeros()[0]
        zeros = zeros[:1] if self._alike_in_runs else zeros
        return {"residuals": zeros.new_zeros(*zeros.shape, self.n, self.s)}

    def draw(self, day: Day) -> Drawn:
        # One key for each server. Only a talking day turns it into n coins.
        return {"keys": random.bits(day._key(random.COIN), day._columns())} if self.jitter else {}

    def report(self, costs: Tensor, day: Day) -> Said:
        # One copy is changed in place, since a large new tensor costs more than a pass over it.
        residuals = day.memory["residuals"].clone()
        speaks = day.active
        if speaks is None:
            speaks = costs.new_ones(len(costs), 1, 1, 1, 1, dtype=torch.bool)
        speaks = speaks if day.awake is None else speaks & day.awake[:, None]
        values = residuals.new_zeros(len(costs), *residuals.shape)
        sent = torch.zeros_like(values, dtype=torch.bool)
        for t in range(len(costs)):
            residuals *= day.rule.decay
            residuals += costs[t].to(residuals.dtype)
            if isinstance(day.number, Tensor) or (day.number + t + 1) % day.every == 0:
                residuals -= torch.where(speaks[t], lower_median(residuals, day.awake), 0)
                key = day.drawn["keys"][t] if self.jitter else None
                sent[t] = self._largest(residuals, key, day.awake) & speaks[t]
                values[t] = torch.where(sent[t], residuals, 0)
                residuals.masked_fill_(sent[t], 0)
        day.memory["residuals"] = residuals
        return Reports(values, sent)

    def rearrange(self, restarted: int | None, like: int | None, day: Day) -> None:
        # Since the last talking day, the awake experts have gathered a cost that they all share.
        # With that taken off, they can be compared with one that wakes or starts again from 0.
        was_awake = day.old_weights.get("awake")
        residuals = day.memory["residuals"]
        shared = lower_median(residuals, was_awake)
        shared = shared if was_awake is None else shared * was_awake[:, None]
        day.memory["residuals"] = residuals - shared
        super().rearrange(restarted, like, day)

    def take_over(self, old: Tensors, day: Day) -> None:
        day.memory["residuals"] = folded(old["residuals"], self.s)

    def count(self, reports: Reports, day: Day) -> Traffic:
        return Traffic(values=reports.sent) if self.b_e == self.n else Traffic(pairs=reports.sent)

    def _largest(self, residuals: Tensor, key: Tensor | None, awake: Tensor | None) -> Tensor:
        """The mask of each server's `b_e` largest residuals."""
        size = residuals.abs()
        if key is not None:
            # Hashing a bare loop counter would let a C++ compiler assume that it cannot overflow.
            coins = random.coins(key, torch.arange(self.n, device=key.device)[:, None] ^ key)
            size = size * ((coins + 1).to(size.dtype) / random.COIN_SIDES) ** -self.jitter
        size = size if awake is None else size.where(awake[:, None], -1)
        top = size.topk(self.b_e, dim=-2, sorted=False).indices
        return torch.zeros_like(size, dtype=torch.bool).scatter_(-2, top, True)
