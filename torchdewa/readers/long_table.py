"""What the guessing ends with: every number, with its repeat, day, expert and server."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .options import Reading


class Axis(NamedTuple):
    """Names in order, and each number's place among them. It broadcasts to `[columns, rows]`."""

    names: list[str]
    places: np.ndarray

    def times(self, other: "Axis") -> "Axis":
        """An axis of the pairs that occur."""
        if self is ONE:
            return other
        pairs = self.places.astype(np.int64) * len(other.names) + other.places
        used, places = np.unique(pairs, return_inverse=True)
        halves = (divmod(pair, len(other.names)) for pair in used.tolist())
        names = [f"{self.names[i]} / {other.names[k]}" for i, k in halves]
        return Axis(names, places.reshape(pairs.shape))


ONE = Axis(["0"], np.zeros(1, np.int32))  # The table has no such axis.


@dataclass(eq=False)
class LongTable:
    """Numbers that share all four places are equal.

    Attributes:
        values: `[columns, rows]`, with NaN for none.
        row: What an editor calls a row.
        steps: Where each day lies on the runs' curves. None if the days are separate occasions.
        weights, errors: Each row's weight and standard error, if the table has them.
        failed: The experts whose missing numbers are failures.
        summaries: The experts that only sum the others up.
    """

    values: np.ndarray
    repeats: Axis
    days: Axis
    experts: Axis
    servers: Axis
    row: Callable[[int], Any]
    reading: Reading
    steps: np.ndarray | None = None
    weights: np.ndarray | None = None
    errors: np.ndarray | None = None
    failed: set[str] = field(default_factory=set)
    summaries: set[str] = field(default_factory=set)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(k.names) for k in (self.repeats, self.days, self.experts, self.servers))

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """`[columns, rows]`: each number's place in a flat array of that shape."""
        cells = np.zeros(self.values.shape, np.int64)
        for axis in (self.repeats, self.days, self.experts, self.servers):
            if axis is not ONE:
                cells *= len(axis.names)
                cells += axis.places
        return cells

    def dense(self, numbers: np.ndarray) -> np.ndarray:
        """The values, or a number for each row, as `[repeats, days, experts, servers]`."""
        array = np.full(math.prod(self.shape), np.nan)
        is_gap = np.isnan(self.values)
        used = ~is_gap if is_gap.any() else slice(None)
        array[self.cells[used]] = np.broadcast_to(numbers, self.values.shape)[used]
        return array.reshape(self.shape)
