"""The plan of a Gate: each candidate against the baseline.

Two bets run on the same draws. One is that the candidate is worse by more than the tolerance, and
one is that it is not. Only one of them can pay wrongly, so each gets the whole risk.

A failed call could have had any score. So a candidate passes only if it would also pass with its
own failures at the worst score, and with the baseline's at the perfect one.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from ...scoring.leaderboard import Standings
from ..betting import bet
from ..betting.ledger import Claim, Ledger
from ..betting.row import Row
from ..store.store import Question, Store
from .gaps import Gaps, draws_to_pay, paired_gaps, within_bounds
from .plan import ContestPlan, Duel
from .rules import Rules
from .strata import Strata

PASSED = "passed"
FAILED = "failed"
UNKNOWN = "unknown"

_ROUNDING = 1e-12  # Totals that differ by this share are equal.
_FEWEST_ALONE = 6  # examples in a step


class GatePlan(ContestPlan):
    """Draws until each candidate has passed or failed.

    Without a greatest cost, the baseline is scored in full, and so is a candidate that passes.

    Attributes:
        verdicts: By the candidate's place.
    """

    def __init__(self, rules: Rules, rows: Sequence[Row], store: Store, baseline: int) -> None:
        text = f"gate {rules.about.key} {rules.sign} {rules.floor + 0.0} {rules.tolerance}"
        question = Question(text, not rules.about.outlives_examples)
        super().__init__(rules, rows, store, question, bet.goal(rules.confidence))
        self.baseline = baseline
        self._baseline_row = rows[baseline]
        self._bar = math.inf  # A candidate fails with a total above it.
        self._strata: Strata | None = None
        self._has_listed_known = False
        self._to_fail: dict[int, Duel] = {}
        self._to_pass: dict[int, Duel] = {}
        for i, row in enumerate(rows):
            if i != baseline:
                base = self._baseline_row
                self._to_fail[i] = Duel(self._ledger(row, base), base, rules.tolerance)
                self._to_pass[i] = Duel(self._ledger(base, row), row, -rules.tolerance)
                self._to_pass[i].ledger.doubts_failures = True
        self.verdicts = dict.fromkeys(self._to_fail, UNKNOWN)
        self._review()

    @property
    def decided(self) -> bool:
        return UNKNOWN not in self.verdicts.values()

    def contenders(self) -> Collection[int]:
        return [self.baseline, *self._unknown()]

    def depends_on(self, i: int) -> bool:
        return i == self.baseline

    def gaps(self) -> Gaps:
        """The baseline's failures are left out, since they would flatter the candidates."""
        base = self._baseline_row
        rows = list(self.rows)
        scored = {cell: cost for cell, cost in base.costs.items() if cell not in base.failed}
        rows[self.baseline] = Row(base.id, scored)
        return paired_gaps(rows, self.baseline, self.rules, self._goal)

    def standings(self) -> Standings:
        """The intervals are cut or widened so that they agree with the verdicts."""
        gaps = self.gaps()
        behind = within_bounds(gaps.level, gaps.behind, self.rules)
        tolerance = self.rules.tolerance
        low = (behind - gaps.margins).clip(-self.rules.span, None)
        high = (behind + gaps.margins).clip(None, self.rules.span)
        status = ["baseline"] * len(self.rows)
        for i, verdict in self.verdicts.items():
            status[i] = verdict
            if self.rows[i].failures != self._baseline_row.failures:
                continue  # The verdict then rests on the failures, and not on the gap.
            if verdict == UNKNOWN:
                low[i] = np.minimum(low[i], tolerance)
                high[i] = np.maximum(high[i], tolerance)
            else:
                limit = np.minimum if verdict == PASSED else np.maximum
                for column in (low, behind, high):
                    column[i] = limit(column[i], tolerance)
        means = gaps.level + behind
        interval = gaps.interval_of_means(behind, low, high)
        return Standings(self.baseline, self.decided, means, behind, low, high, status, interval)

    def draws_to_settle(self, i: int) -> float:
        """About how many more draws would give this candidate its verdict."""
        duels = self._to_fail[i], self._to_pass[i]
        return min(draws_to_pay(*duel, self.rules.span, self._goal) for duel in duels)

    def _unknown(self) -> list[int]:
        return [i for i, verdict in self.verdicts.items() if verdict == UNKNOWN]

    def _review(self) -> None:
        if self.rules.about.is_finite and self._is_complete(self._baseline_row):
            self._bar = self._baseline_row.exact_total() + self.rules.tolerance * self.rules.size
        for i in self.verdicts:
            for ledger, opponent, margin in (self._to_fail[i], self._to_pass[i]):
                self._judge(ledger, Claim(frozenset([opponent.id]), margin, self._bar))
            self.verdicts[i] = self._verdict(i)
        self._requeue()

    def _learn(self, i: int, settled: Collection[Ledger]) -> None:
        if i != self.baseline:
            self.verdicts[i] = self._verdict(i)
        elif self._is_complete(self._baseline_row):
            self._review()
        else:
            for candidate in self.verdicts:
                self.verdicts[candidate] = self._verdict(candidate)

    def _verdict(self, i: int) -> str:
        certain = self._certain_verdict(i) if self.rules.about.is_finite else None
        if certain is not None:
            return certain
        if self.rows[i].failures != self._baseline_row.failures:
            return UNKNOWN
        to_fail = self._to_fail[i].ledger
        to_pass = self._to_pass[i].ledger
        if self._has_paid(to_fail) and self._has_paid(to_pass):  # One of them paid wrongly.
            return FAILED if to_fail.balance.wealth > to_pass.balance.wealth else PASSED
        if self._has_paid(to_fail):
            return FAILED
        return PASSED if self._has_paid(to_pass) else UNKNOWN

    def _certain_verdict(self, i: int) -> str | None:
        """The verdict if it no longer depends on the costs that are unseen."""
        row = self.rows[i]
        base = self._baseline_row
        if row.failures > base.failures:
            return FAILED if self._is_complete(base) else None
        allowance = self.rules.tolerance * self.rules.size
        allowance += _ROUNDING * (allowance + abs(base.total))
        if self._most_total(row, row.failed) <= self._least_total(base, base.failed) + allowance:
            return PASSED
        is_worse = self._least_total(row) > self._most_total(base) + allowance
        return FAILED if is_worse and row.failures == base.failures else None

    def _least_total(self, row: Row, doubted: Collection[int] = ()) -> float:
        """The least that the row's total can be, if the costs of these cells are unknown too."""
        if not self.rules.has_floor and (doubted or not self._is_complete(row)):
            return -math.inf
        return row.total - self._total_of(row, doubted)

    def _most_total(self, row: Row, doubted: Collection[int] = ()) -> float:
        unknown = self.rules.size - len(row.costs) + len(doubted)
        if not unknown:
            return row.total
        worst = self.rules.span
        if worst == math.inf and self._is_complete(row):
            # No worst cost is known, so the user's `error_score` stands, unless it is too kind.
            worst = max([*row.costs.values(), *self._baseline_row.known()[1].tolist()])
        return row.total - self._total_of(row, doubted) + unknown * worst

    def _total_of(self, row: Row, failed: Collection[int]) -> float:
        """What these failed calls add to the row's total. They all have one cost."""
        if not failed or row.failures:
            return 0.0
        return len(failed) * row.costs[next(iter(failed))]

    def _draw(self) -> bool:
        if self.rules.about.is_finite and not self.rules.may_pair:
            return self._draw_without_span()
        if self.rules.about.is_finite and not self._has_listed_known:
            self._has_listed_known = True
            for i in self._unknown():
                self._list_known(self._to_fail[i])
                self._list_known(self._to_pass[i])
        duels: list[Duel] = []
        for i in self._unknown():
            pair = self._to_fail[i], self._to_pass[i]
            if not any(self._will_pay(duel.ledger) for duel in pair):
                duels += pair
        drawn = bool(duels and self._draw_paired(duels))
        for i in self._unknown():
            self.verdicts[i] = self._verdict(i)  # Stored scores settle a bet at once.
        return drawn

    def _draw_without_span(self) -> bool:
        base = self._baseline_row
        if base.depth < self.rules.size:
            for example in range(self.rules.size):
                base.ask(example)
            self._ready.append(self.baseline)
            return True
        if not self._is_complete(base):
            return False
        if self._strata is None:
            self._strata = Strata(self.rules.size, [base])
        for i in self._unknown():
            row = self.rows[i]
            ledger = self._to_fail[i].ledger
            may_bet = self.rules.has_floor and row.costs and row.failures == base.failures
            if row.depth < self.rules.size and not (may_bet and self._will_pay(ledger)):
                # The baseline's own costs hardly vary within its strata, and would mislead.
                self._strata.learn_prior(self._strata.sums(*row.known())[None])
                count = self._lone_step(row, _FEWEST_ALONE)
                self._ready.append(i)
                self._draw_alone(ledger, self._strata, count, self._bar if may_bet else None)
                return True
        return False
