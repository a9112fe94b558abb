"""DEWA-T: the totals, to within a step that is fine for contenders and coarse for the rest."""

import math
from typing import Any

import torch
from torch import Tensor

from ..primitives import random
from ..primitives.accountant import PAIR, UPDATE, tally
from ..primitives.weights import Weights
from ..support.arguments import integer, positive
from ..support.tuples import replace
from .base import Estimate, Estimator, Memory, Plan, Reports, Response, count, lower_median

# These trade words against regret, which `benchmarks/tradeoff.py` measures. They are part of the
# picks for a seed.
ANCHORS = 7  # More of them give a steadier median, and take longer to sort.
# A step changes when it is this many times too fine, or too coarse. An expert that closes in will
# soon need a finer one still, so it gets one `AHEAD` times finer at once. Lags move by whole steps,
# so round factors would be met exactly, and rounding would decide.
TOO_FINE = 4.1
TOO_COARSE = 1.3
AHEAD = 2.1
LARGEST = 2.0**120  # Within float32, with room to add.


class Tracking(Estimator):
    """Each server adds its costs to n residuals, and reports one when it crosses a step.

        k = floor(residual / step + dither)

    is sent if it is not 0, and `k * step` leaves the residual. A dither is uniform, and stays
    until the step changes; an expert's dithers are spread evenly over the servers, in a random
    order. So for a given step a total is unbiased, and its variance is at most `s * step**2 / 4` on
    any day. The steps follow the totals, which leaves a bias of a small part of that deviation.

    The step is `tolerance * max(lag, 1 / eta) / sqrt(s)`, where the leader takes the runner-up's
    lag. Until an expert has a step it is 0, and the residual is sent whole.

    Regret ignores a shift that all experts share, so a server first subtracts the median cost of
    the *anchors*, the experts with the finest steps. Those then seldom have news.

    Residuals are kept in steps, so float32 holds them whatever the unit of the costs.
    """

    signed = True
    sequential = True
    reads_daily = True
    server_initiated = True
    on_servers = ("residuals",)
    announced = ("steps",)
    derived = ("phases", "offsets", "anchors")
    in_float32 = "residuals", "phases", "offsets"

    def __init__(self, n: int, s: int, tolerance: float, max_words: int | None) -> None:
        super().__init__(n, s, n, p=1.0)
        self.tolerance = positive("tolerance", tolerance)
        # Enough for one report from each server, and for one step to reach them all.
        self.max_words = None if max_words is None else integer("max_words", max_words, 2 * self.s)
        self.kernel = "tracking" if max_words is None else None

    def settings(self) -> dict[str, Any]:
        return {"n": self.n, "s": self.s, "tolerance": self.tolerance, "max_words": self.max_words}

    @property
    def draws(self) -> int:
        return 1

    def start(self, keys: Tensor, dtype: torch.dtype) -> Memory:
        steps = keys.new_zeros(keys.shape[1], self.n, dtype=dtype)
        return {
            "residuals": steps.new_zeros(*steps.shape, self.s, dtype=torch.float32),
            "steps": steps,
            "phases": torch.zeros_like(steps, dtype=torch.float32),
            "offsets": random.shuffled(keys[random.TIMER], self.s).float() / self.s,
            "anchors": _finest(steps),
        }

    def indices(self) -> dict[str, tuple[int, int]]:
        return {"anchors": (0, self.n)}

    def draw(self, keys: Tensor, servers: Tensor, dtype: torch.dtype) -> Plan:
        return Plan(coins=keys[random.COIN])  # The key of the day's new dithers.

    def plan(self, drawn: Plan, present: Tensor | None, weights: Weights, servers: range) -> Plan:
        offsets = drawn.memory["offsets"][:, None, servers.start : servers.stop]
        return replace(drawn, asked=present, factors=offsets)

    def report(self, costs: Tensor, plan: Plan) -> Reports:
        assert plan.factors is not None
        memory = plan.memory
        steps = plan.memory["steps"][..., None]
        costs = (costs if plan.asked is None else torch.where(plan.asked, costs, 0))[0, 0, 0]
        rates = (1 / _unit(steps)).clamp(max=torch.finfo(costs.dtype).max).to(costs.dtype)
        limit = torch.finfo(costs.dtype).max * 2.0**-24
        moved = ((costs - lower_median(costs[memory["anchors"]])) * rates).clamp(-limit, limit)
        held = (memory["residuals"] * self.rule.decay).to(costs.dtype) + moved

        dithers = memory["phases"][..., None] + plan.factors
        values = torch.where(steps > 0, (held + (dithers - dithers.floor())).floor(), held)
        if plan.active is not None:
            values = torch.where(plan.active[0, :, 0], values, 0)
        if self.max_words is not None:
            values = values * _largest(
                (values * _unit(steps)).abs(), self.max_words // (2 * self.s)
            )
        residuals = (held - values).clamp(-LARGEST, LARGEST).float()
        values = values[None, :, None]
        return Reports(values, values != 0, {"residuals": residuals})

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> Estimate:
        losses = reports.values.sum(-1, dtype=dtype) * _unit(plan.memory["steps"])[:, None]
        return Estimate(losses, tally(PAIR, count(reports.sent)))

    def respond(
        self, plan: Plan, losses: Tensor, old: Weights, new: Weights, uniform: Tensor
    ) -> Response:
        steps = plan.memory["steps"]
        lag = new.lag[:, 0]
        runner_up = lag.topk(min(2, self.n), largest=False).values[:, -1:]
        wanted = lag.maximum(runner_up).maximum(self.rule.temperature(new))
        wanted = wanted * (self.tolerance / math.sqrt(self.s))
        change = (wanted > 0) & ((wanted > TOO_FINE * steps) | (TOO_COARSE * wanted < steps))
        wanted = torch.where(wanted < steps, wanted / AHEAD, wanted)
        if plan.active is not None:
            change = change & plan.active.any(-1)[0, :, 0]
        if self.max_words is not None:
            wrong = torch.where(change, (wanted.log() - steps.log()).abs(), 0)
            affordable = self.max_words // self.s - self.max_words // (2 * self.s)
            change = change & _largest(wrong[..., None], affordable)[..., 0]
        sent = tally(UPDATE, change.sum(-1)[None] * self.s)
        return Response({"steps": torch.where(change, wanted, steps)}, sent)

    def follow(self, plan: Plan, news: Memory) -> Memory:
        assert plan.coins is not None
        memory = plan.memory
        steps = news["steps"]
        ratios = (_unit(memory["steps"]) / _unit(steps)).clamp(max=LARGEST).float()
        bits = random.bits(plan.coins[0, :, 0, 0], torch.arange(self.n, device=steps.device))
        fresh = random.below(bits, 1 << 24).float() * 2.0**-24
        return {
            "steps": steps,
            "residuals": (memory["residuals"] * ratios[..., None]).clamp(-LARGEST, LARGEST),
            "phases": torch.where(steps != memory["steps"], fresh, memory["phases"]),
            "anchors": _finest(steps),
        }


def _unit(steps: Tensor) -> Tensor:
    """What residuals and reports are counted in."""
    return torch.where(steps > 0, steps, 1)


def _finest(steps: Tensor) -> Tensor:
    """Compared in float32, so that rounding in the weights does not order equal steps."""
    return steps.float().argsort(dim=-1, stable=True)[:, :ANCHORS]


def _largest(sizes: Tensor, most: int) -> Tensor:
    """The mask of the `most` largest in each column. The first wins a tie, on every device."""
    top = sizes.argsort(dim=-2, descending=True, stable=True)[..., :most, :]
    return torch.zeros_like(sizes, dtype=torch.bool).scatter_(-2, top, True)
