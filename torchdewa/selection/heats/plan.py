"""One round of heats: which pairs to score, and what to make of their costs."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..leaderboard import Standings, status_when_out
from .evidence import Evidence
from .failures import Failures
from .forecast import Forecast
from .lineup import Lineup
from .pick import Pick
from .tables import Tables

_RANDOM_SHARE = 0.1  # Of the budget. Those heats give every pair a chance in every round.
_LEAST_CHANCE = 0.07
_ACQUAINTED = 32  # The readings of a model before its lag, and not just its rank, counts.
_GOLDEN = (math.sqrt(5) - 1) / 2
_SILVER = math.sqrt(2) - 1
_NEVER = -1e9
_MANY_MODELS = 1000  # From here on, the time of a sort matters more than the number of calls.
_TURNS, _HEATS, _PICK = range(3)
_STRIDE = 0x9E3779B97F4A7C15F39CC0605CEDC835  # Odd and long, as in NumPy's `jumped`.
_ROUNDING = 1e-9  # Of the size of the costs. A smaller lead is a tie.
_LARGEST = 1e290  # A finite cost counts as at most this, so that no sum overflows.


class Rules(NamedTuple):
    budget: float
    half_life: float | None
    warm_start: bool
    seed: int


class Question(NamedTuple):
    shards: np.ndarray  # [heats], rising
    entrants: np.ndarray  # [heats, n]
    lucky: dict[int, np.ndarray]  # By shard: the chance of each entry, where some were drawn.
    price: int  # The entries that count toward the budget.


class Heats(Tables):
    """Change its shards, models or weights only through `arrange`."""

    ARRAYS = {
        "owed": (("s",), True),  # Whether its first heat comes on top of the budget.
        "visited": (("s",), _NEVER),
        "turn": (("s",), np.nan),  # Steps through (0, 1), and settles who enters.
        "purse": ((), 0.0),
        "round": ((), 0),
        "incumbent": (("n",), False),  # The leader, which keeps its place in a tie.
    }
    owed: np.ndarray
    visited: np.ndarray
    turn: np.ndarray
    purse: np.ndarray
    round: np.ndarray
    incumbent: np.ndarray
    _met: np.ndarray  # The shards on which some pair is known,
    _rated: np.ndarray  # and the models.

    def __init__(self, rules: Rules) -> None:
        super().__init__()
        self.rules = rules
        self.failures = Failures()
        self.evidence = Evidence(rules.half_life)
        self.picker = Pick(rules.half_life)
        self.forecast = Forecast(rules.half_life) if rules.half_life else None
        self._generator = np.random.default_rng(rules.seed)
        self._first_state = self._generator.bit_generator.state

    def arrange(self, shards: np.ndarray, models: np.ndarray, weights: np.ndarray) -> None:
        """As `rearrange`, with the shards' new weights."""
        self.rearrange(shards, models)
        self._weights = weights / (weights.sum() or 1)
        new = np.isnan(self.turn)
        self.turn[new] = self._draws(_TURNS, len(new))[new]
        self.visited[new] *= 1 + self.turn[new]
        self.owed[new] = self.rules.warm_start or self.round > 0
        self._pace = (weights / weights.max(initial=0)) ** (2 / 3)
        self._all_ranks = np.arange(1.0, len(models) + 1)
        self._phases = np.arange(len(models)) * _SILVER
        self._known: np.ndarray | None = np.zeros(0, bool)
        self.failures.review()
        self._rank()

    def ask(self) -> Question:
        """The heats of this round. It changes nothing."""
        s, n = self.evidence.gap.shape
        chances = self._chances()
        asked = self._due()
        unmet = None if self._known is None else ~self._met
        usual_size = max(float(chances.sum()), 1)

        def entrants(shards: np.ndarray, turns: np.ndarray) -> np.ndarray:
            tickets = turns[:, None] + self._phases
            tickets -= np.floor(tickets)
            entries = tickets < chances
            return entries if unmet is None else entries | unmet[shards, None] & self._playing

        # The purse buys heats on the shards that have waited longest.
        free = np.count_nonzero(asked)
        purse = float(self.purse) + self.rules.budget * n * s
        if purse > 0:
            waiting = ((self.visited - float(self.round)) * self._pace).argsort(kind="stable")
            waiting = waiting if unmet is None else waiting[~(self.owed & unmet)[waiting]]
            waiting = waiting[: math.ceil(purse / min(n, 2))]
            while purse > 0 and len(waiting):
                enough = math.ceil(purse / usual_size) + 1  # Unless these heats are small.
                offered = waiting[:enough]
                waiting = waiting[enough:]
                entries = entrants(offered, self.turn[offered])
                prices = entries.sum(1).cumsum()
                bought = prices.searchsorted(purse) + 1
                asked[offered[:bought]] |= entries[:bought]
                purse -= int(prices[-1])

        # A few more are drawn, whatever the purse holds, or an adversary could foresee them all.
        sizes = usual_size if unmet is None else np.where(unmet, n, usual_size)
        rate = _RANDOM_SHARE * self.rules.budget * n / sizes
        draws = self._draws(_HEATS, s) / rate
        lucky = {}
        drawn = (draws < 1).nonzero()[0]
        if len(drawn):
            luck = entrants(drawn, draws[drawn]) & ~asked[drawn]
            odds = np.full(s, np.minimum(rate, 1))[drawn, None]
            odds = odds * (chances if unmet is None else np.where(unmet[drawn, None], 1, chances))
            lucky = dict(zip(drawn.tolist(), np.where(luck, odds, 1), strict=True))
            asked[drawn] |= luck
        shards = np.flatnonzero(asked.any(1))
        return Question(shards, asked[shards], lucky, int(np.count_nonzero(asked) - free))

    def tell(
        self, question: Question, shards: np.ndarray, costs: np.ndarray, told: np.ndarray
    ) -> np.ndarray:
        """End the round on the `told` entries of `costs`, `[shards, n]`, asked for or not.

        Returns the rows in which the shard is to blame for the failures.
        """
        evidence = self.evidence
        now = int(self.round)
        good = told & np.isfinite(costs)
        broken = self.failures.learn(shards, good, told ^ good, self._met)
        lineup = Lineup(shards, told)
        good = lineup.pack(good)
        costs = lineup.pack(costs)
        costs = np.minimum(np.maximum(np.where(good, costs, 0), -_LARGEST), _LARGEST)
        levels = costs - evidence.gap.take(lineup.pairs)
        self._weigh(question, lineup, levels, good)
        if self.forecast:
            self.forecast.age()
        if len(shards):
            known = good if self._known is None else good & self._known.take(lineup.pairs)
            calm = evidence.calm(shards, levels, known, self._behind, self._rated)
            ages = evidence.learn(lineup, costs, good, calm, self._ranks, self._met, now)
            if self.forecast:
                weights = self._weights[shards, None] * len(self._weights)
                gaps = evidence.gap.take(lineup.pairs)
                self.forecast.learn(lineup, weights, costs, good, calm, ages, gaps)

        self.turn[question.shards] = turns = (self.turn[question.shards] + _GOLDEN) % 1
        self.visited[question.shards] = now - turns / 2  # The fraction breaks ties.
        earned = self.rules.budget * evidence.gap.size
        self.purse[()] = min(float(self.purse) + earned - question.price, earned)
        self.round[()] = now + 1
        self._rank()
        return broken

    def pick(self) -> int:
        return self.picker.draw(self.leader, self._rated & self._playing, self._draws(_PICK, 1)[0])

    def standings(self, tolerance: float, confidence: float) -> Standings:
        evidence = self.evidence
        best = self.leader
        rated = self._rated
        failed = self._failed
        estimate, behind, low, high = np.full((4, len(rated)), np.nan)
        if rated[best]:
            means = self._means(self._shares @ evidence.gap)
            behind = self._behind
            centres = means - means[best]
            estimate = self._shares @ evidence.level + means[best] + behind
            margins = evidence.margins(best, self._shares, rated, 1 - confidence)
            if (~self._met & (self.failures.of_shard < self.failures.limit)).any():
                margins = margins + np.inf  # A shard has yet to be heard.
            margins[best] = 0
            low = np.minimum(behind, centres) - margins
            high = np.maximum(behind, centres) + margins
        tie = _ROUNDING * (np.abs(evidence.level).max(initial=0) + abs(estimate[best]))
        if tolerance < tie or not tolerance:
            is_out = low > tie - tolerance  # A lead that rounding could make is no lead.
        else:
            is_out = low >= -tolerance
        status = np.where(rated, "contender", "new")
        for i in np.flatnonzero(is_out):
            status[i] = status_when_out(behind[i], low[i], tolerance)
        status[failed] = "failed"
        settled = is_out | self._given_up
        settled[best] = rated[best] and not failed[best]
        status[best] = "best" if settled[best] else status[best]
        estimate, behind, low, high = np.where(failed, np.nan, [estimate, behind, low, high])
        return Standings(best, bool(settled.all()), estimate, behind, low, high, status.tolist())

    def _rank(self) -> None:
        """Work out who leads, and all else that follows from the arrays."""
        count = self.evidence.count
        if self._known is not None:  # None stands for all, which they stay.
            known: Any = count > 0
            self._met = known.any(1)
            self._rated = known.any(0)
            self._known = None if known.size and known.all() else known
            self._shares = self._weights * self._met / (self._weights @ self._met or 1)
        self._failed, self._given_up = self.failures.verdicts(self._rated)
        self._playing = ~self._failed
        totals = self.forecast.totals(self._shares, self._known) if self.forecast else None
        means = self._means(self._shares @ self.evidence.gap if totals is None else totals)
        order = _order(self._failed, means, self.incumbent)
        self.leader = int(order[0])
        self._ranks = np.empty(len(order))
        self._ranks[order] = self._all_ranks
        self._behind = means - means[self.leader]
        self.incumbent = self._ranks == 1

    def _means(self, totals: np.ndarray) -> np.ndarray:
        """Over the shards that each model has met. NaN if there are none."""
        if self._known is None:
            return totals
        return totals / np.where(self._rated, self._shares @ self._known, np.nan)

    def _chances(self) -> np.ndarray:
        """With which each model enters a heat. The first two or three always do."""
        chances = 3 / self._ranks
        if self.forecast and (noise := self.forecast.noise()):
            lags = np.fmin(self._behind, 1e3 * noise) / noise
            known = (self.evidence.readings >= _ACQUAINTED) & (self._ranks > 2)
            chances = np.where(known, chances / (1.5 + 3 * lags**2), chances)
        chances = np.minimum(np.maximum(chances, _LEAST_CHANCE), self._playing)
        # A shard has one heat a round, so a large budget needs larger heats.
        short = self.rules.budget * len(chances) - chances.sum()
        if short > 0:
            room = self._playing - chances
            chances += room * min(short / max(room.sum(), 1e-9), 1)
        return chances

    def _due(self) -> np.ndarray:
        """The pairs on top of the budget, `[s, n]`: unknown ones, and those that failed."""
        if self._known is None and not self.failures.open:
            return np.zeros(self.evidence.gap.shape, bool)
        failures = self.failures
        known = self.evidence.count > 0
        due = (~known & (self._met | self.owed)[:, None]) | (failures.of_pair > 0)
        if self.round % math.ceil(1 / self.rules.budget) and not self._failed.all():
            due &= ~self._given_up & (self._met | (failures.of_shard < failures.limit))[:, None]
        shards = np.flatnonzero(due.any(1) & self._met)
        beside = np.where(known[shards] & ~due[shards], self._ranks, np.inf).argmin(1)
        due[shards, beside] = True  # A score says nothing without a known one beside it.
        return due

    def _weigh(
        self, question: Question, lineup: Lineup, levels: np.ndarray, good: np.ndarray
    ) -> None:
        """Give `pick` the gaps, corrected by each surprise over its chance, which is unbiased."""
        best = self.leader
        shards = lineup.shards
        is_leader = good & (lineup.models == best)
        at_leader = lineup.heats, is_leader.argmax(1, keepdims=True)
        surprises = (levels - levels[at_leader]) * (good & is_leader[at_leader])
        if question.lucky:
            for row, shard in enumerate(shards.tolist()):
                if shard in question.lucky:
                    surprises[row] /= question.lucky[shard][lineup.models[row]]
        corrections = lineup.sum_by_model(self._weights[shards, None] * surprises)
        losses = self._weights @ self.evidence.gap + corrections
        playing = self._playing
        if self._known is not None:
            playing = playing & (self._rated | (lineup.sum_by_model(good) > 0))
        if playing[best]:
            self.picker.learn(losses, best, playing)

    def _draws(self, purpose: int, size: int) -> np.ndarray:
        """Uniform numbers that follow from the seed, the round and the purpose."""
        bits = self._generator.bit_generator
        bits.state = self._first_state
        bits.advance((3 * int(self.round) + purpose) * _STRIDE)  # type: ignore[attr-defined]
        return self._generator.random(size)


def _order(failed: np.ndarray, means: np.ndarray, incumbent: np.ndarray) -> np.ndarray:
    """The models by their means, with those that failed last. A tie goes to the incumbent."""
    n = len(means)
    if n < _MANY_MODELS:
        return np.lexsort((~incumbent, means, failed))
    # The same order. With no ties among the keys, it needs no stable sort, which is much slower.
    standing = failed * n + np.unique(means, return_inverse=True)[1]
    keys = (2 * standing + ~incumbent) * n + np.arange(n)
    return np.sort(keys) % n
