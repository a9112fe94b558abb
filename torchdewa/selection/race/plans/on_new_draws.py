"""The plan of a race about reruns or about the population. All its draws are paired."""

from collections import Counter
from collections.abc import Sequence

from ..betting import bet
from ..betting.ledger import Ledger
from ..betting.row import Row
from ..store.store import Question, Store
from .leaders import RacePlan
from .rules import Rules


class RaceOnNewDraws(RacePlan):
    """A race in which no draw may depend on a score that it then reveals.

    So no cell is drawn twice, and a stored score guides nothing until it is drawn. For a top of
    more than one, a model has a ledger against each leader, and all of them must pay.
    """

    def __init__(self, rules: Rules, rows: Sequence[Row], store: Store, top: int) -> None:
        # The leaders were chosen on the draws so far, so a newcomer needs a new start.
        text = f"race {rules.about.key} {rules.sign} {top} {sorted(row.id for row in rows)}"
        question = Question(text, not rules.about.outlives_examples)
        # A wrong answer needs one of the true top to lose a bet to one of the others.
        claims = 1 if top == 1 else top * max(len(rows) - top, 1)
        if rules.tolerance == 0:
            claims *= 2  # Either of two equal models could be put out, and neither should be.
        super().__init__(rules, rows, store, question, bet.goal(rules.confidence, claims), top)
        for i, row in enumerate(rows):
            if top == 1:
                self._ledger(row)
            else:
                for opponent in (*rows[:i], *rows[i + 1 :]):
                    if store.blocks_of(question, (row.id, opponent.id)):
                        self._ledger(row, opponent)
        self._drawn_cells = set()
        for ledger in self._ledgers.values():
            self._drawn_cells.update(*ledger.listed.values())
        for leaders in (*self._earlier_winners(), self._last_leaders()):
            self._set_leaders(leaders)
            if self.decided:
                break

    def _last_leaders(self) -> list[int]:
        """The opponents that were drawn against most. With no draws, the first models."""
        draws: Counter[int] = Counter()
        for ledger in self._ledgers.values():
            draws.update({opponent: len(cells) for opponent, cells in ledger.listed.items()})
        return sorted(range(len(self.rows)), key=lambda i: -draws[self.rows[i].id])[: self.top]

    def _ledger_against(self, i: int, opponent: int) -> Ledger:
        if self.top == 1:
            return self._ledger(self.rows[i])
        ledger = self._ledger(self.rows[i], self.rows[opponent])
        self._judge(ledger, self._claim)
        return ledger

    def _is_out(self, i: int) -> bool:
        return all(self._has_paid(self._ledger_against(i, leader)) for leader in self.leaders)

    def _draw(self) -> bool:
        return self._draw_for_rivals()
