"""The DEWA protocols: three from the paper, each with its -P form, and three of our own."""

from typing_extensions import Unpack

from ..estimators.carry import Carry
from ..estimators.exponential_scaling import ExponentialScaling
from ..estimators.focus import Focus
from ..estimators.paced import Paced
from ..estimators.record_walk import RecordWalk
from ..estimators.thinning import Thinning
from ..estimators.tracking import Tracking
from ..primitives.aggregation import Aggregation, exponent
from ..support.arguments import choice
from .base import Copies, Learner, Options


class DEWA_F(Learner):
    """For a budget of evaluations: it scores the contenders often and the rest seldom.

    It keeps a guess of every cost, and corrects it with exact readings. Its estimates are unbiased
    against an adaptive adversary. Costs may have any sign and unit. For models by name, with a
    leaderboard and a confidence, use a `Selector`, which has a method of its own.

    Args:
        n: The number of experts.
        s: The number of servers.
        b_e: The experts that a server scores a day, on average: any number in (0, n].
        aggregation: "sum", "max", "min" or the p of a norm.
        warm_start: Score everything on the first day, on top of the budget.
        options: `eta`, `seed`, `runs`, `half_life`, `every` and more: see `Learner`.

    Examples:
        >>> learner = torchdewa.DEWA_F(n=20, s=5, b_e=2, seed=0)  # A tenth of the cells.
        >>> for day in range(50):
        ...     played = learner.step(lambda experts, server: (experts - 7.0).abs())
        >>> int(learner.expert)
        7
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: float,
        aggregation: Aggregation = "sum",
        warm_start: bool = True,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(Focus(n, s, b_e, aggregation, warm_start), **options)


class DEWA_T(Learner):
    """For little traffic: it knows each expert's total only to a fraction of its lag.

    For a sum, a server speaks only when its total for an expert has moved by a step, which is fine
    for the contenders and coarse for the rest. Costs may have any sign and unit. It reads them all,
    keeps n numbers on each server, and has no guarantee against an adaptive adversary. Its
    `estimates` are right up to a shift common to all experts.

    For any other aggregation, the coordinator broadcasts requests for the contenders often and for
    the rest seldom. Only those are read, so `ask` saves evaluations too. Costs must be >= 0, and
    the `estimates` are unbiased even against an adaptive adversary.

    Args:
        n, s, options: As for `DEWA_F`.
        tolerance: That fraction. A larger one saves words and adds regret.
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
        p = exponent(aggregation)
        if p == 1:
            super().__init__(Tracking(n, s, tolerance, max_words), **options)
        else:
            super().__init__(Paced(n, s, p, tolerance, max_words), **options)


class DEWA_S(Learner):
    """The paper's protocol for costs that add up over the servers.

    Each server reads `b_e` experts, and names each to the coordinator with probability
    `cost / scale`. That takes about `s + b_e` words a day, and keeps the expected average regret
    under `2 * scale * sqrt(n ln(n) / (T b_e))` at the tuned rate, even against an adversary.

    Args:
        n: The number of experts.
        s: The number of servers.
        b_e: The experts that each server reads a day, from 1 to n.
        scale: About how large an expert's summed cost is. Any scale is unbiased; a smaller one
            buys a finer estimate with more words.
        power: Learn on this power of the sum, from as many independent estimates.
        server_initiated: The servers speak without a poll.
        options: `eta`, `seed`, `runs`, `half_life`, `every` and more: see `Learner`.

    Examples:
        >>> learner = torchdewa.DEWA_S(n=10, s=4, b_e=2, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: int,
        scale: float = 1.0,
        power: int = 1,
        *,
        server_initiated: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(Thinning(n, s, b_e, scale, power, server_initiated), **options)


class DEWA_M(Learner):
    """For the worst (or best) cost on any server, over a broadcast channel.

    For each of `b_e` sampled experts, the servers speak in random order, each only if it beats all
    before it. That takes about `s + b_e ln(s)` words a day.

    Args:
        n, s, b_e, server_initiated, options: As for `DEWA_S`.
        aggregation: "max" or "min".
        replacement: Sample the experts with replacement, as the paper does.
        threshold: Do without the broadcast channel: every cost above this is reported, in one
            round. A day's estimate is then too low by at most the threshold, on average.

    Examples:
        >>> learner = torchdewa.DEWA_M(n=10, s=4, b_e=2, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: int,
        aggregation: str = "max",
        replacement: bool = False,
        *,
        threshold: float | None = None,
        server_initiated: bool = False,
        **options: Unpack[Options],
    ) -> None:
        walk = RecordWalk(
            n, s, b_e, _extreme(aggregation), replacement, threshold, server_initiated
        )
        super().__init__(walk, **options)


class DEWA_L(Learner):
    """For the ℓp norm of the costs: DEWA-M on costs that each server scales at random.

    Args:
        n, s, b_e, replacement, server_initiated, options: As for `DEWA_M`.
        p: Any finite number above 1.
        draws: Take the geometric mean of this many estimates, for as many times the reports. The
            variance is finite only if `draws * p > 2`.
        threshold: As for `DEWA_M`, on the scaled costs. The bias is at most `draws * threshold`.

    Examples:
        >>> learner = torchdewa.DEWA_L(n=10, s=4, b_e=5, p=3, draws=2, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: int,
        p: float,
        replacement: bool = False,
        draws: int = 1,
        *,
        threshold: float | None = None,
        server_initiated: bool = False,
        **options: Unpack[Options],
    ) -> None:
        scaling = ExponentialScaling(n, s, b_e, p, replacement, draws, threshold, server_initiated)
        super().__init__(scaling, **options)


class DEWA_C(Learner):
    """For sums of steady costs, where it has far less regret for each word than DEWA-S.

    Each server adds up its costs. Every `every`-th day it sends the `b_e` that are farthest from
    their median, and carries the rest forward: `s (1 + b_e) / every` words a day. With `b_e = n`
    this is a plain periodic sync.

    It reads every cost, keeps n numbers on each server, lags behind bursts, and has no guarantee
    against an adaptive adversary. Its `estimates` are right up to a shift common to all experts.

    Args:
        n, s, options: As for `DEWA_S`.
        b_e: The residuals that each server sends on a talking day.
        jitter: Blur the ranking of the residuals, so that servers with like costs speak of
            different experts. 0.15 helps on bursts.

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


class DEWA_S_P(Learner):
    """DEWA-S whose regret bound holds with high probability, not just on average.

    It plays `copies` independent learners. Meta-level weights, at the rate `eta_meta`, choose
    between them from the exact cost of each one's pick. The rest is as for `DEWA_S`.

    Examples:
        >>> learner = torchdewa.DEWA_S_P(n=10, s=4, b_e=2, copies=4, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: int,
        scale: float = 1.0,
        power: int = 1,
        *,
        copies: int = 8,
        eta_meta: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(Thinning(n, s, b_e, scale, power), Copies(copies, eta_meta), **options)


class DEWA_M_P(Learner):
    """`DEWA_M` in the high-probability form of `DEWA_S_P`. The copies share one walk.

    Examples:
        >>> learner = torchdewa.DEWA_M_P(n=10, s=4, b_e=2, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: int,
        aggregation: str = "max",
        replacement: bool = False,
        *,
        threshold: float | None = None,
        copies: int = 8,
        eta_meta: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        walk = RecordWalk(n, s, b_e, _extreme(aggregation), replacement, threshold)
        super().__init__(walk, Copies(copies, eta_meta), **options)


class DEWA_L_P(Learner):
    """`DEWA_L` in the high-probability form of `DEWA_S_P`.

    Examples:
        >>> learner = torchdewa.DEWA_L_P(n=10, s=4, b_e=5, p=3, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: int,
        p: float,
        replacement: bool = False,
        draws: int = 1,
        *,
        threshold: float | None = None,
        copies: int = 8,
        eta_meta: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        scaling = ExponentialScaling(n, s, b_e, p, replacement, draws, threshold)
        super().__init__(scaling, Copies(copies, eta_meta), **options)


def _extreme(aggregation: str) -> float:
    return exponent(choice("aggregation", aggregation, "max", "min"))
