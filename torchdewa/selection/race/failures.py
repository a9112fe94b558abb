"""Calls that fail: how often to try again, and when to conclude that nothing works."""

from collections.abc import Collection

import numpy as np

TRIES = 3  # After this many NaNs for one pair, its failure lasts.

# A run stops once so many pairs in a row have failed, among them every model that is still in.
_LONGEST_STREAK = 20
# They must span this many examples, since a few examples may fail for every model.
_EXAMPLES_AT_THE_START = 5
_EXAMPLES_LATER = 20


def is_answered(values: np.ndarray, failed_tries: np.ndarray) -> np.ndarray:
    """Which of these stored cells have a score, or a failure that lasts."""
    return ~np.isnan(values) | (failed_tries >= TRIES)


class Streak:
    """The lasting failures since the last good score."""

    def __init__(self) -> None:
        self.pairs = 0
        self._models: set[int] = set()
        self._examples: set[int] = set()

    def add(self, model: int, example: int) -> None:
        self.pairs += 1
        self._models.add(model)
        self._examples.add(example)

    def is_outage(self, contenders: Collection[int], has_ever_worked: bool) -> bool:
        examples = _EXAMPLES_LATER if has_ever_worked else _EXAMPLES_AT_THE_START
        is_long = self.pairs >= _LONGEST_STREAK and len(self._examples) >= examples
        return is_long and self._models.issuperset(contenders)
