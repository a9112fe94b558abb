"""The id of each example, which follows from its content and its name."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...scoring.fingerprints.content import ExampleReader, Fingerprint, Identify, short_id
from ..examples import Examples

_FIRST_ID_OF_PLACES = 1  # A place needs no hash. A name's id is far larger.


class ExampleIds:
    """Gives each example its id. It reads the examples when their ids are first needed.

    Args:
        fingerprint: False goes by names and places. One that `earlier` has keeps its id from there.
        earlier: The layout that was stored last.

    Attributes:
        unread: The types in the examples that could not be fingerprinted.
    """

    def __init__(
        self, examples: Examples, fingerprint: bool | Identify, earlier: np.ndarray | None = None
    ) -> None:
        self._examples = examples
        self._fingerprint = fingerprint
        self._earlier = earlier
        self.unread: set[str] = set()

    @functools.cached_property
    def layout(self) -> np.ndarray:
        """`[examples, 2]`: the id of each name or place, and that of the example there."""
        if self._examples.keys is None:
            names = np.arange(self._examples.size, dtype=np.int64) + _FIRST_ID_OF_PLACES
        else:
            names = np.array([short_id(key) for key in self._examples.keys], np.int64)
        ids = self._by_content() if self._fingerprint is not False else self._by_name(names)
        return np.column_stack([names, ids])

    @functools.cached_property
    def digest(self) -> bytes:
        """A hash of the whole test set, whatever its order."""
        return hashlib.sha256(self._index[0].astype("<i8").tobytes()).digest()

    def of_cell(self, cell: int) -> tuple[int, int]:
        """The id of the cell's example, and the number of its rerun."""
        rerun, place = divmod(cell, self._examples.size)
        return self.layout.item(place, 1), rerun

    def of_cells(self, cells: Sequence[int]) -> np.ndarray:
        reruns, places = np.divmod(np.array(cells, np.int64), self._examples.size)
        return np.column_stack([self.layout[places, 1], reruns])

    def cells_of(self, ids: np.ndarray, reruns: np.ndarray) -> np.ndarray:
        """The inverse of `of_cells`. An example that is not in today's test set gets -1."""
        places = _look_up(ids, *self._index)
        return np.where(places >= 0, places + reruns * self._examples.size, -1)

    @functools.cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        """The ids in rising order, and the place of each."""
        places = np.argsort(self.layout[:, 1])
        return self.layout[places, 1], places

    def _by_name(self, names: np.ndarray) -> np.ndarray:
        if self._earlier is None:
            return names
        earlier = self._earlier[np.argsort(self._earlier[:, 0])]
        found = _look_up(names, *earlier.T)
        return np.where(found >= 0, found, names)

    def _by_content(self) -> np.ndarray:
        reader = ExampleReader(self._fingerprint if callable(self._fingerprint) else None)
        keys = self._examples.keys
        ids: dict[int, None] = {}
        copies: dict[int, int] = {}
        for place in range(self._examples.size):
            digest, unread, _ = self._read(reader, place)
            self.unread |= unread
            if keys is not None:
                found = short_id(digest, keys[place])
            else:  # Only its place tells an example that cannot be read from the others.
                found = short_id(digest, str(place)) if unread else short_id(digest)
            if found in ids:  # Each copy of an example has scores of its own.
                copies[found] = copies.get(found, 0) + 1
                found = short_id(str(found), str(copies[found]))
            ids[found] = None
        return np.fromiter(ids, np.int64, len(ids))

    def _read(self, reader: ExampleReader, place: int) -> Fingerprint:
        try:
            example: Any = self._examples.read(place)
        except Exception as error:  # That is a matter for the call that needs it, if any does.
            return Fingerprint(b"", frozenset([f"an example that raises {type(error).__name__}"]))
        return reader.fingerprint(example)


def _look_up(wanted: np.ndarray, sorted_keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The value of each wanted key, or -1."""
    nearest = sorted_keys.searchsorted(wanted).clip(None, len(sorted_keys) - 1)
    return np.where(sorted_keys[nearest] == wanted, values[nearest], -1)
