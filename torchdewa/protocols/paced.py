"""DEWA-T for a maximum, a minimum or a norm: exact reads, seldom for an expert far behind."""

import math

import torch
from torch import Tensor

from ..engine.day import Day, Drawn
from ..engine.estimator import Estimator, Plan, Reports, Said, Traffic
from ..primitives import random
from ..primitives.aggregation import largest_cost, neutral
from ..primitives.exponents import Aggregation, exponent
from ..rules import Hedge
from ..rules.base import Rule, Tensors, with_expert
from ..rules.exponential import least_awake
from ..support.arguments import integer, positive
from .dewa_m import records

ONE = 1 << 20  # Chances are whole multiples of 1 / ONE, so that sampling is exact on any device.
SLACK = 1e-6  # So that rounding cannot decide whether a round chance goes up by one.
# The rest trade words against regret, which `benchmarks/paced.py` measures. They are part of the
# picks for a seed.
_REVISITS_OF_EXTREMES = 8.0  # An expert's chance is at least this over the days so far.
_REVISITS_OF_NORMS = 5.0  # Fewer, since all the servers may answer each request.
GUESS_READS = 6.0  # The guess is a running mean over about this many.
POOLED = 0.5  # An expert's noise is at least this share of the usual one, as bursts are rare.
DIVERGED = 100.0  # An expert this many times the usual lag behind says nothing of the usual noise.


def largest_deviation(dtype: torch.dtype) -> float:
    """Deviations count as at most this, so that no sum of their squares overflows.

    An expert whose costs vary by more is read every day.
    """
    return torch.finfo(dtype).max ** 0.4


class Paced(Estimator):
    """The estimator of `DEWA_T` for a maximum, a minimum or a norm.

    Residuals add up over the servers only for a sum. So here an expert is read, or guessed:

        estimate = guess + (cost - guess) / q   if it is read, and else the guess
        q = max(noise * age / (tolerance * lag) ** 2, revisits / age)

    That keeps the deviation of an expert's total near `tolerance` times its lag, which is at least
    the runner-up's and `1 / eta`. The second term finds an expert again that has changed. The
    guess and q are fixed before the day, so this is unbiased against an adaptive adversary.

    The coordinator broadcasts a request for each read. The answer is the paper's walk, or for a
    norm the costs that are not 0. Sampling is systematic, so `max_words` can be a hard limit.
    """

    unbiased = True
    shared = ("requests",)

    def __init__(
        self,
        n: int,
        s: int,
        tolerance: float = 0.25,
        max_words: int | None = None,
        aggregation: Aggregation = "max",
    ) -> None:
        super().__init__(n, s, aggregation)
        self.tolerance = positive("tolerance", tolerance)
        self.max_words = None if max_words is None else integer("max_words", max_words, 2 * self.s)
        # What the chances may add up to, before they are rounded up. All may answer a request.
        reads = self.n if self.max_words is None else self.max_words // (self.s + 1)
        self._room = float(max(reads * ONE - self.n, 0)) if reads < self.n else math.inf
        self._walks = self.aggregation in ("max", "min")
        self._revisits = _REVISITS_OF_EXTREMES if self._walks else _REVISITS_OF_NORMS

    def start(self, day: Day) -> Tensors:
        blank = day.zeros(self.n)[0, :, 0]
        memory = dict.fromkeys(("guesses", "reads", "squares", "checks"), blank)
        return memory | {"age": blank[:, 0]} | self._request(blank + 1, day)

    def draw(self, day: Day) -> Drawn:
        return {"timers": random.bits(day._key(random.TIMER), day._columns())}

    def plan(self, day: Day) -> Plan:
        return None, day.memory["requests"][None, :, None, :, None] > 0

    def report(self, costs: Tensor, day: Day) -> Said:
        if not self._walks:
            return Reports(costs, sent=costs > 0)
        sent = records(costs, day.drawn["timers"], falling=self.aggregation == "min")
        return Reports(torch.where(sent, costs, neutral(exponent(self.aggregation))), sent)

    def relay(self, reports: Reports, day: Day) -> Said:
        return self.report(reports.values, day)

    def combine(self, reports: Reports, day: Day) -> Tensor:
        memory = day.memory
        decay = day.rule.decay
        read = _experts_read(day)
        talks = torch.ones_like(read[:, :1]) if day.active is None else day.active.any(-1)[0, :, 0]
        costs = day.aggregate(reports.values)[0, :, 0].clamp(max=largest_cost(day.dtype))
        innovations = torch.where(read, costs - memory["guesses"], 0)
        estimates = memory["guesses"] + innovations / (memory["chances"].to(day.dtype) / ONE)

        checked = read & (memory["reads"] > 0)
        reads = memory["reads"] + read
        guesses = memory["guesses"] + innovations / reads.clamp(1, GUESS_READS)
        known = reads > 0  # An expert that was never read is guessed to be like those that were.
        usual = (guesses * known).sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp(min=1)
        most = largest_deviation(day.dtype)
        memory["guesses"] = guesses.where(known, usual)
        memory["reads"] = reads
        memory["squares"] = (
            memory["squares"] * decay + innovations.clamp(-most, most) ** 2 * checked
        )
        memory["checks"] = memory["checks"] * decay + checked
        memory["age"] = memory["age"] * decay + talks[:, 0]
        return estimates[None, :, None]

    def respond(self, estimates: Tensor, day: Day) -> Tensors:
        return self._plan_tomorrow(day)

    def rearrange(self, restarted: int | None, like: int | None, day: Day) -> None:
        memory = day.memory
        if restarted is not None:
            for name in ("reads", "squares", "checks"):
                memory[name] = with_expert(memory[name], restarted, 0)
            others = with_expert(memory["guesses"], restarted, 0).sum(1, keepdim=True)
            guess = others / max(self.n - 1, 1) if like is None else memory["guesses"][:, [like]]
            memory["guesses"] = with_expert(memory["guesses"], restarted, guess)
        memory.update(self._plan_tomorrow(day))

    def take_over(self, old: Tensors, day: Day) -> None:
        super().take_over(old, day)
        if isinstance(day.number, int) and day.number >= 0:  # `max_words` now allows other reads.
            day.memory.update(self._plan_tomorrow(day))

    def _plan_tomorrow(self, day: Day) -> Tensors:
        memory = day.memory
        tiny = torch.finfo(day.dtype).tiny
        lag = lags_that_matter(day).clamp(min=tiny)
        noise = memory["squares"] / memory["checks"].clamp(min=tiny)
        log_lag = lag.log()
        is_near = log_lag <= log_lag.mean(-1, keepdim=True) + math.log(DIVERGED)
        typical = is_near & (memory["checks"] > 0)
        usual = (noise * typical).sum(-1, keepdim=True) / typical.sum(-1, keepdim=True).clamp(min=1)
        age = memory["age"][:, None] + 1
        # What a total may be off by, in talking days.
        deviation = (lag * (self.tolerance / day.every)).clamp(max=largest_deviation(day.dtype))
        wanted = noise.maximum(POOLED * usual) * age / (deviation * deviation).clamp(min=tiny)
        wanted = wanted.maximum(self._revisits / age).clamp(max=1)
        tomorrow = self._request(wanted if day.awake is None else wanted * day.awake, day)
        memory["chances"] = tomorrow["chances"]
        return {"requests": tomorrow["requests"]}

    def count(self, reports: Reports, day: Day) -> Traffic:
        # A request counts as a poll, and only on the day that it is answered.
        return Traffic(polls=_experts_read(day)[None], pairs=reports.sent, updates=0)

    def check_rule(self, rule: Rule) -> Rule:
        return require_hedge(rule)

    def _indices(self) -> dict[str, tuple[int, int]]:
        return {"requests": (0, 2), "chances": (1, ONE + 1)}

    def _request(self, wanted: Tensor, day: Day) -> Tensors:
        """Tomorrow's chances, cut to what `max_words` allows, and the experts that they draw."""
        scale = (self._room / wanted.sum(-1, keepdim=True)).clamp(max=ONE)
        chances = (wanted * scale - SLACK).ceil().clamp(min=1).long()
        ends = chances.cumsum(-1) + random.below(day._key(random.COIN)[0, :, 0, 0], ONE)
        return {"chances": chances, "requests": ends // ONE - (ends - chances) // ONE}


def _experts_read(day: Day) -> Tensor:
    """The mask `[replicas, n]`."""
    requested = day.memory["requests"] > 0
    requested = requested if day.awake is None else requested & day.awake
    return requested if day.active is None else requested & day.active.any(-1)[0, :, 0]


def lags_that_matter(day: Day) -> Tensor:
    """Each expert's lag behind the leader, but at least the runner-up's and `1 / eta`."""
    assert isinstance(day.rule, Hedge)
    lag = day.weights["lag"][:, 0]
    contenders = lag
    if day.awake is not None:
        lag = lag - least_awake(lag, day.weights)
        contenders = lag.where(day.awake, torch.inf)
    runner_up = contenders.topk(min(2, lag.shape[-1]), largest=False).values[:, -1:]
    runner_up = runner_up.nan_to_num(posinf=0.0)  # One expert alone has none.
    return lag.maximum(runner_up).maximum(day.rule._temperature(day.weights))


def require_hedge(rule: Rule) -> Hedge:
    if not isinstance(rule, Hedge):
        raise ValueError(
            f"DEWA-T takes its precision from the rate and the totals of a `Hedge`, so `rule` "
            f"cannot be {rule!r}. To follow a change use `half_life`, or take `DEWA_C` or `DEWA_S`."
        )
    return rule
