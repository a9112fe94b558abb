"""DEWA-T: the totals, to within a step that is fine for contenders and coarse for the rest."""

import math

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..engine.day import Day
from ..engine.estimator import Estimator, Reports, Said, folded
from ..learners.base import Learner, Options
from ..primitives import random
from ..primitives.aggregation import lower_median
from ..primitives.exponents import Aggregation, exponent
from ..rules import Hedge
from ..rules.base import Rule, Tensors, with_expert
from ..support.arguments import integer, positive
from .paced import Paced, lags_that_matter, require_hedge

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


class DEWA_T(Learner):
    """For little traffic: it knows each expert's total only to a fraction of its lag.

    This protocol is our own. For a sum, a server speaks only when its total for an expert has moved
    by a step, which is fine for the contenders and coarse for the rest. Costs may have any sign and
    unit. It reads them all, keeps n numbers on each server, and has no guarantee against an
    adaptive adversary. Its `estimates` are right up to a shift common to all experts.

    For any other aggregation, the coordinator broadcasts requests for the contenders often and for
    the rest seldom. Only those are read, so `ask` saves evaluations too. Costs must be >= 0, and
    the `estimates` are unbiased even against an adaptive adversary.

    **Words a day** depend on the costs. They are many in the first days and while experts are tied,
    and few once a leader is clear. `protocols.Tracking` and `protocols.Paced` have the equations.
    Both take their precision from the learning rate, so the rule must be a `Hedge`.

    Args:
        n, s, options: As for `DEWA_F`.
        tolerance: That fraction. A larger one saves words and adds regret. From about 1, a small
            lead may never be found.
        max_words: A hard limit on any one day's words, of at least `2 * s`. Reports then wait.
        aggregation: "sum", "max", "min" or the p of a norm.

    Examples:
        >>> learner = torchdewa.DEWA_T(n=100, s=50, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 100, 50).tensor())
        >>> int(picks[-1]), learner.accountant.words < 0.02 * 3000 * 5050
        (0, True)
    """

    def __init__(
        self,
        n: int,
        s: int,
        tolerance: float = 0.25,
        *,
        max_words: int | None = None,
        aggregation: Aggregation = "sum",
        **options: Unpack[Options],
    ) -> None:
        if exponent(aggregation) == 1:
            super().__init__(Tracking(n, s, tolerance, max_words), **options)
        else:
            super().__init__(Paced(n, s, tolerance, max_words, aggregation), **options)


class Tracking(Estimator):
    """The estimator of `DEWA_T` for a sum.

    Each server adds its costs to n residuals, and reports one when it crosses a step:

        k = floor(residual / step + dither)

    is sent if it is not 0, and `k * step` leaves the residual. A dither is uniform, and stays
    until the step changes; an expert's dithers are spread evenly over the servers, in a random
    order. So for a given step a total is unbiased, and its variance is at most `s * step**2 / 4` on
    any day. The steps follow the totals, which leaves a bias of a small part of that deviation.

    The step is `tolerance * max(lag, 1 / eta) / sqrt(s)`, where the leader takes the runner-up's
    lag. Until an expert has a step it is 0, and the residual is sent whole.

    Regret ignores a shift that all experts share, so a server first subtracts the median cost of
    the *anchors*, the experts with the finest steps. Those then seldom have news.

    A total that chatters between two steps would lower the adaptive rate for good. So that rate
    looks at blocks of days: see `rules.blocks`.

    Residuals are kept in steps, so float32 holds them whatever the unit of the costs.

    Distributed counters (Huang, Yi and Zhang, arXiv 1108.3413) are related.
    """

    signed = True
    reads_daily = True
    server_initiated = True
    on_servers = ("residuals",)
    # Only the steps are sent. Everyone works out the rest from them.
    shared = ("steps", "phases", "offsets", "anchors")

    def __init__(
        self, n: int, s: int, tolerance: float = 0.25, max_words: int | None = None
    ) -> None:
        super().__init__(n, s, "sum")
        self.tolerance = positive("tolerance", tolerance)
        # Enough for one report from each server, and for one step to reach them all.
        self.max_words = None if max_words is None else integer("max_words", max_words, 2 * self.s)

    def start(self, day: Day) -> Tensors:
        steps = day.zeros(self.n)[0, :, 0]
        order = random.shuffled(day._key(random.TIMER).flatten(), self.s)
        return {
            "residuals": steps.new_zeros(*steps.shape, self.s, dtype=torch.float32),
            "steps": steps,
            "phases": torch.zeros_like(steps, dtype=torch.float32),
            "offsets": order.float() / self.s,
            "anchors": _finest(steps, None),
        }

    def report(self, costs: Tensor, day: Day) -> Said:
        memory = day.memory
        steps = memory["steps"][..., None]
        costs = costs[0, :, 0]
        largest = torch.finfo(costs.dtype).max
        rates = (1 / _unit(steps)).to(costs.dtype).clamp(max=largest)
        limit = min(largest, torch.finfo(day.dtype).max) * 2.0**-24
        levels = lower_median(costs.take_along_dim(memory["anchors"][..., None], 1))
        moved = ((costs - levels) * rates).clamp(-limit, limit)
        if day.awake is not None:
            moved = moved * day.awake[:, None]
        held = (memory["residuals"] * day.rule.decay).to(costs.dtype) + moved

        offsets = memory["offsets"][:, None, day.servers.start : day.servers.stop]
        dithers = memory["phases"][..., None] + offsets
        values = torch.where(steps > 0, (held + (dithers - dithers.floor())).floor(), held)
        if day.active is not None:
            values = torch.where(day.active[0, :, 0], values, 0)
        if day.awake is not None:
            values = values * day.awake[:, None]
        if self.max_words is not None:
            sizes = (values * _unit(steps)).abs()
            values = values * _largest(sizes, self.max_words // (2 * self.s))
        memory["residuals"] = (held - values).clamp(-LARGEST, LARGEST).float()
        values = values[None, :, None]
        return Reports(values, sent=values != 0)

    def combine(self, reports: Reports, day: Day) -> Tensor:
        assert isinstance(day.rule, Hedge)
        steps = day.memory["steps"][:, None]
        day.weights = day.rule._expect_chatter(day.weights, reports.sent[0].sum(-1), steps)
        return day.aggregate(reports.values) * _unit(steps)

    def respond(self, estimates: Tensor, day: Day) -> Tensors:
        steps = day.memory["steps"]
        wanted = lags_that_matter(day) * (self.tolerance / math.sqrt(self.s))
        change = (wanted > 0) & ((wanted > TOO_FINE * steps) | (TOO_COARSE * wanted < steps))
        wanted = torch.where(wanted < steps, wanted / AHEAD, wanted)
        if day.active is not None:
            change = change & day.active.any(-1)[0, :, 0]
        if day.awake is not None:
            change = change & day.awake
        if self.max_words is not None:
            wrong = torch.where(change, (wanted.log() - steps.log()).abs(), 0)
            affordable = self.max_words // self.s - self.max_words // (2 * self.s)
            change = change & _largest(wrong[..., None], affordable)[..., 0]
        return {"steps": torch.where(change, wanted, steps)}

    def follow(self, news: Tensors, day: Day) -> None:
        memory = day.memory
        steps = news["steps"]
        ratios = (_unit(memory["steps"]) / _unit(steps)).clamp(max=LARGEST).float()
        experts = torch.arange(self.n, device=steps.device)
        bits = random.bits(day._key(random.COIN)[0, :, 0, 0], experts)
        fresh = random.below(bits, 1 << 24).float() * 2.0**-24
        memory["residuals"] = (memory["residuals"] * ratios[..., None]).clamp(-LARGEST, LARGEST)
        memory["phases"] = torch.where(steps != memory["steps"], fresh, memory["phases"])
        memory["anchors"] = _finest(steps, day.awake)
        memory["steps"] = steps

    def rearrange(self, restarted: int | None, like: int | None, day: Day) -> None:
        super().rearrange(restarted, like, day)
        memory = day.memory
        if restarted is not None:
            for name in ("steps", "phases"):
                value = 0 if like is None else memory[name][:, [like]]
                memory[name] = with_expert(memory[name], restarted, value)
        memory["anchors"] = _finest(memory["steps"], day.awake)

    def take_over(self, old: Tensors, day: Day) -> None:
        day.memory = old | {
            "offsets": day.memory["offsets"],
            "residuals": folded(old["residuals"], self.s).clamp(-LARGEST, LARGEST),
        }

    def check_rule(self, rule: Rule) -> Rule:
        return require_hedge(rule)._in_blocks()

    def _indices(self) -> dict[str, tuple[int, int]]:
        return {"anchors": (0, self.n)}


def _unit(steps: Tensor) -> Tensor:
    """What residuals and reports are counted in."""
    return torch.where(steps > 0, steps, 1)


def _finest(steps: Tensor, awake: Tensor | None) -> Tensor:
    """The anchors. If too few experts are awake, they take turns."""
    # Compared in float32, so that rounding in the weights does not order equal steps.
    steps = steps.float()
    if awake is None:
        return steps.argsort(dim=-1, stable=True)[:, :ANCHORS]
    order = steps.clamp(max=LARGEST).where(awake, torch.inf).argsort(dim=-1, stable=True)
    return order[:, torch.arange(min(ANCHORS, len(awake)), device=awake.device) % awake.sum()]


def _largest(sizes: Tensor, most: int) -> Tensor:
    """The mask of the `most` largest in each column. The first wins a tie, on every device."""
    top = sizes.argsort(dim=-2, descending=True, stable=True)[..., :most, :]
    return torch.zeros_like(sizes, dtype=torch.bool).scatter_(-2, top, True)
