"""A model's bets that it is not the better one, and the wealth that they have won.

A ledger is a list of blocks of draws. A block's terms are fixed before its draws, and the bets are
settled in the order of the draws. So neither batches nor late answers matter. The wealth follows
from the blocks and the costs alone, and is worked out again whenever the question changes.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..about import About
from . import bet
from .observers import Observer
from .row import FAILED, Row

ALONE = 0  # The opponent of a model that is scored by itself, against a known total.


class Block(NamedTuple):
    """Draws against one opponent.

    The terms are one `PairedTerms`, or if the opponent is `ALONE`, a `LoneTerms` for each cell, end
    to end. A block without terms has no bets: it lists cells that were known already.
    """

    opponent: int
    cells: Sequence[int]
    terms: Sequence[float] = ()


class PairedTerms(NamedTuple):
    """Both models are scored on each draw. The bet is on this one's cost less the opponent's.

    The stakes follow from these terms and the earlier draws. So a change to `bet.stake_for` changes
    stored verdicts, and needs a new version of the stored format.
    """

    margin: float  # The stakes aim to show that the mean difference is above this.
    goal: float
    horizon: float  # The cells that are expected from here on.


class LoneTerms(NamedTuple):
    """`base + gain * cost` is an unbiased estimate of the total of the cells not drawn before."""

    stake: float
    bar: float  # The stake aims to show that the model's whole total is above this.
    base: float
    gain: float  # One over the chance of this draw.
    least: float  # The least that the estimate could have been.


class Claim(NamedTuple):
    """What the wealth is to refute: that the model is as good as all of this says.

    Its mean cost less a leader's is at most `margin`, and less any other opponent's at most 0. Its
    total cost is at most `bar`.
    """

    leaders: frozenset[int] = frozenset()
    margin: float = 0.0
    bar: float = math.inf


class Differences(NamedTuple):
    """The count and the sums of the model's costs less an opponent's."""

    size: int = 0
    total: float = 0.0
    squares: float = 0.0


_NO_DIFFERENCES = Differences()
_LONE_WIDTH = len(LoneTerms._fields)


class Balance:
    """Where a ledger stands after some of its draws."""

    def __init__(self) -> None:
        self.block = 0  # The next draw to settle is in this block,
        self.draw = 0  # at this place.
        self.wealth = 0.0
        self.peak = 0.0
        self.aimed_wealth = 0.0  # At the blocks' own margins. Stakes must not depend on the claim.
        self.seen = 0.0  # The total cost in the blocks that are `ALONE`.
        self.differences: dict[int, Differences] = {}  # By opponent, as are the next.
        self.observers: dict[int, Observer] = {}

    def copy(self) -> "Balance":
        other = copy.copy(self)
        other.differences = dict(self.differences)
        other.observers = {id: one.copy() for id, one in self.observers.items()}
        return other


class Ledger:
    """Blocks against an opponent that is not among the `rows` do not count.

    Args:
        row: The model that bets.
        rows: All the models of the question, by id.
        span: The greatest possible cost. If it is infinite, paired bets do not count.
        about: What the bets are about.

    Attributes:
        doubts_failures: Whether a failed call counts as whatever is worst for this bet. Otherwise
            it counts as its cost. Set it before the first bet is settled.
        listed: The cells in the blocks against each opponent.
        balance: After all the draws up to the first that is pending.
    """

    def __init__(self, row: Row, rows: Mapping[int, Row], span: float, about: About) -> None:
        self.row = row
        self.blocks: list[Block] = []
        self.listed: defaultdict[int, set[int]] = defaultdict(set)
        self.balance = Balance()
        self.doubts_failures = False
        self._rows = rows
        self._span = span
        self._about = about
        self._claim = Claim()

    def counts(self, block: Block) -> bool:
        return block.opponent == ALONE or (block.opponent in self._rows and self._span < math.inf)

    def append(self, block: Block) -> None:
        self.listed[block.opponent].update(block.cells)
        if self.counts(block):
            self.blocks.append(block)

    def judge(self, claim: Claim) -> None:
        """From now on, bet against this claim. Call `settle` next."""
        if claim.margin == 0:
            claim = claim._replace(leaders=frozenset())  # They make no difference then.
        if claim != self._claim:
            self._claim = claim
            self.balance = Balance()

    def settle(self) -> Row | None:
        """Take in the answers up to the first that is pending. Returns the row that owes it."""
        return self._advance(self.balance, skip_pending=False)

    def outlook(self) -> Balance:
        """The balance without the pending draws. It guides the next ones, and proves nothing."""
        if self.balance.block == len(self.blocks):
            return self.balance
        balance = self.balance.copy()
        self._advance(balance, skip_pending=True)
        return balance

    def _advance(self, balance: Balance, skip_pending: bool) -> Row | None:
        while balance.block < len(self.blocks):
            block = self.blocks[balance.block]
            own_costs = self.row.costs
            opponent = self._rows.get(block.opponent)
            while balance.draw < len(block.cells):
                cell = block.cells[balance.draw]
                if cell not in own_costs:
                    if not skip_pending:
                        return self.row
                elif opponent is None:
                    self._settle_alone(balance, block, own_costs[cell])
                elif cell in opponent.costs:
                    self._settle_paired(balance, block, cell, opponent)
                elif not skip_pending:
                    return opponent
                if balance.wealth > balance.peak:
                    balance.peak = balance.wealth
                balance.draw += 1
            balance.block += 1
            balance.draw = 0
        return None

    def _settle_alone(self, balance: Balance, block: Block, cost: float) -> None:
        if cost == FAILED:
            cost = 0.0  # Failures are compared apart from the costs.
        if block.terms:
            start = _LONE_WIDTH * balance.draw
            stake, bar, base, gain, least = block.terms[start : start + _LONE_WIDTH]
            greatest_loss = bar - balance.seen - least
            # A bet against a lower bar, of a champion that has left, says nothing about this one.
            if stake and bar >= self._claim.bar and greatest_loss > 0:
                stake = min(stake, bet.MOST_AT_RISK / greatest_loss)
                unseen = self._claim.bar - balance.seen
                balance.wealth += bet.gain(stake, base + gain * cost, unseen)
        balance.seen += cost

    def _settle_paired(self, balance: Balance, block: Block, cell: int, opponent: Row) -> None:
        own = self.row.costs[cell]
        theirs = opponent.costs[cell]
        if self.doubts_failures:
            own = 0.0 if cell in self.row.failed else own
            theirs = self._span if cell in opponent.failed else theirs
        about = self._about
        if block.opponent not in balance.observers:
            balance.observers[block.opponent] = about.observer()
        # From here on, costs and margins are measured in spans.
        observed = balance.observers[block.opponent].observe(cell, (own - theirs) / self._span)
        if observed is None:
            return
        difference, least, share = observed
        size, total, squares = balance.differences.get(block.opponent, _NO_DIFFERENCES)
        if block.terms:
            margin, goal, horizon = block.terms
            aimed_mean = about.mean_of_next(margin / self._span, size, total)
            # One imagined difference of full size keeps the first stakes modest.
            mean = total / (size + 1)
            variance = (squares - total * mean + 1) / (size + 1)
            shortfall = goal - balance.aimed_wealth
            horizon = max((horizon - balance.draw) * (about.units / about.size), 1)
            stake = bet.stake_for(mean - aimed_mean, variance, shortfall, horizon)
            # The wealth must stay positive under any claim, also if this opponent stops leading.
            highest_mean = aimed_mean if margin >= 0 else about.mean_of_next(0.0, size, total)
            greatest_loss = highest_mean - least
            if stake * greatest_loss > bet.MOST_AT_RISK:
                stake = bet.MOST_AT_RISK / greatest_loss
            gain = bet.gain(stake * share, difference, aimed_mean)
            balance.aimed_wealth += gain
            claimed = self._claim.margin if block.opponent in self._claim.leaders else 0.0
            if claimed != margin:
                claimed_mean = about.mean_of_next(claimed / self._span, size, total)
                gain = bet.gain(stake * share, difference, claimed_mean)
            balance.wealth += gain
            # Later stakes should see the draw at the size at which it was bet on.
            difference -= (1 - share) * (difference - aimed_mean)
        balance.differences[block.opponent] = Differences(
            size + 1, total + difference, squares + difference * difference
        )
