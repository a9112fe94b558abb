"""One model's row of the table of costs."""

import math
from collections import deque

import numpy as np

FAILED = math.inf  # The cost of a failure that counts as no number.


class Row:
    """A *cell* is `example + rerun * examples`. Without reruns, it is just the example's place.

    Costs are measured from the least possible cost, if there is one. So they are at least 0.

    Attributes:
        id: Stands for the model in its opponents' bets.
        costs: The known ones, by cell.
        pending: The cells that were asked and not yet answered. It is a set that keeps its order.
        waiting: Those of them that are not under way.
        total: The sum of the costs that are numbers.
        failed: The cells whose costs stand for a failed call, whether they are numbers or not.
        failures: How many of the costs are `FAILED`.
    """

    def __init__(self, id: int, costs: dict[int, float]) -> None:
        self.id = id
        self.costs = costs
        self.pending: dict[int, None] = {}
        self.waiting: deque[int] = deque()
        self.failed: set[int] = set()
        self.total = math.fsum(cost for cost in costs.values() if cost != FAILED)
        self.failures = list(costs.values()).count(FAILED)

    @property
    def depth(self) -> int:
        """How many cells were asked, whether they are answered or not."""
        return len(self.costs) + len(self.pending)

    def was_asked(self, cell: int) -> bool:
        return cell in self.costs or cell in self.pending

    def under_way(self) -> set[int]:
        return set(self.pending).difference(self.waiting)

    def ask(self, cell: int) -> None:
        if cell not in self.costs and cell not in self.pending:
            self.pending[cell] = None
            self.waiting.append(cell)

    def answer(self, cell: int, cost: float) -> None:
        self.pending.pop(cell, None)
        self.costs[cell] = cost
        if cost == FAILED:
            self.failures += 1
        else:
            self.total += cost

    def exact_total(self) -> float:
        """`total` without the rounding that depends on the order of the answers."""
        return math.fsum(self.known()[1].tolist())

    def asked(self) -> list[int]:
        return [*self.costs, *self.pending]

    def known(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells whose costs are numbers, and those costs."""
        cells = np.fromiter(self.costs, np.int64, len(self.costs))
        costs = np.fromiter(self.costs.values(), float, len(self.costs))
        if not self.failures:
            return cells, costs
        return cells[costs != FAILED], costs[costs != FAILED]
