"""What all the plans share: the cells that wait for a call, the draws, and the ledgers."""

import random
from collections import defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from ...scoring.leaderboard import Standings
from ..betting.ledger import ALONE, Block, Claim, Ledger, PairedTerms
from ..betting.row import Row
from ..store.store import Question, Store
from .order import Order
from .rules import FEWEST_STEPS, Rules
from .strata import Strata

LedgerName = tuple[int, ...]  # The ids of the models that it is about.

# A block is this share of the depth so far. Smaller ones waste fewer scores after a bet has paid,
# and take more time. `benchmarks/racing.py` measures both.
_PAIRED_GROWTH = 1 / 24
_LONE_GROWTH = 1 / 12
_LONE_GROWTH_FOR_COSTLY_CALLS = 1 / 2  # A `min_batch` says that each call has a price of its own.


class Duel(NamedTuple):
    """The ledger's model bets that its mean cost less the opponent's is above the margin."""

    ledger: Ledger
    opponent: Row
    margin: float


class ContestPlan:
    """The base of the plans, for one list of models.

    All that a plan knows is in its rows, and in the blocks that it has put into the store. So it
    can be built anew at any time.

    Args:
        question: Names all that must stay the same for a stored bet to count. If any of it changes,
            the bets start again on new draws, with the scores so far free. Its text is part of the
            stored format.
    """

    def __init__(
        self, rules: Rules, rows: Sequence[Row], store: Store, question: Question, goal: float
    ) -> None:
        self.rules = rules
        self.rows = list(rows)
        self._store = store
        self._question = question
        self._goal = goal
        self._by_id = {row.id: row for row in rows}
        self._place_of = {row.id: i for i, row in enumerate(rows)}
        self._ledgers: dict[LedgerName, Ledger] = {}
        self._names: dict[Ledger, LedgerName] = {}
        # By the id of a row: the ledgers that wait for its answer. A set that keeps its order.
        self._waiting_for: defaultdict[int, dict[Ledger, None]] = defaultdict(dict)
        self._requeue()
        self._random = random.Random(f"{rules.seed} {rules.history}")
        self._order = Order(rules.about.units, rules.about.has_reruns, self._random)
        self._participants: set[int] = set()  # The ids in the last paired block.
        self._last_called = -1

    @property
    def decided(self) -> bool:
        raise NotImplementedError

    def contenders(self) -> Collection[int]:
        """The models whose scores may still matter."""
        raise NotImplementedError

    def standings(self) -> Standings:
        raise NotImplementedError

    def depends_on(self, i: int) -> bool:
        """Whether no answer can be had while this model's calls fail."""
        return False

    def note_answer(self) -> None:
        """Called once it is decided, before the last scores are saved."""

    def spent(self) -> int:
        """The scores that count toward the budget. Stored reruns count only once they are drawn."""
        if not self.rules.about.has_reruns:
            return sum(len(row.costs) for row in self.rows)
        drawn: defaultdict[int, set[int]] = defaultdict(set)
        for ledger in self._ledgers.values():
            for opponent, cells in ledger.listed.items():
                drawn[ledger.row.id] |= cells
                drawn[opponent] |= cells
        return sum(len(drawn[row.id] & row.costs.keys()) for row in self.rows)

    def release(self) -> None:
        """No call is under way, so all that is pending has to be asked again."""
        for row in self.rows:
            row.waiting = deque(row.pending)
        self._requeue()

    def next(self, most: int, draw: bool = True) -> tuple[int, list[int]] | None:
        """A model, and up to `most` cells to score it on. Without `draw`, only pending ones."""
        while not self.decided:
            if not self._ready:
                if draw and self._draw():
                    continue
                break
            i = self._ready[0]
            if self.rows[i].waiting and self._is_needed(i):
                return self._take(i, most)
            self._ready.popleft()
        return None

    def tell(self, i: int, costs: Mapping[int, float]) -> None:
        row = self.rows[i]
        for cell, cost in costs.items():
            row.answer(cell, cost)
        settled = self._waiting_for.pop(row.id, ())
        for ledger in settled:
            self._settle(ledger)
        self._learn(i, settled)

    def _draw(self) -> bool:
        """Ask for more cells. Returns False if there is nothing to do until an answer comes."""
        raise NotImplementedError

    def _learn(self, i: int, settled: Collection[Ledger]) -> None:
        """Model `i` has answered, and these ledgers have moved on."""
        raise NotImplementedError

    def _is_needed(self, i: int) -> bool:
        return i in self.contenders()

    def _requeue(self) -> None:
        self._ready = deque(i for i, row in enumerate(self.rows) if row.waiting)

    def _take(self, i: int, most: int) -> tuple[int, list[int]] | None:
        row = self.rows[i]
        fewest = self.rules.min_batch
        if fewest > 1:
            self._pad(row)
            fewest = min(fewest, len(row.waiting))
            rest = len(row.waiting) - most
            is_rest_too_small = 0 < rest < fewest
            if is_rest_too_small and len(row.waiting) >= 2 * fewest:
                most = len(row.waiting) - fewest  # So the last call needs no padding.
        if most < fewest:
            return None
        self._last_called = i
        return i, [row.waiting.popleft() for _ in range(min(most, len(row.waiting)))]

    def _pad(self, row: Row) -> None:
        """Fill a call up to `min_batch`. The extra scores are free when a bet draws them later."""
        if len(row.waiting) >= self.rules.min_batch:
            return
        order = Order(self.rules.size, self.rules.about.has_reruns, self._random)
        while len(row.waiting) < self.rules.min_batch:
            example = order.next()
            if example is None:
                break
            cell = order.first_free(example, row.costs, row.pending)
            if cell is not None:
                row.ask(cell)

    def _is_complete(self, row: Row) -> bool:
        return len(row.costs) == self.rules.size

    def _ledger(self, row: Row, opponent: Row | None = None) -> Ledger:
        """A model's ledger against all its opponents, or the one against a single opponent."""
        name = (row.id,) if opponent is None else (row.id, opponent.id)
        if name not in self._ledgers:
            ledger = Ledger(row, self._by_id, self.rules.span, self.rules.about)
            self._ledgers[name] = ledger
            self._names[ledger] = name
            for block in self._store.blocks_of(self._question, name):
                ledger.append(block)
                will_count = self.rules.awaits_span and block.opponent in self._by_id
                if will_count or ledger.counts(block):
                    self._ask_for(ledger, block)
        return self._ledgers[name]

    def _judge(self, ledger: Ledger, claim: Claim) -> None:
        ledger.judge(claim)
        self._settle(ledger)

    def _has_paid(self, ledger: Ledger) -> bool:
        return ledger.balance.peak >= self._goal

    def _will_pay(self, ledger: Ledger) -> bool:
        """Whether only late answers hold the bet up. More draws would then most likely be waste."""
        return ledger.outlook().peak >= self._goal

    def _settle(self, ledger: Ledger) -> None:
        awaited = ledger.settle()
        if awaited is not None:
            self._waiting_for[awaited.id][ledger] = None
            i = self._place_of[awaited.id]
            if awaited.waiting and i not in self._ready:
                self._ready.append(i)

    def _ask_for(self, ledger: Ledger, block: Block) -> None:
        opponents = [] if block.opponent == ALONE else [self._by_id[block.opponent]]
        for row in (*opponents, ledger.row):
            for cell in block.cells:
                row.ask(cell)

    def _enter(self, ledger: Ledger, block: Block) -> None:
        """Add a new block to a ledger, and ask for its cells."""
        if block.cells:
            ledger.append(block)
            self._store.add_block(self._question, self._names[ledger], block)
            self._ask_for(ledger, block)
            self._settle(ledger)

    def _step(self, depth: int, growth: float) -> int:
        """The size of the next block, in whole steps."""
        unit = self.rules.least_step
        return max(int(depth * growth) // unit, 1) * unit

    def _lone_step(self, row: Row, fewest: int) -> int:
        fewest = min(fewest, self.rules.size // FEWEST_STEPS + 1)
        growth = _LONE_GROWTH if self.rules.min_batch == 1 else _LONE_GROWTH_FOR_COSTLY_CALLS
        count = max(self._step(row.depth, growth), fewest)
        left = self.rules.size - row.depth
        return left if left - count < self.rules.min_batch else count

    def _draw_alone(self, ledger: Ledger, strata: Strata, count: int, bar: float | None) -> None:
        """Draw for one model, with bets that its total is above the `bar`, if there is one."""
        row = ledger.row
        listed = ledger.listed[ALONE]
        if len(listed) < row.depth:
            self._enter(ledger, Block(ALONE, [cell for cell in row.asked() if cell not in listed]))
        self._enter(ledger, Block(ALONE, *strata.draw(row, count, bar, self._random)))

    def _list_known(self, duel: Duel, usable: Collection[int] | None = None) -> None:
        """Enter the cells that both models were asked already. They count exactly, with no bet."""
        listed = duel.ledger.listed[duel.opponent.id]
        cells = [cell for cell in duel.ledger.row.asked() if cell not in listed]
        cells = [cell for cell in cells if duel.opponent.was_asked(cell)]
        if usable is not None:
            cells = [cell for cell in cells if cell in usable]
        self._enter(duel.ledger, Block(duel.opponent.id, cells))

    def _draw_paired(self, duels: Sequence[Duel], used: Collection[int] = ()) -> list[int]:
        """Draw a block of examples for all the duels at once. Returns the cells that it drew.

        Args:
            used: Cells that no duel may draw.
        """
        participants = {row.id for duel in duels for row in (duel.ledger.row, duel.opponent)}
        if not participants <= self._participants:
            self._order.restart()  # One who joins must be able to draw what the others have passed.
        self._participants = participants

        listed = [duel.ledger.listed[duel.opponent.id] for duel in duels]
        count = self._step(min(map(len, listed)), _PAIRED_GROWTH)
        drawn: list[dict[int, None]] = [{} for _ in duels]
        about = self.rules.about
        while count > 0 and (unit := self._order.next()) is not None:
            for example in about.examples_of(unit):
                is_new = False
                for earlier, cells in zip(listed, drawn, strict=True):
                    cell = self._order.first_free(example, earlier, cells, used)
                    if cell is not None:
                        cells[cell] = None
                        is_new = True
                if is_new:
                    count -= 1

        for duel, earlier, cells in zip(duels, listed, drawn, strict=True):
            horizon = about.horizon(len(earlier), self.rules.passes)
            terms = PairedTerms(duel.margin, self._goal, horizon)
            self._enter(duel.ledger, Block(duel.opponent.id, list(cells), terms))
        # The model that was called last goes on, since it may still be loaded.
        waiting = [self._place_of[id] for id in participants if self._by_id[id].waiting]
        self._ready = deque(sorted(waiting, key=lambda i: (i != self._last_called, i)))
        return [cell for cells in drawn for cell in cells]
