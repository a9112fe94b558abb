"""DEWA-T for a maximum, a minimum or a norm: exact reads, seldom for an expert far behind."""

import math
from typing import Any

import torch
from torch import Tensor

from ..primitives import random
from ..primitives.accountant import PAIR, POLL, tally
from ..primitives.aggregation import aggregate, name_of, neutral
from ..primitives.weights import Weights
from ..support.arguments import integer, positive
from ..support.tuples import replace
from .base import Estimate, Estimator, Memory, Plan, Reports, Response, both, count
from .record_walk import records

ONE = 1 << 20  # Chances are whole multiples of 1 / ONE, so that sampling is exact on any device.
SLACK = 1e-6  # So that rounding cannot decide whether a round chance goes up by one.
# The rest trade words against regret, which `benchmarks/paced.py` measures. They are part of the
# picks for a seed.
_REVISITS_OF_EXTREMES = 8.0  # An expert's chance is at least this over the days so far.
_REVISITS_OF_NORMS = 5.0  # Fewer, since all the servers may answer each request.
GUESS_READS = 6.0  # The guess is a running mean over about this many.
POOLED = 0.5  # An expert's noise is at least this share of the usual one, as bursts are rare.
DIVERGED = 100.0  # An expert this many times the usual lag behind says nothing of the usual noise.


def ceiling(dtype: torch.dtype) -> float:
    """Costs count as at most this, so that no sum of their squares overflows."""
    return torch.finfo(dtype).max ** 0.4


class Paced(Estimator):
    """Residuals add up over the servers only for a sum. So here an expert is read, or guessed.

        estimate = guess + (cost - guess) / q   if it is read, and else the guess
        q = max(noise * age / (tolerance * lag) ** 2, revisits / age)

    That keeps the deviation of an expert's total near `tolerance` times its lag, which is at least
    the runner-up's and `1 / eta`. The second term finds an expert again that has changed. The
    guess and q are fixed before the day, so this is unbiased against an adaptive adversary.

    The coordinator broadcasts a request for each read. The answer is the paper's walk, or for a
    norm the costs that are not 0. Sampling is systematic, so `max_words` can be a hard limit.
    """

    sequential = True
    requests_rows = True
    server_initiated = True  # The requests take the place of polls.
    kernel = "paced"
    announced = ("requests",)

    def __init__(self, n: int, s: int, p: float, tolerance: float, max_words: int | None) -> None:
        super().__init__(n, s, n, p)
        self.tolerance = positive("tolerance", tolerance)
        self.max_words = None if max_words is None else integer("max_words", max_words, 2 * self.s)
        # What the chances may add up to, before they are rounded up. All may answer a request.
        reads = self.n if self.max_words is None else self.max_words // (self.s + 1)
        self.room = float(max(reads * ONE - self.n, 0)) if reads < self.n else math.inf
        self.revisits = _REVISITS_OF_EXTREMES if math.isinf(p) else _REVISITS_OF_NORMS

    def settings(self) -> dict[str, Any]:
        own = {"tolerance": self.tolerance, "max_words": self.max_words}
        return {"n": self.n, "s": self.s, **own, "aggregation": name_of(self.p)}

    @property
    def fineness(self) -> float:
        """The deviation that a total may have for each unit of its lag, in talking days."""
        return self.tolerance / self.every

    @property
    def draws(self) -> int:
        return self.s

    @property
    def cells(self) -> int:
        return self.n * self.s

    def start(self, keys: Tensor, dtype: torch.dtype) -> Memory:
        blank = keys.new_zeros(keys.shape[1], self.n, dtype=dtype)
        memory = dict.fromkeys(("guesses", "reads", "squares", "checks"), blank)
        return memory | {"age": blank[:, 0]} | self._request(blank + 1, keys[random.COIN])

    def indices(self) -> dict[str, tuple[int, int]]:
        return {"requests": (0, 2), "chances": (1, ONE + 1)}

    def draw(self, keys: Tensor, servers: Tensor, dtype: torch.dtype) -> Plan:
        # The coins are for the next day's requests.
        return Plan(coins=keys[random.COIN], timers=random.bits(keys[random.TIMER], servers))

    def plan(self, drawn: Plan, present: Tensor | None, weights: Weights, servers: range) -> Plan:
        wanted = drawn.memory["requests"][None, :, None, :, None] > 0
        return replace(drawn, asked=both(wanted, drawn.active))

    def report(self, costs: Tensor, plan: Plan) -> Reports:
        assert plan.asked is not None and plan.timers is not None
        costs = torch.where(plan.asked, costs, neutral(self.p))
        sent = records(costs, plan.timers, self.p) if abs(self.p) == math.inf else costs > 0
        return Reports(torch.where(sent, costs, neutral(self.p)), sent)

    def relay(self, reports: Reports, plan: Plan) -> Reports:
        return self.report(reports.values, plan)

    def combine(self, reports: Reports, plan: Plan, dtype: torch.dtype) -> Estimate:
        assert plan.asked is not None
        memory = plan.memory
        decay = self.rule.decay
        read = plan.asked.any(-1)[0, :, 0]
        talks = (
            torch.ones_like(read[:, :1]) if plan.active is None else plan.active.any(-1)[0, :, 0]
        )
        costs = aggregate(reports.values, self.p, dtype)[0, :, 0].clamp(max=ceiling(dtype))
        guesses = memory["guesses"]
        chances = memory["chances"].to(dtype) / ONE
        innovations = torch.where(read, costs - guesses, 0)
        losses = guesses * talks + innovations / chances

        checked = read & (memory["reads"] > 0)
        reads = memory["reads"] + read
        guesses = guesses + innovations / reads.clamp(1, GUESS_READS)
        known = reads > 0  # An expert that was never read is guessed to be like those that were.
        usual = (guesses * known).sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp(min=1)
        learnt = {
            "guesses": guesses.where(known, usual),
            "reads": reads,
            "squares": memory["squares"] * decay + innovations**2 * checked,
            "checks": memory["checks"] * decay + checked,
            "age": memory["age"] * decay + talks[:, 0],
        }
        sent = tally(POLL, read.sum(-1)[None]) + tally(PAIR, count(reports.sent))
        return Estimate(losses[None, :, None], sent, learnt)

    def respond(
        self, plan: Plan, losses: Tensor, old: Weights, new: Weights, uniform: Tensor
    ) -> Response:
        assert plan.coins is not None
        memory = plan.memory
        lag = new.lag[:, 0]
        tiny = torch.finfo(losses.dtype).tiny
        runner_up = lag.topk(min(2, self.n), largest=False).values[:, -1:]
        lag = lag.maximum(runner_up).maximum(self.rule.temperature(new)).clamp(min=tiny)
        noise = memory["squares"] / memory["checks"].clamp(min=tiny)
        log_lag = lag.log()
        is_near = log_lag <= log_lag.mean(-1, keepdim=True) + math.log(DIVERGED)
        typical = is_near & (memory["checks"] > 0)
        usual = (noise * typical).sum(-1, keepdim=True) / typical.sum(-1, keepdim=True).clamp(min=1)
        age = memory["age"][:, None] + 1
        deviation = lag * self.fineness
        wanted = noise.maximum(POOLED * usual) * age / (deviation * deviation).clamp(min=tiny)
        wanted = wanted.maximum(self.revisits / age).clamp(max=1)
        return Response(self._request(wanted, plan.coins[0, :, 0, 0, 0]))

    def _request(self, wanted: Tensor, keys: Tensor) -> Memory:
        """The chances, cut to what `max_words` allows, and the experts that they draw."""
        scale = (self.room / wanted.sum(-1, keepdim=True)).clamp(max=ONE)
        chances = (wanted * scale - SLACK).ceil().clamp(min=1).long()
        ends = chances.cumsum(-1) + random.below(keys, ONE)[:, None]
        return {"chances": chances, "requests": ends // ONE - (ends - chances) // ONE}
