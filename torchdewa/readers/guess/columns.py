"""A table's columns, and the role that each has got so far."""

import copy
from collections.abc import Collection, Iterable

import numpy as np
import pyarrow as pa

from ...support.text import listed
from ..formats import numbers
from ..formats.table import Table
from ..names import find
from ..options import Headers, Way
from . import words

PRINTED_ROUNDING = 0.01  # A printed mean or sum may be off from the true one by this share.
UNLIKE_SCALE = 30  # A column with numbers this many times the usual ones holds something else.
_HEAD_ROWS = 1000  # The rows that are enough to judge a column by.


def no_column(role: str, name: str, header: list[str]) -> ValueError:
    if role == "cost" and name in header:
        return ValueError(
            f"its column {name!r} holds text. Give plain numbers there, with no units."
        )
    return ValueError(
        f"it has no column {name!r}, only {listed(map(repr, header))}. "
        f"Name the right one with `{role}` (--{role}-column)."
    )


class Columns:
    """Columns go by their places.

    Attributes:
        keys: Those of the "day", the "expert", the "server" and the "repeat".
        unused: Why each of the others holds no results, where that is known.
    """

    def __init__(self, table: Table, headers: Headers, unused: dict[int, str]) -> None:
        self.table = table
        self.header = table.header
        self.unused = dict(unused)
        self.keys: dict[str, list[int]] = {"day": [], "expert": [], "server": [], "repeat": []}
        self._labels: dict[int, tuple[list[str], np.ndarray]] = {}
        for role in ("day", "expert", "server"):
            self.keys[role] = self._named(role, headers)
        if len(set(self.taken)) < len(self.taken):
            raise ValueError("`day`, `expert`, `server` and `cost` must name different columns.")
        self.kinds = {i: table.kind(i) for i in range(len(self.header)) if i not in self.taken}

    @property
    def taken(self) -> list[int]:
        return [place for places in self.keys.values() for place in places]

    def free(self, *kinds: str) -> list[int]:
        """The columns of these kinds that have no role yet."""
        busy = {*self.taken, *self.unused}
        return [i for i, kind in self.kinds.items() if kind in kinds and i not in busy]

    def labels(self, place: int) -> tuple[list[str], np.ndarray]:
        if place not in self._labels:
            self._labels[place] = self.table.labels(place)
        return self._labels[place]

    def keep(self, rows: np.ndarray) -> "Columns":
        kept = copy.copy(self)
        if not rows.all():
            kept.table = self.table.keep(rows)
            kept._labels = {}
        return kept

    def count(self, places: Collection[int]) -> int:
        """The number of distinct rows in these columns."""
        return int(self.groups(places).max()) + 1

    def tell_apart(self, places: Collection[int]) -> bool:
        """Whether no two rows are the same in these columns."""
        room = np.prod([float(len(self.labels(place)[0])) for place in places])
        return bool(room >= self.table.length and self.count(places) == self.table.length)

    def groups(self, places: Collection[int]) -> np.ndarray:
        """A number for each row, which is the same where these columns are."""
        codes = np.zeros(self.table.length, np.int64)
        for labels, index in map(self.labels, places):
            codes = pa.array(codes * len(labels) + index).dictionary_encode().indices
            codes = codes.to_numpy().astype(np.int64)
        return codes

    def head(self, place: int) -> np.ndarray:
        """The first finite numbers."""
        values = numbers.parse_either(
            self.table.text(place, slice(_HEAD_ROWS)), self.table.separator
        )
        return values[np.isfinite(values)]

    def is_whole(self, place: int) -> bool:
        return self.kinds[place] == "text" or not (self.head(place) % 1).any()

    def is_index(self, place: int) -> bool:
        return bool(words.PANDAS_INDEX.fullmatch(self.header[place]))

    def named(self, places: Iterable[int], most: int = 12) -> str:
        return listed(
            (repr(self.header[i]) if self.header[i] else f"number {i + 1}" for i in places), most
        )

    def ways_to_part(self, place: int) -> list[Way]:
        """For rows that differ only in this column: add it to the names, or keep one value."""
        name = self.header[place]
        labels = sorted(self.labels(place)[0], key=lambda k: not words.has(words.HELD_OUT, k))
        ways: list[Way] = [{"where": {name: label}} for label in labels[:3]]
        if self.keys["expert"]:
            names = ",".join([*(self.header[i] for i in self.keys["expert"]), name])
            # To keep the held-out rows is the only way that is likelier than this one.
            position = 1 if words.has(words.HELD_OUT, labels[0]) else 0
            ways.insert(position, {"expert": names})
        return ways

    def _named(self, role: str, headers: Headers) -> list[int]:
        """The column of the role's own name, or those that the user gives, between commas."""
        places = words.candidates(self.header, role, headers)[0]
        given = headers[role]
        if len(places) > 1:
            raise ValueError(f"it has the column {self.header[places[0]]!r} twice. Rename one.")
        if places or given is None:
            return places
        parts = [find(self.header, part.strip()) for part in given.split(",")]
        if role == "day" or not all(parts):
            raise no_column(role, given, self.header)
        return [found[0] for found in parts]
