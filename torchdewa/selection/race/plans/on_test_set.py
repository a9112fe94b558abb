"""The plan of a race about the test set. It has three ways to go on, and chooses among them.

1. A few models with a worst possible score get *paired* draws, and none need be scored in full.
2. In the *search*, all the models walk one shuffled order, the promising ones furthest, until the
   leader is scored to the end. That makes it a *champion*, whose total is exact. A race whose
   paired draws take too long also comes here.
3. In the *proof*, each rival draws examples of its own, and bets that its total is no less than the
   champion's. One that gets to the end with a lower total is the new champion.

A model's wealth carries over from the first way to the third.
"""

import heapq
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..betting import bet
from ..betting.ledger import Ledger
from ..betting.row import Row
from ..store.store import Question, Store
from .estimates import Estimates, MeanEstimator
from .gaps import Gaps
from .leaders import RacePlan
from .rules import Rules

# When to use paired draws. These trade a quick end among unlike models against the cheaper proof
# that a champion gives among close ones. `benchmarks/few_models.py` set them.
_MOST_PAIRED = 12  # models
# Paired draws end when the models still in, times the depth, make this many test sets.
_PAIRED_TEST_SETS = 1.4
_PAIRED_TEST_SETS_TIMES_MODELS = 6.0  # This over the number of models is a second such limit.

# The search. These trade the chance of a wrong champion against the scores spent before.
# `benchmarks/racing.py` set them.
_SEARCH_TEST_SETS = 4.0  # It takes this many test sets,
_SEARCH_SHARE = 0.1  # or this share of the pairs if that is less.
_STEEPNESS = 1.6  # A model's depth falls with this power of its rank.
_OPTIMISM = 0.6  # In standard errors, for the ranks.
_CAUTION = 0.5  # In standard errors, before a rival is named as `best` in a champion's place.
_DEPTH_TO_BE_NAMED = 1 / 8  # The share of the examples that such a rival must be scored on.
_CAUGHT_UP = 0.25  # No leader is finished until a newcomer has this much of its share of the depth.
_RANK_EVERY = 0.04  # The share by which the scores grow before the models are ranked again.
_FEWEST_IN_SEARCH = 2  # examples in a step
_FEWEST_IN_PROOF = 6

_UNLIKELY_UNSEEN = 3  # If so many errors are expected, the chance of none is 5%.
_ROUNDING = 1e-12  # Totals that differ by this share are equal.


def question_for(sign: float, floor: float, top: int) -> Question:
    """Models may come and go. A ledger itself leaves out the bets that this makes void."""
    return Question(f"race {'best' if top == 1 else 'top'} {sign} {floor + 0.0}")


class RaceOnTestSet(RacePlan):
    def __init__(self, rules: Rules, rows: Sequence[Row], store: Store, top: int) -> None:
        question = question_for(rules.sign, rules.floor, top)
        super().__init__(rules, rows, store, question, bet.goal(rules.confidence, top), top)
        self._own_ledgers = [self._ledger(row) for row in rows]
        self._estimator = MeanEstimator(self.rows, rules)
        self._scored = self.spent()
        self._newcomers = [i for i, row in enumerate(rows) if not row.costs]
        if self._scored < rules.size:
            self._newcomers = []
        self._search_cursors = [0] * len(rows)
        self._review(self._earlier_winners())

    def ranking(self) -> list[int]:
        if self._is_paired():
            return super().ranking()
        estimates = self._estimates()
        means, errors, failures, depths = estimates
        if self.leaders and not self.rivals:
            return self.leaders
        if not self.leaders:
            return self._search_ranking(estimates)[: self.top]
        # A rival is named before a champion only if it has been scored enough to be believed.
        believed = depths >= _DEPTH_TO_BE_NAMED * self.rules.size
        believed &= failures <= failures[self.leaders[-1]]
        eligible = [*self.leaders, *(i for i in sorted(self.rivals) if believed[i])]
        cautious = np.nan_to_num(means + _CAUTION * errors, nan=np.inf)
        return sorted(eligible, key=cautious.__getitem__)[: self.top]

    def gaps(self, reference: int) -> Gaps:
        gaps = super().gaps(reference)
        if self._is_paired():
            return gaps
        # In the proof, hard examples are drawn more often, so plain means would mislead.
        means, errors, _, depths = self._estimates()
        unseen = 1 - depths / self.rules.size
        # A normal interval, with room for a kind of example that has not come up yet.
        room = self._estimator.usual_range() * unseen / np.maximum(depths, 1)
        margins = math.sqrt(2 * self._goal) * errors + room
        level_margin = float(margins[reference])
        margins = np.hypot(margins, level_margin)
        margins[reference] = 0.0
        behind = means - means[reference]
        errors = np.hypot(errors, errors[reference])
        for i in np.flatnonzero((gaps.behind == 0) & (gaps.deviations == 0)).tolist():
            if i not in self.rivals:
                behind[i] = 0.0  # It has been a twin on every example so far.
        return Gaps(float(means[reference]), level_margin, behind, errors, gaps.deviations, margins)

    def tell(self, i: int, costs: Mapping[int, float]) -> None:
        self._scored += len(costs)
        super().tell(i, costs)

    def _is_paired(self) -> bool:
        """Whether the leader was found by paired draws, and is not scored in full."""
        return bool(self.leaders) and not self._is_complete(self.rows[self.leaders[-1]])

    def _estimates(self) -> Estimates:
        return self._estimator.estimates(by_strata=bool(self.leaders) and not self._is_paired())

    def _search_ranking(self, estimates: Estimates) -> list[int]:
        """Rank the rivals.

        Those with the fewest failures and half the greatest depth come first.
        """
        means, _, failures, depths = estimates
        sound = failures == failures[np.isfinite(means)].min(initial=self.rules.size)
        nth_deepest = np.sort(depths[sound])[-self.top :].min(initial=self.rules.size)
        eligible = sound & (2 * depths >= nth_deepest)
        order = np.lexsort((failures, means, ~eligible)).tolist()
        return [i for i in order if i in self.rivals]

    def _room_for_a_tie(self, i: int) -> float:
        """A model whose seen costs just equal the winner's total may have no further costs."""
        if not self.leaders or self._has_paid(self._own_ledgers[i]):
            return 0.0
        if self.rows[i].total > self.rows[self.leaders[-1]].total * (1 + _ROUNDING):
            return 0.0
        return _UNLIKELY_UNSEEN * self._estimator.usual_range() / self.rules.size

    def _ranks_last(self, i: int, winners: Sequence[int]) -> bool:
        if not self.rows[i].failures or i in winners:
            return False
        failures = self._estimates().failures
        return bool(failures[i] > failures[list(winners)].max())

    def _review(self, earlier_winners: Sequence[Sequence[int]]) -> None:
        """Find the leaders, and judge all the others by them."""
        complete = [i for i, row in enumerate(self.rows) if self._is_complete(row)]
        self._totals = {i: self.rows[i].exact_total() for i in complete}
        complete.sort(key=self._exact_standing)
        self._estimator.stratify([self.rows[i] for i in complete])
        self._queue: list[tuple[float, int, float]] = []  # A heap of progress, model and share.
        self._next_ranking = -1.0

        for winners in earlier_winners:
            if all(i in self._totals for i in winners):
                self._set_champions(sorted(winners, key=self._exact_standing))
            elif self.rules.span < math.inf:
                self._set_leaders(winners)
            if self.leaders and not self.rivals:
                return
        if len(complete) >= self.top:
            self._set_champions(complete[: self.top])
            return
        self._set_leaders([])
        if self._may_pair():
            self._set_leaders(self._search_ranking(self._estimates())[:1])

    def _exact_standing(self, i: int) -> tuple[int, float]:
        return self.rows[i].failures, self._totals[i]

    def _set_champions(self, champions: Sequence[int]) -> None:
        bar = self._totals[champions[-1]] - self.rules.tolerance * self.rules.size
        self._set_leaders(champions, bar)

    def _may_pair(self) -> bool:
        if self.rules.awaits_span and self._scored:
            return False  # There are only failures so far, and those have no differences.
        return self.rules.may_pair and self.top == 1 and len(self.rows) <= _MOST_PAIRED

    def _is_out(self, i: int) -> bool:
        row = self.rows[i]
        leader = self.rows[self.leaders[-1]]
        if row.failures != leader.failures:
            return row.failures > leader.failures
        if not (self.rules.has_floor or self._is_complete(row)):
            return False
        # The most that the leader's total can be, less the tolerance.
        bar = self._claim.bar
        unseen = self.rules.size - len(leader.costs)
        if unseen:
            bar = leader.total + unseen * self.rules.span - self.rules.tolerance * self.rules.size
        if bar < math.inf and row.total >= bar - _ROUNDING * abs(bar):
            return True
        if not unseen and self._is_complete(row):
            return self._totals[i] >= bar  # Exact totals overrule a bet.
        return self._has_paid(self._own_ledgers[i])

    def _learn(self, i: int, settled: Collection[Ledger]) -> None:
        self._estimator.forget(i)
        if self._is_complete(self.rows[i]):
            # Once it is decided, a late answer should not change the winners.
            self._review([] if self.rivals else [self.leaders])
        else:
            super()._learn(i, settled)

    def _draw(self) -> bool:
        if self._is_paired():
            if self._is_pairing_cheaper():
                return self._draw_for_rivals()
            self.rivals.add(self.leaders.pop())  # The search goes on among those that are in.
        return self._draw_by_rank()

    def _is_pairing_cheaper(self) -> bool:
        """Paired draws beat a champion early on, and later if their bets are about to pay."""
        depth = self.rows[self.leaders[0]].depth
        participants = len(self.rivals) + 1
        limit = min(_PAIRED_TEST_SETS, _PAIRED_TEST_SETS_TIMES_MODELS / len(self.rows))
        if participants * depth < limit * self.rules.size:
            return True
        return participants * self.draws_to_settle() < self.rules.size - depth

    def _draw_by_rank(self) -> bool:
        """Ask more of the model whose turn it is, if there is one."""
        is_first_turn = self._queue and self._queue[0][0] < 0
        if self._scored >= self._next_ranking and not is_first_turn:
            self._rank()
        held_back = []
        drawn = False
        while self._queue and not drawn:
            turn = heapq.heappop(self._queue)
            _, i, share = turn
            if i not in self.rivals:
                continue
            if self.rows[i].depth == self.rules.size:
                if share < math.inf:
                    continue
                held_back.append(turn)
                if self._are_champions_asked():
                    break  # The search is over, but for their last answers.
            elif self.leaders and self._will_pay(self._own_ledgers[i]):
                held_back.append(turn)
            else:
                if self.leaders:
                    self._challenge(i)
                else:
                    self._search_further(i)
                heapq.heappush(self._queue, (self._progress(i, share), i, share))
                drawn = True
        for turn in held_back:
            heapq.heappush(self._queue, turn)
        return drawn

    def _are_champions_asked(self) -> bool:
        asked_in_full = [row for row in self.rows if row.depth == self.rules.size]
        return len(asked_in_full) >= self.top

    def _rank(self) -> None:
        """Give each rival a share by its rank, and queue them by their `_progress`."""
        estimates = self._estimates()
        optimistic = np.nan_to_num(estimates.means - _OPTIMISM * estimates.errors, nan=-np.inf)
        order = [
            i for i in np.lexsort((optimistic, estimates.failures)).tolist() if i in self.rivals
        ]
        # All those that may be among the winners, and one more, get the same share.
        equals = 2 if self.leaders else self.top + 1
        shares = {i: max(rank, equals) ** -_STEEPNESS for rank, i in enumerate(order, 1)}
        if not self.leaders and self._is_search_over(shares):
            for i in self._search_ranking(estimates)[: self.top]:
                shares[i] = math.inf  # It is now scored to the end.
        self._queue = [(self._progress(i, share), i, share) for i, share in shares.items()]
        heapq.heapify(self._queue)
        self._next_ranking = self._scored + max(_RANK_EVERY * self._scored, 1)

    def _is_search_over(self, shares: dict[int, float]) -> bool:
        n = len(self.rows)
        test_sets = min(_SEARCH_TEST_SETS, _SEARCH_SHARE * n)
        if self._scored < max(test_sets * self.rules.size, _FEWEST_IN_SEARCH * n):
            return False
        first = next(iter(shares))
        usual_progress = max(row.depth for row in self.rows) / shares[first]
        newcomers = [i for i in self._newcomers if i in shares]
        return all(self._progress(i, shares[i]) >= _CAUGHT_UP * usual_progress for i in newcomers)

    def _progress(self, i: int, share: float) -> float:
        """Its depth over its share. The least goes next, and one never asked is first, at -1."""
        depth = self.rows[i].depth
        return depth / share if depth else -1.0

    def _search_further(self, i: int) -> None:
        """Ask for the model's next examples in the order of the search."""
        row = self.rows[i]
        depth = row.depth + self._lone_step(row, _FEWEST_IN_SEARCH)
        while row.depth < depth:
            start = self._search_cursors[i]
            end = start + depth - row.depth
            for example in self._estimator.order[start:end].tolist():
                row.ask(example)
            self._search_cursors[i] = end
        self._ready.append(i)

    def _challenge(self, i: int) -> None:
        """Draw the rival's next examples in the proof."""
        row = self.rows[i]
        champion = self.rows[self.leaders[-1]]
        count = self._lone_step(row, _FEWEST_IN_PROOF)
        self._ready.append(i)
        if row.failures < champion.failures:
            # It may be ahead on failures. If it fails where the champion did, they are level again.
            cells = [cell for cell in sorted(champion.failed) if not row.was_asked(cell)]
            if cells:
                for cell in cells[:count]:
                    row.ask(cell)
                return
        may_bet = self.rules.has_floor and row.failures >= champion.failures
        bar = self._claim.bar if may_bet else None
        self._draw_alone(self._own_ledgers[i], self._estimator.strata, count, bar)
