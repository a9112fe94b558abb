"""Arrays by shard and by model, which can be rearranged, saved and loaded as one."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np


class Tables:
    """A subclass lists its `ARRAYS`. Any attribute that is itself a `Tables` is a part of it.

    Each array has its axes, as "s" for the shards, "n" for the models or a size, and the value of
    an entry of which nothing is known.
    """

    ARRAYS: ClassVar[dict[str, tuple[tuple[str | int, ...], Any]]] = {}

    def __init__(self) -> None:
        for name, (axes, blank) in self.ARRAYS.items():
            setattr(self, name, np.full([0 if isinstance(a, str) else a for a in axes], blank))

    def rearrange(self, shards: np.ndarray, models: np.ndarray) -> None:
        """Keep the shards and the models at these places. A place of -1 is a newcomer."""
        for _, part in self._walk():
            part._rearrange_own(shards, models)

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            prefix + name: np.asarray(getattr(part, name))
            for prefix, part in self._walk()
            for name in part.ARRAYS
        }

    def adopt(self, arrays: Mapping[str, np.ndarray]) -> None:
        """The inverse of `arrays`."""
        for prefix, part in self._walk():
            for name in part.ARRAYS:
                setattr(part, name, arrays[prefix + name])

    def _rearrange_own(self, shards: np.ndarray, models: np.ndarray) -> None:
        for name, (axes, blank) in self.ARRAYS.items():
            array = getattr(self, name)
            for axis, kind in enumerate(axes):
                if isinstance(kind, str):
                    room = [(0, k == axis) for k in range(len(axes))]
                    array = np.pad(array, np.array(room, int), constant_values=blank)
                    array = array.take(shards if kind == "s" else models, axis)
            setattr(self, name, array)

    def _walk(self, prefix: str = "") -> Iterator[tuple[str, "Tables"]]:
        """It and its parts, each with the prefix of its arrays' names."""
        yield prefix, self
        for name, part in list(vars(self).items()):
            if isinstance(part, Tables):
                yield from part._walk(f"{prefix}{name}.")


def middle(values: np.ndarray) -> float:
    """The lower median of a vector, or 0 if it is empty. `np.median` is ten times as slow."""
    if not len(values):
        return 0.0
    rank = (len(values) - 1) // 2
    values = values.copy()
    values.partition(rank)
    return float(values[rank])


def row_medians(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Of the entries in `mask`, or 0 for a row with none: `[rows, 1]`."""
    ordered = np.sort(np.where(mask, values, np.inf))
    count = mask.sum(1, keepdims=True)
    pair = np.take_along_axis(ordered, np.hstack([(count - 1) // 2, count // 2]), 1)
    return np.where(count > 0, pair, 0).mean(1, keepdims=True)
