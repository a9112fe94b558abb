"""One round of a Selector: which pairs to score, and what to make of their costs."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...scoring.leaderboard import Standings, status_when_out
from . import intervals, schedule
from .evidence import Evidence
from .failures import Failures
from .forecast import Forecast
from .packing import Packing
from .pick import HedgedPick
from .schedule import RoundRequest, VisitDrawer
from .tables import Tables, field

# A shard is visited in proportion to this power of its weight. For gaps that drift as random walks,
# that gives their weighted mean the least variance.
_PACE_POWER = 2 / 3
_NEVER = -1e9  # The round of a shard's last visit, before its first.
_MANY_MODELS = 1000  # From here on, the time of a sort matters more than the number of calls.
_ROUNDING = 1e-9  # A lead of less than this share of the costs is a tie.
_LARGEST = 1e290  # A finite cost counts as at most this, so that no sum overflows.

# Each round has a stream of random numbers for each of these purposes.
_PURPOSES = 3
_FOR_TURNS, _FOR_VISITS, _FOR_PICK = range(_PURPOSES)
_STRIDE = 0x9E3779B97F4A7C15F39CC0605CEDC835  # Between two streams, as in NumPy's `jumped`.


class RoundRules(NamedTuple):
    budget: float
    half_life: float | None
    warm_start: bool
    seed: int


class RoundPlan(Tables):
    """Change its shards, models or weights only through `arrange`."""

    # Whether a shard's first visit comes on top of the budget.
    first_is_free: np.ndarray = field("s", blank=True, stored_as="owed")
    last_visit: np.ndarray = field("s", blank=_NEVER, stored_as="visited")
    # Where a shard stands in its sequence of draws, in (0, 1).
    turn: np.ndarray = field("s", blank=np.nan)
    # The pairs that earlier rounds left unused. It is below 0 if they asked for too many.
    carried_over: np.ndarray = field(blank=0.0, stored_as="purse")
    round: np.ndarray = field(blank=0)
    incumbent: np.ndarray = field("n", blank=False)  # The leader, which keeps its place in a tie.

    # The pairs that were ever read, `[s, n]`. It is None once that is all of them, to save time.
    _known: np.ndarray | None
    _known_shards: np.ndarray  # Those with a known pair.
    _known_models: np.ndarray

    def __init__(self, rules: RoundRules) -> None:
        super().__init__()
        self.rules = rules
        self.failures = Failures()
        self.evidence = Evidence(rules.half_life)
        self.picker = HedgedPick(rules.half_life)
        self.forecast = Forecast(rules.half_life) if rules.half_life else None
        self._generator = np.random.default_rng(rules.seed)
        self._first_state = self._generator.bit_generator.state

    def arrange(self, shards: np.ndarray, models: np.ndarray, weights: np.ndarray) -> None:
        """As `rearrange`, with the shards' new weights."""
        self.rearrange(shards, models)
        self._weights = weights / (weights.sum() or 1)
        self._pace = (weights / weights.max(initial=0)) ** _PACE_POWER
        is_new = np.isnan(self.turn)
        self.turn[is_new] = self._uniforms(_FOR_TURNS, len(is_new))[is_new]
        self.last_visit[is_new] *= 1 + self.turn[is_new]  # They get their first visits at random.
        self.first_is_free[is_new] = self.rules.warm_start or self.round > 0
        self._all_ranks = np.arange(1.0, len(models) + 1)
        self._phases = np.arange(len(models)) * schedule.MODEL_STEP
        self.failures.review()
        self._find_known()
        self._rank()

    def ask(self) -> RoundRequest:
        """The pairs of this round. It changes nothing."""
        s, n = self.evidence.gap.shape
        asked = self._free_pairs()
        free = np.count_nonzero(asked)
        new_shards = None if self._known is None else ~self._known_shards
        drawer = VisitDrawer(asked, self._probabilities(), self._phases, self._active, new_shards)
        allowance = float(self.carried_over) + self.rules.budget * n * s
        if allowance > 0:
            waits = (float(self.round) - self.last_visit) * self._pace
            waiting = (-waits).argsort(kind="stable")
            if new_shards is not None:
                is_asked_in_full = self.first_is_free & new_shards
                waiting = waiting[~is_asked_in_full[waiting]]
            drawer.visit_in_turn(waiting, self.turn, allowance)
        # These come whatever the allowance, or an adversary could foresee all of a round.
        probabilities = drawer.visit_at_random(self._uniforms(_FOR_VISITS, s), self.rules.budget)
        shards = np.flatnonzero(asked.any(1))
        charged = int(np.count_nonzero(asked) - free)
        return RoundRequest(shards, asked[shards], probabilities, charged)

    def tell(
        self, request: RoundRequest, shards: np.ndarray, costs: np.ndarray, told: np.ndarray
    ) -> np.ndarray:
        """End the round on the `told` entries of `costs`, `[shards, n]`, asked for or not.

        Returns:
            The rows in which the shard is to blame for the failures.
        """
        now = int(self.round)
        good = told & np.isfinite(costs)
        broken = self.failures.learn(shards, good, told ^ good, self._known_shards)
        packing = Packing(shards, told)
        good = packing.pack(good)
        costs = np.where(good, packing.pack(costs), 0)
        costs = np.minimum(np.maximum(costs, -_LARGEST), _LARGEST)
        levels = costs - self.evidence.gap.take(packing.pairs)
        self._update_pick(request, packing, levels, good)
        if self.forecast:
            self.forecast.age()
        if len(shards):
            self._update_gaps(packing, costs, levels, good)

        turns = (self.turn[request.shards] + schedule.VISIT_STEP) % 1
        self.turn[request.shards] = turns
        self.last_visit[request.shards] = now - turns / 2  # The fraction breaks ties.
        per_round = self.rules.budget * self.evidence.gap.size
        left = float(self.carried_over) + per_round - request.charged
        self.carried_over[()] = min(left, per_round)
        self.round[()] = now + 1
        if self._known is not None:
            self._find_known()
        self._rank()
        return broken

    def pick(self) -> int:
        uniform = self._uniforms(_FOR_PICK, 1)[0]
        return self.picker.draw(self.leader, self._known_models & self._active, uniform)

    def standings(self, tolerance: float, confidence: float) -> Standings:
        best = self.leader
        failed = self._failed
        numbers = self._estimates(1 - confidence)
        estimate, behind, low, _ = numbers
        tie = _ROUNDING * (np.abs(self.evidence.level).max(initial=0) + abs(estimate[best]))
        if tolerance < tie or not tolerance:
            is_out = low > tie - tolerance  # A lead that rounding could make is no lead.
        else:
            is_out = low >= -tolerance

        status = np.where(self._known_models, "contender", "new")
        for i in np.flatnonzero(is_out):
            status[i] = status_when_out(behind[i], low[i], tolerance)
        status[failed] = "failed"
        settled = is_out | self._given_up
        settled[best] = self._known_models[best] and not failed[best]
        if settled[best]:
            status[best] = "best"
        estimate, behind, low, high = np.where(failed, np.nan, numbers)
        return Standings(best, bool(settled.all()), estimate, behind, low, high, status.tolist())

    def _estimates(self, risk: float) -> np.ndarray:
        """Each model's `estimate`, `behind`, `low` and `high`: `[4, n]`."""
        evidence = self.evidence
        best = self.leader
        if not self._known_models[best]:
            return np.full((4, len(self._known_models)), np.nan)
        means = self._means(self._shares @ evidence.gap)
        estimate = self._shares @ evidence.level + means[best] + self._behind
        margins = intervals.margins(evidence, best, self._shares, self._known_models, risk)
        is_awaited = ~self._known_shards & (self.failures.of_shard < self.failures.limit)
        if is_awaited.any():
            margins = margins + np.inf
        margins[best] = 0
        # The interval is around the running means. It is widened to take in the forecast.
        centres = means - means[best]
        low = np.minimum(self._behind, centres) - margins
        high = np.maximum(self._behind, centres) + margins
        return np.array([estimate, self._behind, low, high])

    def _find_known(self) -> None:
        known: Any = self.evidence.count > 0
        self._known_shards = known.any(1)
        self._known_models = known.any(0)
        self._known = None if known.size and known.all() else known
        known_weight = self._weights @ self._known_shards
        self._shares = self._weights * self._known_shards / (known_weight or 1)

    def _rank(self) -> None:
        """Work out who leads, and how far the others are behind."""
        self._failed, self._given_up = self.failures.verdicts(self._known_models)
        self._active = ~self._failed
        if self.forecast:
            totals = self.forecast.totals(self._shares, self._known)
        else:
            totals = self._shares @ self.evidence.gap
        means = self._means(totals)
        order = _order(self._failed, means, self.incumbent)
        self.leader = int(order[0])
        self._ranks = np.empty(len(order))
        self._ranks[order] = self._all_ranks
        self._behind = means - means[self.leader]
        self.incumbent = self._ranks == 1

    def _means(self, totals: np.ndarray) -> np.ndarray:
        """Each model's mean over the shards on which it is known, or NaN if there are none."""
        if self._known is None:
            return totals
        return totals / np.where(self._known_models, self._shares @ self._known, np.nan)

    def _probabilities(self) -> np.ndarray:
        """The probability with which each model is scored in a visit."""
        ranks = self._ranks
        probabilities = schedule.by_rank(ranks)
        noise = self.forecast.noise() if self.forecast else 0.0
        if noise:
            readings = self.evidence.readings
            probabilities = schedule.damped(probabilities, ranks, readings, self._behind, noise)
        return schedule.within_limits(probabilities, self._active, self.rules.budget)

    def _free_pairs(self) -> np.ndarray:
        """The pairs on top of the budget, `[s, n]`: unknown ones, and those that failed."""
        failures = self.failures
        if self._known is None and not failures.has_streak:
            return np.zeros(self.evidence.gap.shape, bool)
        known = self.evidence.count > 0
        is_shard_due = self._known_shards | self.first_is_free
        due = (~known & is_shard_due[:, None]) | (failures.of_pair > 0)
        # What keeps failing is tried again only once in `1 / budget` rounds.
        is_retry_round = self.round % math.ceil(1 / self.rules.budget) == 0
        if not (is_retry_round or self._failed.all()):
            is_shard_sound = self._known_shards | (failures.of_shard < failures.limit)
            due &= ~self._given_up & is_shard_sound[:, None]
        # A score says nothing without a known one beside it, so the best known model joins in.
        shards = np.flatnonzero(due.any(1) & self._known_shards)
        best_known = np.where(known[shards] & ~due[shards], self._ranks, np.inf).argmin(1)
        due[shards, best_known] = True
        return due

    def _update_gaps(
        self, packing: Packing, costs: np.ndarray, levels: np.ndarray, good: np.ndarray
    ) -> None:
        evidence = self.evidence
        shards = packing.shards
        known = good if self._known is None else good & self._known.take(packing.pairs)
        inliers = evidence.inliers(shards, levels, known, self._behind, self._known_models)
        now = int(self.round)
        ages = evidence.learn(packing, costs, good, inliers, self._ranks, self._known_shards, now)
        if self.forecast:
            weights = self._weights[shards, None] * len(self._weights)
            gaps = evidence.gap.take(packing.pairs)
            self.forecast.learn(packing, weights, costs, good, inliers, ages, gaps)

    def _update_pick(
        self, request: RoundRequest, packing: Packing, levels: np.ndarray, good: np.ndarray
    ) -> None:
        """Give the picker the gaps plus each residual over its probability, which is unbiased."""
        best = self.leader
        shards = packing.shards
        is_leader = good & (packing.models == best)
        at_leader = (packing.visits, is_leader.argmax(1, keepdims=True))
        is_compared = good & is_leader[at_leader]
        residuals = (levels - levels[at_leader]) * is_compared
        if request.probabilities:
            for visit, shard in enumerate(shards.tolist()):
                if shard in request.probabilities:
                    residuals[visit] /= request.probabilities[shard][packing.models[visit]]
        corrections = packing.sum_by_model(self._weights[shards, None] * residuals)
        losses = self._weights @ self.evidence.gap + corrections
        active = self._active
        if self._known is not None:
            active = active & (self._known_models | (packing.sum_by_model(good) > 0))
        if active[best]:
            self.picker.learn(losses, best, active)

    def _uniforms(self, purpose: int, size: int) -> np.ndarray:
        """Uniform numbers that follow from the seed, the round and the purpose."""
        bits = self._generator.bit_generator
        bits.state = self._first_state
        stream = _PURPOSES * int(self.round) + purpose
        bits.advance(stream * _STRIDE)  # type: ignore[attr-defined]
        return self._generator.random(size)


def _order(failed: np.ndarray, means: np.ndarray, incumbent: np.ndarray) -> np.ndarray:
    """The models by their means, with those that failed last. A tie goes to the incumbent."""
    n = len(means)
    if n < _MANY_MODELS:
        return np.lexsort((~incumbent, means, failed))
    # The same order, from one integer key whose digits are the three keys above and the index.
    # No two keys are then equal, so it needs no stable sort, which is much slower.
    keys = np.unique(means, return_inverse=True)[1] + np.where(failed, n, 0)
    keys = 2 * keys + np.where(incumbent, 0, 1)
    keys = n * keys + np.arange(n)
    return np.sort(keys) % n
