"""The -P forms: the paper's Algorithm 2, around any of its protocols.

`DEWA_S_P` states the algorithm, and `Copies` plays it. The other learners differ only in what they
make copies of.
"""

import functools

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..engine.day import Day
from ..engine.estimator import Estimator, Reports, Said, Traffic
from ..engine.protocol import Ask, Outcome, Protocol, Weigh
from ..engine.state import State
from ..engine.weights import weighing_for
from ..learners.base import Learner, Options
from ..primitives import random
from ..primitives.accountant import tally_of
from ..primitives.aggregation import aggregate
from ..rules import Hedge, Rule
from ..support.arguments import integer, optional_positive
from .baselines import UniformMax, UniformSum
from .dewa_l import ExponentialScaling
from .dewa_m import RecordWalk, records
from .dewa_s import Thinning
from .scale_watch import ScaleWatch


class DEWA_S_P(Learner):
    """DEWA-S with a regret bound that holds with high probability (Algorithm 2, Theorem 5.2).

    It plays K = `copies` independent learners. Meta-level weights choose which of them to follow,
    from the exact cost of each one's pick:

        L[k] = sum over the days of the true cost of copy k's pick
        P(copy k's pick is played) ∝ exp(-eta_meta * L[k])

    **Words a day:** s polls, K times the reports of `DEWA_S`, and s reports for each distinct pick.

    **Regret:** with K about `log(T)` and tuned rates, it is `O(sqrt(n log(nT) / (T b_e)))` a day,
    with probability `1 - 1/poly(T)`, even against an adaptive adversary.

    **Departures from the paper,** beside those of `DEWA_S`:

    - You choose K, since the horizon need not be known.
    - The copies share one poll, and an expert that several of them pick is asked about once.
    - Without `eta_meta`, that rate adapts to the data too.

    Args:
        n, s, b_e, scale, power, options: As for `DEWA_S`. A `rule` is that of the copies.
        copies: The number of independent learners.
        eta_meta: The rate of the meta-level weights.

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
        thinning = Thinning(n, s, b_e, scale, power)
        super().__init__(thinning, _copies(copies, eta_meta), **options)
        self._engine.watch_with(ScaleWatch(self.scale, self.s))


class Copies(Protocol):
    """The day of Algorithm 2. The copies are one more axis of the day of a single learner."""

    def __init__(
        self,
        estimator: Estimator,
        rule: Rule,
        every: int,
        replicas: int,
        prior: Tensor | None,
        *,
        copies: int,
        eta_meta: float | None,
        query: "type[Query]",
    ) -> None:
        super().__init__(estimator, rule, every, replicas, prior, integer("copies", copies))
        eta_meta = optional_positive("eta_meta", eta_meta)
        self.meta = weighing_for(Hedge(eta_meta, rule.half_life), every)
        self.query = query(estimator.n, estimator.s, estimator.aggregation)
        self.stages = [estimator, self.query]
        self.settings = self.settings | {"copies": self.copies, "eta_meta": eta_meta}

    def learn(
        self, state: State, day: Day, reports: Reports, ask: Ask, weigh: Weigh | None
    ) -> Outcome:
        # Each copy learns as it would alone.
        new, picks, sent, news = super().learn(state, day, reports, ask, weigh)
        # The coordinator hears the exact cost of each copy's pick.
        answers = ask(self.query, self._about(picks, day))
        exact = self.estimator.objective(aggregate(answers.values, self.p, day.dtype))
        asked = self.query.count_new(answers, picks, day.experts)
        # The meta-level weights learn from those, and have chosen which copy to follow.
        losses = self.for_all_days(exact.mT, day)
        meta, followed = self.weigh(self.meta, state.meta, losses, random.META, day, weigh)
        new = State(new.streams, new.tally, new.weights, meta, new.memory, new.first_bad_day)
        sent = sent + tally_of(asked, picks, self.replicas)
        return Outcome(new, picks.gather(2, followed), sent, news)

    def start(self, seed: int, dtype: torch.dtype) -> State:
        state = super().start(seed, dtype)
        uniform = random.uniform(random.bits(state.streams[random.META, :, :1], 0), dtype)
        return state._replace(meta=self.meta.start(self.copies, uniform))

    def plans(self, day: Day) -> list[Day]:
        return [day, self._about(day.weights["pick"][None], day)]

    def traffic(self, reports: Reports, day: Day) -> Traffic:
        # One poll of each server serves all the copies, and the query.
        own = super().traffic(reports, day)
        return Traffic(None, own.indices, own.values, own.pairs, own.updates)

    def probs(self, state: State) -> Tensor:
        probs = self.rule.played_probs(state.weights)
        return (probs * self.meta.rule.probs(state.meta).mT).sum(1)

    def totals(self, state: State) -> Tensor:
        """Each copy's: `[replicas, copies, n]`."""
        return self.weighing.totals(state.weights)

    def _about(self, picks: Tensor, day: Day) -> Day:
        """The day of the query on `picks`, `[days, replicas, copies]`."""
        query = Day(self.shape, day._draws, day.number, day.servers)
        query.experts = picks[..., None, None]
        query.asked = day.active
        return query


class Query(Estimator):
    """Every server reports its cost of each distinct pick. A lane is a copy, with one slot."""

    def report(self, costs: Tensor, day: Day) -> Said:
        return costs, True

    def count_new(self, reports: Reports, picks: Tensor, sample: Tensor | None) -> Traffic:
        """The reports on `picks`, `[days, replicas, copies]`, but for those that are known."""
        return Traffic(values=reports.sent.sum((3, 4)) * ~_is_repeat(picks))


class WalkQuery(Query):
    """The picks join the copies' record walk, unless they are in its sample already."""

    def report(self, costs: Tensor, day: Day) -> Said:
        return costs, records(costs, day.drawn["timers"], falling=self.aggregation == "min")

    def relay(self, reports: Reports, day: Day) -> Said:
        return self.report(reports.values, day)

    def count_new(self, reports: Reports, picks: Tensor, sample: Tensor | None) -> Traffic:
        if sample is None:  # It has all the experts.
            return Traffic()
        is_sampled = (picks[..., None] == sample.flatten(2)[:, :, None]).any(-1)
        return Traffic(pairs=reports.sent.sum((3, 4)) * ~(is_sampled | _is_repeat(picks)))


def _is_repeat(picks: Tensor) -> Tensor:
    """Whether an earlier copy has made the same pick."""
    return (picks[..., :, None] == picks[..., None, :]).tril(-1).any(-1)


class DEWA_M_P(Learner):
    """`DEWA_M` in the form of `DEWA_S_P`, with the same bound (Theorems 4.2 and 5.3).

    The copies share one walk, and their picks join it. So a day takes s polls, and about `ln(s)`
    reports for each distinct expert that is sampled or picked.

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
        walk = RecordWalk(n, s, b_e, aggregation, replacement, threshold)
        query = WalkQuery if threshold is None else Query
        super().__init__(walk, _copies(copies, eta_meta, query), **options)


class DEWA_L_P(Learner):
    """`DEWA_L` in the form of `DEWA_S_P` (Theorems 4.3 and 5.4).

    With probability `1 - 1/poly(T)`, its regret is that of `DEWA_L` plus `O(sqrt(log(T) / T))`. The
    exact norm of a pick takes a report from each server.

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
        scaling = ExponentialScaling(n, s, b_e, p, draws, replacement, threshold)
        super().__init__(scaling, _copies(copies, eta_meta), **options)


class BASE_S_P(Learner):
    """`BASE_S` in the high-probability form of `DEWA_S_P`.

    Examples:
        >>> learner = torchdewa.BASE_S_P(n=10, s=4, b_e=5, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: int,
        b_s: int = 2,
        *,
        copies: int = 8,
        eta_meta: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(UniformSum(n, s, b_e, b_s), _copies(copies, eta_meta), **options)


class BASE_M_P(Learner):
    """`BASE_M` in the high-probability form of `DEWA_S_P`.

    Examples:
        >>> learner = torchdewa.BASE_M_P(n=10, s=4, b_e=5, seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(3000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(
        self,
        n: int,
        s: int,
        b_e: int,
        b_s: int = 2,
        *,
        copies: int = 8,
        eta_meta: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(UniformMax(n, s, b_e, b_s), _copies(copies, eta_meta), **options)


def _copies(
    copies: int, eta_meta: float | None, query: type[Query] = Query
) -> "functools.partial[Copies]":
    return functools.partial(Copies, copies=copies, eta_meta=eta_meta, query=query)
