"""The settings of a plan."""

import math
from typing import NamedTuple

from ..about import About

# A model goes through the test set in at least this many steps, unless `min_batch` forbids it.
# Fewer would fill large batches better, and would look at the bets too seldom to save much.
FEWEST_STEPS = 25


class Rules(NamedTuple):
    size: int  # Of the test set.
    about: About
    tolerance: float
    confidence: float
    batch_size: int
    min_batch: int
    seed: int
    sign: float  # -1 if higher scores are better, and otherwise 1.
    floor: float  # The perfect score times the sign. If it is finite, costs are measured from it.
    passes: float = 1.0  # How often each model may go through the examples, for reruns.
    span: float = math.inf  # The greatest possible cost.
    awaits_span: bool = False  # There is no score yet, and the first may be a bool.
    history: str = ""  # It differs whenever draws were made before, so that none is made again.

    @property
    def has_floor(self) -> bool:
        return self.floor > -math.inf

    @property
    def least_step(self) -> int:
        """The fewest examples to ask of a model at once. Whole batches, unless they are large."""
        return max(min(self.batch_size, self.size // FEWEST_STEPS), self.min_batch)

    @property
    def usual_call_size(self) -> int:
        """A batch that could take the whole test set says nothing about how much to ask for."""
        return self.batch_size if self.batch_size < self.size else self.least_step

    @property
    def may_pair(self) -> bool:
        """Whether paired bets count, or may come to count with the first score."""
        return self.span < math.inf or self.awaits_span
