"""The plan of a Gate: each candidate against the baseline.

Two bets run on the same draws. One is that the candidate is worse by more than the tolerance, and
one is that it is not. Only one of them can pay wrongly, so each gets the whole risk.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from ...scoring.leaderboard import Standings
from ..betting import bet
from ..betting.about import TEST_SET
from ..betting.ledger import Claim, Ledger
from ..betting.row import Row
from .gaps import Gaps, draws_to_pay, paired_gaps, within_bounds
from .plan import Blocks, ContestPlan, Duel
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

    def __init__(self, rules: Rules, rows: Sequence[Row], blocks: Blocks, baseline: int) -> None:
        super().__init__(rules, rows, blocks, bet.goal(rules.confidence))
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
        self.verdicts = dict.fromkeys(self._to_fail, UNKNOWN)
        self._review()

    @property
    def decided(self) -> bool:
        return UNKNOWN not in self.verdicts.values()

    def contenders(self) -> Collection[int]:
        return [self.baseline, *self._unknown()]

    def gaps(self) -> Gaps:
        return paired_gaps(self.rows, self.baseline, self.rules, self._goal)

    def standings(self) -> Standings:
        """The intervals are cut or widened so that they agree with the verdicts."""
        level, behind, _, _, margins = self.gaps()
        behind = within_bounds(level, behind, self.rules)
        tolerance = self.rules.tolerance
        low = (behind - margins).clip(-self.rules.span, None)
        high = (behind + margins).clip(None, self.rules.span)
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
        return Standings(self.baseline, self.decided, level + behind, behind, low, high, status)

    def draws_to_settle(self, i: int) -> float:
        """About how many more draws would give this candidate its verdict."""
        duels = self._to_fail[i], self._to_pass[i]
        return min(draws_to_pay(*duel, self.rules.span, self._goal) for duel in duels)

    def _unknown(self) -> list[int]:
        return [i for i, verdict in self.verdicts.items() if verdict == UNKNOWN]

    def _review(self) -> None:
        if self.rules.about == TEST_SET and self._is_complete(self._baseline_row):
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
        certain = self._certain_verdict(i) if self.rules.about == TEST_SET else None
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
        if row.failures < base.failures:
            return PASSED if self._is_complete(row) else None
        least, most = self._range_of_total(row)
        least_of_base, most_of_base = self._range_of_total(base)
        allowance = self.rules.tolerance * self.rules.size
        allowance += _ROUNDING * (allowance + abs(base.total))
        if most <= least_of_base + allowance:
            return PASSED
        return FAILED if least > most_of_base + allowance else None

    def _range_of_total(self, row: Row) -> tuple[float, float]:
        unseen = self.rules.size - len(row.costs)
        if not unseen:
            return row.total, row.total
        least = row.total if self.rules.has_floor else -math.inf
        return least, row.total + unseen * self.rules.span

    def _draw(self) -> bool:
        if self.rules.about == TEST_SET and not self.rules.may_pair:
            return self._draw_without_span()
        if self.rules.about == TEST_SET and not self._has_listed_known:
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
