"""EWA, the paper's Algorithm 5, and the bandit Exp3. Both learn from exact costs."""

from torch import Tensor
from typing_extensions import Unpack

from ..engine.day import Day
from ..engine.estimator import Estimator, Plan, Reports, Said, Traffic
from ..learners.base import Learner, Options
from ..primitives.exponents import Aggregation


class EWA(Learner):
    """Exponential weights on all the costs (Algorithm 5, Lemma A.2). It has the least regret.

        estimate[i] = the true cost of expert i
        probs[i] ∝ exp(-eta * sum over the days of estimate[i])

    **Words a day:** s polls and `n s` reports.

    **Regret:** for true costs up to 1 and a tuned rate, it is `O(sqrt(ln(n) / T))` a day.

    **Departures from the paper:** costs need not lie in [0, 1], and for a sum they may have any
    sign. Without `eta`, the rate adapts to the data.

    Args:
        n, s, options: As for `DEWA_S`.
        aggregation: "sum", "max", "min" or the p of a norm.

    Examples:
        >>> learner = torchdewa.EWA(n=10, s=4, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self, n: int, s: int, aggregation: Aggregation = "sum", **options: Unpack[Options]
    ) -> None:
        super().__init__(Exact(n, s, aggregation), **options)


class Exact(Estimator):
    """The estimator of `EWA`: every server reports every cost."""

    unbiased = True
    sequential = False

    def __init__(self, n: int, s: int, aggregation: Aggregation = "sum") -> None:
        super().__init__(n, s, aggregation)
        self.signed = self.aggregation == "sum"

    def report(self, costs: Tensor, day: Day) -> Said:
        return costs, True

    def count(self, reports: Reports, day: Day) -> Traffic:
        return Traffic(values=reports.sent)


class Exp3(Learner):
    """The bandit that the paper's experiments compare with. It hears only of its own pick.

        estimate[i] = the true cost of i / probs[i]   if i was picked, and else 0
        probs[i] ∝ exp(-eta * sum over the days of estimate[i])

    **Words a day:** s polls and s reports.

    **Regret:** for true costs up to 1 and a tuned rate, it is `O(sqrt(n ln(n) / T))` a day. This is
    the form for losses, which needs no forced exploration. So costs must be at least 0, and the
    estimates are unbiased under a rule that leaves every expert some probability.

    The arguments are `EWA`'s.

    Examples:
        >>> learner = torchdewa.Exp3(n=10, s=4, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self, n: int, s: int, aggregation: Aggregation = "sum", **options: Unpack[Options]
    ) -> None:
        super().__init__(Bandit(n, s, aggregation), **options)


class Bandit(Estimator):
    """The estimator of `Exp3`: every server reports the cost of the day's pick, and only that."""

    unbiased = True
    b_e = 1

    def plan(self, day: Day) -> Plan:
        return day.weights["pick"][None, ..., None, None], None

    def report(self, costs: Tensor, day: Day) -> Said:
        return costs, True

    def combine(self, reports: Reports, day: Day) -> Tensor:
        # Rounded to float32, so that back ends which differ in the last bit of a probability do
        # not drift apart: these estimates feed on the probabilities.
        probs = day.rule.played_probs(day.weights)
        chance = probs.gather(-1, day.weights["pick"][..., None]).float()
        return day.aggregate(reports.values) / chance

    def count(self, reports: Reports, day: Day) -> Traffic:
        return Traffic(values=reports.sent)
