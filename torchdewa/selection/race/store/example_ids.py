"""The id of each example, which follows from its content and its name."""

import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...scoring.fingerprints.parts import digest_of, short_id, unread_in
from ...scoring.fingerprints.reader import ExampleReader, Identify
from ..examples import Examples

_FIRST_ID_OF_PLACES = 1  # A place needs no hash. A name's id is far larger.
_TRIED_TWICE = 8  # examples, to notice random transforms


class ExampleIds:
    """Gives each example its id. It reads the examples when their ids are first needed.

    Args:
        fingerprint: False goes by names and places.

    Attributes:
        unread: The types in the examples that could not be fingerprinted, with a path to each.
    """

    def __init__(self, examples: Examples, fingerprint: bool | Identify) -> None:
        self.examples = examples
        self.goes_by_names = fingerprint is False
        self.identify = fingerprint if callable(fingerprint) else None
        self.unread: dict[str, str] = {}

    @functools.cached_property
    def layout(self) -> np.ndarray:
        """`[examples, 2]`: the id of each name or place, and that of the example there."""
        if self.examples.keys is None:
            names = np.arange(self.examples.size, dtype=np.int64) + _FIRST_ID_OF_PLACES
        else:
            names = np.array([short_id(key) for key in self.examples.keys], np.int64)
        ids = names if self.goes_by_names else self._ids_of_contents()
        return np.column_stack([names, ids])

    def with_ids(self, ids: np.ndarray) -> "ExampleIds":
        other = ExampleIds(self.examples, False)
        other.layout = np.column_stack([self.layout[:, 0], ids])
        return other

    def as_in(self, earlier: np.ndarray | None) -> "ExampleIds":
        """A name or a place that an earlier layout has keeps its id from there."""
        if earlier is None:
            return self
        names = self.layout[:, 0]
        found = _look_up(names, *earlier[np.argsort(earlier[:, 0])].T)
        return self.with_ids(np.where(found >= 0, found, names))

    def differ_at_each_reading(self) -> bool:
        if self.goes_by_names or self.unread:
            return False
        return not np.array_equal(
            self._ids_of_contents(_TRIED_TWICE), self.layout[:_TRIED_TWICE, 1]
        )

    @functools.cached_property
    def digest(self) -> bytes:
        """A hash of the whole test set, whatever its order."""
        return hashlib.sha256(self._index[0].astype("<i8").tobytes()).digest()

    def of_cell(self, cell: int) -> tuple[int, int]:
        """The id of the cell's example, and the number of its rerun."""
        rerun, place = divmod(cell, self.examples.size)
        return self.layout.item(place, 1), rerun

    def of_cells(self, cells: Sequence[int]) -> np.ndarray:
        reruns, places = np.divmod(np.array(cells, np.int64), self.examples.size)
        return np.column_stack([self.layout[places, 1], reruns])

    def cells_of(self, ids: np.ndarray, reruns: np.ndarray) -> np.ndarray:
        """The inverse of `of_cells`. An example that is not in today's test set gets -1."""
        places = _look_up(ids, *self._index)
        return np.where(places >= 0, places + reruns * self.examples.size, -1)

    @functools.cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        """The ids in rising order, and the place of each."""
        places = np.argsort(self.layout[:, 1])
        return self.layout[places, 1], places

    def by_content(
        self, digest_of_example: Callable[[Any], tuple[bytes, bool]], most: int | None = None
    ) -> np.ndarray:
        """The ids of the first examples. The function also says whether a part was unread."""
        keys = self.examples.keys
        ids: dict[int, None] = {}
        copies: dict[int, int] = {}
        for place in range(self.examples.size)[:most]:
            try:
                example = self.examples.read(place)
            except Exception:  # That is a matter for the call that needs it, if any does.
                digest = b""
                is_unread = True
            else:
                digest, is_unread = digest_of_example(example)
            if keys is not None:
                found = short_id(digest, keys[place])
            else:  # Only its place tells an example that cannot be read from the others.
                found = short_id(digest, str(place)) if is_unread else short_id(digest)
            if found in ids:  # Each copy of an example has scores of its own.
                copies[found] = copies.get(found, 0) + 1
                found = short_id(str(found), str(copies[found]))
            ids[found] = None
        return np.fromiter(ids, np.int64, len(ids))

    def _ids_of_contents(self, most: int | None = None) -> np.ndarray:
        reader = ExampleReader(self.identify)

        def digest_of_example(example: Any) -> tuple[bytes, bool]:
            part = reader.read(example)
            unread = unread_in(part)
            self.unread |= unread
            # What cannot be read in full matches nothing that was stored.
            return (os.urandom(16) if unread else digest_of(part)), False

        return self.by_content(digest_of_example, most)


def _look_up(wanted: np.ndarray, sorted_keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The value of each wanted key, or -1."""
    nearest = sorted_keys.searchsorted(wanted).clip(None, len(sorted_keys) - 1)
    return np.where(sorted_keys[nearest] == wanted, values[nearest], -1)
