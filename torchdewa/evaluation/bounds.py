"""The paper's theory: tuned rates, regret and communication bounds, and the lower bound's test.

All of it is for true costs in [0, 1]. Regret is the average for a day, in expectation. For an ℓp
norm the proof uses the moment `1 + epsilon < p` of the estimate; `epsilon=None` takes
`min(1, (p - 1) / 2)`. For the sum, the maximum and the minimum, epsilon is 1.
"""

import math

from ..learners.base import Learner
from ..primitives.exponents import Aggregation, exponent
from ..protocols.budget import reports_per_expert
from ..protocols.dewa_m import chance_of_sampling
from ..support.arguments import flag, integer, positive
from .simulation import Costs, simulate

__all__ = [
    "b_e_for_regret",
    "decide_diffdist",
    "diffdist_epsilon",
    "regret_bound",
    "tuned_eta",
    "words_bound",
    "words_lower_bound",
]

_C = math.sqrt(2 * math.log(24))


def tuned_eta(
    n: int, days: int, b_e: int, aggregation: Aggregation = "sum", epsilon: float | None = None
) -> float:
    """`((b_e / n)^ε ln(n) / (ε days))^(1 / (1 + ε))`; at ε = 1, `sqrt(b_e ln(n) / (n days))`."""
    n = integer("n", n)
    days = integer("days", days)
    epsilon, _ = _moment(aggregation, epsilon)
    share = integer("b_e", b_e, 1, n) / n
    return (share**epsilon * math.log(max(n, 2)) / (epsilon * days)) ** (1 / (1 + epsilon))


def regret_bound(
    n: int, days: int, b_e: int, aggregation: Aggregation = "sum", epsilon: float | None = None
) -> float:
    """The bound at `tuned_eta`. For the sum and the maximum, `2 sqrt(n ln(n) / (days b_e))`."""
    eta = tuned_eta(n, days, b_e, aggregation, epsilon)
    epsilon, moment = _moment(aggregation, epsilon)
    noise = moment * (eta * n / b_e) ** epsilon / (epsilon * (1 + epsilon))
    return math.log(n) / (eta * days) + noise if n > 1 else 0.0


def b_e_for_regret(
    n: int, days: int, regret: float, aggregation: Aggregation = "sum", epsilon: float | None = None
) -> int:
    """The smallest `b_e` whose `regret_bound` is at most `regret`."""
    best = regret_bound(n, days, n, aggregation, epsilon)
    if best > positive("regret", regret):
        raise ValueError(
            f"No `b_e` promises a `regret` of {regret:g}: b_e = n gives {best:.3g}. "
            "Allow more regret or more days."
        )
    epsilon, _ = _moment(aggregation, epsilon)
    return max(1, math.ceil(n * (best / regret) ** (1 + 1 / epsilon) - 1e-9))


def words_bound(
    n: int,
    s: int,
    days: int,
    b_e: int,
    aggregation: Aggregation = "sum",
    *,
    copies: int | None = None,
    replacement: bool = False,
) -> float:
    """The most words that DEWA-S, DEWA-M or DEWA-L sends on average; with `copies`, its -P form.

    A day takes `s + b_e` for the sum, and else `s + b_e H(s)`, with the harmonic number H.
    """
    n = integer("n", n)
    s = integer("s", s)
    p = exponent(aggregation)
    distinct = flag("replacement", replacement) and p != 1
    price = reports_per_expert(s, p)
    reports = price * n * chance_of_sampling(n, integer("b_e", b_e, 1, n), distinct)
    if copies is not None:
        reports = integer("copies", copies) * (reports + (price if math.isinf(p) else s))
    return integer("days", days) * (s + reports)


def words_lower_bound(n: int, s: int, days: int, regret: float) -> float:
    """`n / regret² + days * s`: the order of what any protocol must send, with no constant."""
    polls = integer("days", days) * integer("s", s)
    return integer("n", n) / positive("regret", regret) ** 2 + polls


def diffdist_epsilon(regret: float) -> float:
    """The bias that a learner with this regret can detect: `regret * (1 + sqrt(2 ln 24))`."""
    return positive("regret", regret) * (_C + 1)


def decide_diffdist(learner: Learner, costs: Costs, regret: float) -> str:
    """The reduction: tell "A" from "B" in `streams.diffdist`, by what a learner pays on it.

    It is right at least 2 times in 3, if the learner's regret is within `regret` and the stream's
    bias is `diffdist_epsilon(regret)`.
    """
    threshold = (1 - positive("regret", regret) * _C) / 2
    result = simulate(learner, costs)
    paid = result.regret[-1].mean() + result.totals.min() / len(result.regret)
    return "A" if paid > threshold else "B"


def _moment(aggregation: Aggregation, epsilon: float | None) -> tuple[float, float]:
    """Epsilon, and the bound on that moment of an estimate at b_e = n."""
    p = exponent(aggregation)
    if not 1 < p < math.inf:
        if epsilon not in (None, 1):
            raise ValueError("`epsilon` is for ℓp norms: leave it out.")
        return 1.0, 2.0
    epsilon = min(1.0, (p - 1) / 2) if epsilon is None else positive("epsilon", epsilon)
    if epsilon > 1 or 1 + epsilon >= p:
        raise ValueError(f"`epsilon` must be at most 1 and under p - 1, but got {epsilon}.")
    return epsilon, math.gamma(1 - (1 + epsilon) / p) / math.gamma(1 - 1 / p) ** (1 + epsilon)
