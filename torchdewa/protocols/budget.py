"""Choose a learner from a budget of words."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from typing_extensions import Unpack

from ..learners.base import Learner, Options
from ..primitives.exponents import Aggregation, exponent, name_of
from ..support.arguments import flag, integer, positive
from .dewa_c import DEWA_C
from .dewa_l import DEWA_L
from .dewa_m import DEWA_M
from .dewa_s import DEWA_S
from .dewa_t import DEWA_T
from .ewa import EWA

# The largest variance of costs in [0, 1]. Silent days add only this much noise, since what they
# add to all experts alike does not matter.
_SPREAD = 1 / 4

# `benchmarks/tradeoff.py` shows the regret that these give for a budget.
_CARRY_REPORTS = 3  # For each poll. Fewer waste words on polls, and more make the reports late.
_CARRY_JITTER = 0.15  # More helps on bursts, and blurs which residuals are the largest.
_TRACKING_WORDS = 8  # For each server on a talking day: four reports and four new steps.


def for_budget(
    n: int,
    s: int,
    words_per_day: float,
    *,
    aggregation: Aggregation = "sum",
    adversarial: bool = True,
    scale: float = 1.0,
    tracking: bool = False,
    **options: Unpack[Options],
) -> Learner:
    """The best learner whose expected words a day stay within `words_per_day`.

    For a sum, it chooses among the paper's forms. On real costs, `DEWA_S(n, s, n, center=True,
    reports=words_per_day - s)` is usually far better, and needs no `scale`. It keeps to its budget
    only roughly, and takes s more words each time that it changes its step.

    Args:
        aggregation: "sum", "max", "min" or the p of a norm.
        adversarial: Keep to protocols with a regret bound against an adaptive adversary. False
            allows `DEWA_C` for sums, which is far better on steady costs and worse on bursts.
        scale: The most that the experts' summed costs are, on average.
        tracking: Return `DEWA_T`, capped to the budget. It has no proven bound on the regret.
        options: `eta`, `seed` and the rest, but not `every`: see `Learner`.

    Examples:
        >>> torchdewa.for_budget(n=100, s=50, words_per_day=50, tracking=True)
        DEWA_T(n=100, s=50, tolerance=0.25, max_words=400, every=8)
    """
    n = integer("n", n)
    s = integer("s", s)
    p = exponent(aggregation)
    words = positive("words_per_day", words_per_day)
    scale = positive("scale", scale)
    adversarial = flag("adversarial", adversarial)
    if "every" in options:
        raise TypeError("`for_budget` chooses `every` itself: leave it out.")
    shared: dict[str, Any] = dict(options)
    if flag("tracking", tracking):
        return DEWA_T(n, s, **tracking_settings(s, p, words), **shared)
    silence = every_for(n * s + s, words)
    if p == 1 and not adversarial and silence > 1:
        return DEWA_C(n, s, **carry_settings(n, s, words), **shared)
    noise, kind, settings = unbiased_settings(n, s, p, words, scale)
    if silence * _SPREAD <= noise:
        return EWA(n, s, aggregation, every=silence, **shared)
    return kind(n, s, **settings, **shared)


def every_for(words_per_talk: float, words_per_day: float) -> int:
    """The smallest `every` that keeps within the budget."""
    return max(1, math.ceil(words_per_talk / words_per_day))


def reports_per_expert(s: int, p: float) -> float:
    """The most reports that one estimate of one expert takes on average, for costs up to 1."""
    return 1.0 if p == 1 else float((1 / np.arange(1, s + 1)).sum())


def protocol_for(p: float, scale: float) -> tuple[Callable[..., Learner], dict[str, Any]]:
    """The paper's protocol for `p` and its own arguments. DEWA-L's draws tame its variance."""
    if p == 1:
        return DEWA_S, {"scale": scale}
    if math.isinf(p):
        return DEWA_M, {"aggregation": name_of(p)}
    return DEWA_L, {"p": p, "draws": math.ceil(3 / p)}


def carry_settings(n: int, s: int, words: float) -> dict[str, Any]:
    """DEWA-C's arguments for this many words a day."""
    every = every_for(s * (1 + min(_CARRY_REPORTS, n)), words)
    b_e = min(n, max(_CARRY_REPORTS, int(words * every / s) - 1))
    return {"b_e": b_e, "every": every, "jitter": _CARRY_JITTER}


def tracking_settings(s: int, p: float, words: float) -> dict[str, Any]:
    """DEWA-T's arguments for this many words a day.

    Unless `p` is 1, the limit allows as many reads as the words pay for on average.
    """
    if p != 1:
        price = 1 + (reports_per_expert(s, p) if math.isinf(p) else s)
        every = every_for(price, words)
        most = max(int(words * every / price) * (s + 1), 2 * s)
        return {"max_words": most, "every": every, "aggregation": name_of(p)}
    every = every_for(_TRACKING_WORDS * s, words)
    return {"max_words": max(2 * s, int(words * every)), "every": every}


def unbiased_settings(
    n: int, s: int, p: float, words: float, scale: float
) -> tuple[float, Callable[..., Learner], dict[str, Any]]:
    """The paper's protocol for `p` with the least noise in the budget: noise, class, arguments."""
    kind, own = protocol_for(p, scale)
    if p == 1:
        # Past b_e = n, more words buy a finer scale, until half of all the cells are reported.
        noise, signals, every = _split(s, 1, max(n, n * s // 2), words, lambda b: n / b)
        b_e = min(n, signals)
        return noise, kind, {"b_e": b_e, "scale": scale * b_e / signals, "every": every}
    price = reports_per_expert(s, p)
    moment = 1.0
    draws = own.get("draws")
    if draws:
        price *= draws
        moment = (math.gamma(1 - 2 / (draws * p)) / math.gamma(1 - 1 / (draws * p)) ** 2) ** draws
    noise, b_e, every = _split(s, price, n, words, lambda b: n / b * moment - 1)
    return noise, kind, {"b_e": b_e, **own, "every": every}


def _split(
    polls: int, price: float, most: int, words: float, variance: Callable[[int], float]
) -> tuple[float, int, int]:
    """Weigh talking often against hearing much. Returns the least noise, its count and `every`.

    A talking day buys up to `most` items at `price` words each, and has `variance(count)`.
    """
    plans = []
    for wanted in np.unique(np.geomspace(1, most, 256).round()).tolist():
        every = every_for(polls + price * wanted, words)
        count = int(min(most, max(wanted, (words * every - polls) / price)))
        plans.append((every * (variance(count) + _SPREAD), count, every))
    return min(plans)
