"""A weighted sum over the shards, of a large table in which a round changes few of them."""

import math

import numpy as np

# A group has at least this many cells, since each one costs a few calls of NumPy.
_LEAST_CELLS = 1 << 18


class ShardSums:
    """Sums over the shards, and keeps the sum of each group until one of its shards changes.

    A running total would be quicker still. But its rounding would depend on its past, so a spike
    would blur it for good, and a resumed run would differ from one that never stopped.
    """

    def __init__(self) -> None:
        self._weights: np.ndarray | None = None
        self._group_size = 1
        self._sums: dict[int, np.ndarray] = {}  # By each group's first shard.

    def forget(self, shards: np.ndarray) -> None:
        """These shards have changed in the table."""
        for shard in shards.tolist():
            self._sums.pop(shard - shard % self._group_size, None)

    def of(self, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`weights @ table`, for a table `[..., s, n]`. A new array of weights resets all sums."""
        if table.size <= _LEAST_CELLS:
            return weights @ table
        s = len(weights)
        if weights is not self._weights:
            self._weights = weights
            self._sums = {}
            self._group_size = max(math.isqrt(s), _LEAST_CELLS * s // table.size)
        total = np.zeros_like(table[..., 0, :])
        for first in range(0, s, self._group_size):
            if first not in self._sums:
                group = slice(first, first + self._group_size)
                self._sums[first] = weights[group] @ table[..., group, :]
            total += self._sums[first]
        return total
