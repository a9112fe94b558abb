"""What both kinds of race share: the leaders, the rivals, and paired draws for all of them.

All the models that are still in go through the same random examples. Each rival bets that it is no
better than the leader, within the tolerance. It is out once that bet has paid.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from ...scoring.fingerprints.parts import short_id
from ...scoring.leaderboard import Standings, status_when_out
from ..betting.ledger import Balance, Claim, Ledger
from ..betting.row import Row
from ..store.store import Question, Store
from .gaps import Gaps, draws_to_pay, paired_gaps, within_bounds
from .plan import ContestPlan, Duel
from .rules import Rules

# A rival takes the lead only if it is ahead by this share of the tolerance. A change of leader
# takes the tolerance out of the other models' bets, and so may bring them back in. A higher share
# avoids more of that, and keeps a worse leader for longer. `benchmarks/few_models.py` measures it.
_LEAD_TO_TAKE_OVER = 0.5


class RacePlan(ContestPlan):
    """The base of both kinds of race. It is decided once no rival is left.

    Attributes:
        leaders: The `top` models that the others are judged against, or none yet.
        rivals: The other models that are not out.
    """

    def __init__(
        self,
        rules: Rules,
        rows: Sequence[Row],
        store: Store,
        question: Question,
        goal: float,
        top: int,
    ) -> None:
        super().__init__(rules, rows, store, question, goal)
        self.top = top
        settings = sorted(self._by_id), top, rules.tolerance, rules.confidence
        self._answer_key = short_id(question.text, repr(settings))
        self.leaders: list[int] = []
        self.rivals = set(range(len(rows)))
        self._claim = Claim()
        # If a cell may be drawn only once, those that were. No other cell may guide the bets then.
        self._drawn_cells: set[int] | None = None
        self._duels: set[tuple[Ledger, int]] = set()  # Those of the last block, by opponent's id.

    @property
    def decided(self) -> bool:
        return not self.rivals or len(self.rows) <= self.top

    def contenders(self) -> Collection[int]:
        return self.rivals.union(self.leaders)

    def ranking(self) -> list[int]:
        """The `top` models that are most likely the best, best first."""
        winners = self._by_gap_to(self.leaders[0], sorted(self.contenders()))[: self.top]
        if self.top > 1:  # The leaderboard measures from the first, and must agree.
            winners[1:] = self._by_gap_to(winners[0], winners[1:])
        return winners

    def gaps(self, reference: int) -> Gaps:
        return paired_gaps(self.rows, reference, self.rules, self._goal)

    def note_answer(self) -> None:
        """Near ties have several right answers. A question that comes back should get the same."""
        earlier = self._store.recall("winners", self._answer_key) or []
        winners = sorted(self.rows[i].id for i in self.leaders)
        if winners and winners not in earlier:
            self._store.note("winners", self._answer_key, value=[*earlier, winners])

    def draws_to_settle(self) -> float:
        """About how many more draws would decide it. It is infinite if the scores show no lead."""
        needs = [0.0]
        for i in self.rivals:
            for leader in self.leaders:
                # Either of the two may come to lead.
                pairs = (i, leader), (leader, i)
                needs.append(min(self._draws_to_put_out(*pair) for pair in pairs))
        return max(needs)

    def _earlier_winners(self) -> list[list[int]]:
        """Those of this same question. They stay the winners while their proof holds."""
        earlier = self._store.recall("winners", self._answer_key) or []
        return [[self._place_of[model] for model in winners] for winners in earlier]

    def _draws_to_put_out(self, i: int, opponent: int) -> float:
        ledger = self._ledger_against(i, opponent)
        margin = -self.rules.tolerance
        return draws_to_pay(ledger, self.rows[opponent], margin, self.rules.span, self._goal)

    def _by_gap_to(self, reference: int, models: Sequence[int]) -> list[int]:
        if len(models) == 1:
            return list(models)
        behind = np.nan_to_num(self.gaps(reference).behind, nan=np.inf)
        return sorted(models, key=lambda i: (behind[i], i not in self.leaders))

    def _ledger_against(self, i: int, opponent: int) -> Ledger:
        return self._ledger(self.rows[i])

    def _is_out(self, i: int) -> bool:
        """Whether it is proved that this model is no better than the leaders."""
        raise NotImplementedError

    def _is_needed(self, i: int) -> bool:
        if i in self.rivals or i in self.leaders:
            return True
        # A model that is out may still owe an answer to a bet that was made against it.
        waiting = (self._place_of[ledger.row.id] for ledger in self._waiting_for[self.rows[i].id])
        return any(bettor in self.rivals or bettor in self.leaders for bettor in waiting)

    def _set_leaders(self, leaders: Sequence[int], bar: float = math.inf) -> None:
        """Judge all the models against these leaders, and their totals against the bar."""
        self.leaders = list(leaders)
        self._claim = Claim(frozenset(self.rows[i].id for i in leaders), -self.rules.tolerance, bar)
        for ledger in self._ledgers.values():
            self._judge(ledger, self._claim)
        others = [i for i in range(len(self.rows)) if i not in self.leaders]
        if self.leaders:
            others = [i for i in others if not self._is_out(i)]
        self.rivals = set(others)
        self._requeue()

    def _drop_if_out(self, i: int) -> None:
        if i in self.rivals and self.leaders and self._is_out(i):
            self.rivals.remove(i)

    def _learn(self, i: int, settled: Collection[Ledger]) -> None:
        self._drop_if_out(i)
        for ledger in settled:
            if ledger.row is not self.rows[i]:
                self._drop_if_out(self._place_of[ledger.row.id])

    def _draw_for_rivals(self) -> bool:
        """Draw the next paired block for all the rivals. Returns whether it has any cells."""
        duels, gaps = self._next_duels()
        if not duels:
            return False
        closest, leader = min(gaps, key=gaps.__getitem__)
        lead_needed = _LEAD_TO_TAKE_OVER * self.rules.tolerance if len(self.rows) > 2 else 0.0
        if gaps[closest, leader] < -lead_needed:
            self._set_leaders([closest if i == leader else i for i in self.leaders])
            duels, gaps = self._next_duels()
        cells = self._draw_paired(duels, self._drawn_cells or ()) if duels else []
        if self._drawn_cells is not None:
            self._drawn_cells.update(cells)
        for i in list(self.rivals):
            self._drop_if_out(i)  # Stored scores settle a bet at once.
        return bool(cells)

    def _next_duels(self) -> tuple[list[Duel], dict[tuple[int, int], float]]:
        """The duels of the next block, and how far each rival in them is behind its leader."""
        duels = []
        gaps = {}
        for i in sorted(self.rivals):
            for leader in self.leaders:
                duel = self._duel(i, leader)
                outlook = duel.ledger.outlook()
                if outlook.peak < self._goal:  # Otherwise only late answers keep it in.
                    duels.append(duel)
                    gaps[i, leader] = self._mean_gap(outlook, duel.opponent)
        if duels:
            # The leader bets against its closest rival, in case they change places.
            closest, leader = min(gaps, key=gaps.__getitem__)
            duels.append(self._duel(leader, closest))
        self._duels = {(duel.ledger, duel.opponent.id) for duel in duels}
        return duels, gaps

    def _mean_gap(self, balance: Balance, opponent: Row) -> float:
        differences = balance.differences.get(opponent.id)
        if differences is None or differences.total == 0:
            return 0.0
        return differences.total / differences.size * self.rules.span

    def _duel(self, i: int, opponent: int) -> Duel:
        duel = Duel(self._ledger_against(i, opponent), self.rows[opponent], -self.rules.tolerance)
        if (duel.ledger, duel.opponent.id) not in self._duels:
            self._list_known(duel, self._drawn_cells)
        return duel

    def standings(self) -> Standings:
        """Estimates that agree with what is proved."""
        winners = self.ranking()
        gaps = self.gaps(winners[0])
        behind = within_bounds(gaps.level, gaps.behind, self.rules)
        low = behind - gaps.margins
        high = behind + gaps.margins
        last = behind[winners[-1]]
        tolerance = self.rules.tolerance
        contenders = self.contenders()
        status = []
        for i, row in enumerate(self.rows):
            if self._ranks_last(i, winners) or (row.failures and np.isnan(behind[i])):
                status.append("failed")
            elif np.isnan(behind[i]):
                status.append("new" if i in contenders else "beaten")
            elif i in winners:
                status.append("best")
            elif i in contenders:
                status.append("contender")
            else:
                low[i] = np.fmax(low[i], last - tolerance)
                behind[i] = max(behind[i], low[i])
                high[i] = max(high[i], low[i])
                near = max(tolerance, self._room_for_a_tie(i))
                status.append(status_when_out(behind[i] - last, low[i] - last, near))
        means = gaps.level + behind
        interval = gaps.interval_of_means(behind, low, high)
        return Standings(winners[0], self.decided, means, behind, low, high, status, interval)

    def _room_for_a_tie(self, i: int) -> float:
        """How far behind a model that is out may look, and yet well be as good as the winner."""
        return 0.0

    def _ranks_last(self, i: int, winners: Sequence[int]) -> bool:
        """Whether the model has more failures than a winner may have."""
        return False
