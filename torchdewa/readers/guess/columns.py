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
HEAD_ROWS = 1000  # The rows that are enough to judge a column by.


def no_column(role: str, name: str, header: list[str]) -> ValueError:
    if role == "cost" and name in header:
        return ValueError(
            f"its column {name!r} holds text. Give plain numbers there, with no units."
        )
    return ValueError(
        f"it has no column {name!r}, only {listed(map(repr, header))}. "
        f"Name the right one with `{role}` (--{role}-column)."
    )


def _renumbered(codes: np.ndarray) -> np.ndarray:
    return pa.array(codes).dictionary_encode().indices.to_numpy().astype(np.int64)


class Columns:
    """Columns go by their places.

    Attributes:
        keys: Those of the "day", the "expert", the "server" and the "repeat".
        target: That of the true values, if the results are forecasts of them.
        unused: Why each of the others holds no results, where that is known.
    """

    def __init__(self, table: Table, headers: Headers, unused: dict[int, str]) -> None:
        self.table = table
        self.header = table.header
        self.unused = dict(unused)
        self.target: int | None = None
        self.keys: dict[str, list[int]] = {"day": [], "expert": [], "server": [], "repeat": []}
        self._labels: dict[int, tuple[list[str], np.ndarray]] = {}
        self._counts: dict[frozenset[int], int] = {}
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
        busy = {*self.taken, *self.unused, self.target}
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
            kept._counts = {}
        return kept

    def count(self, places: Collection[int]) -> int:
        """The number of distinct rows in these columns."""
        key = frozenset(places)
        if key not in self._counts:
            self._counts[key] = int(np.count_nonzero(np.bincount(self._codes(key))))
        return self._counts[key]

    def tell_apart(self, places: Collection[int]) -> bool:
        """Whether no two rows are the same in these columns."""
        room = np.prod([float(len(self.labels(place)[0])) for place in places])
        return bool(room >= self.table.length and self.count(places) == self.table.length)

    def splits(self, place: int, others: Collection[int]) -> bool:
        """Whether it tells rows apart that the others leave alike."""
        return self.count([*others, place]) > self.count(others)

    def nests(self, place: int, others: Collection[int]) -> bool:
        """Whether each of its labels has one label of the others, as a run has its algorithm."""
        return self.count(others) > 1 and self.count([place, *others]) == self.count([place])

    def paired(self, places: Collection[int]) -> float:
        """The share of the rows for which another model has a row with the same labels here."""
        models = self.keys["expert"]
        others = [i for i in places if i not in models + self.keys["repeat"]]
        if self.count(models + others) == self.count(models) * self.count(others):
            return 1.0
        cells = self._codes(others)
        owners = self._codes(models)
        an_owner = np.zeros(cells.max() + 1, owners.dtype)
        an_owner[cells] = owners
        return float((np.bincount(cells, an_owner[cells] != owners) > 0)[cells].mean())

    def groups(self, places: Collection[int]) -> np.ndarray:
        """A number for each row, from 0 without gaps, which is the same where these columns are."""
        return _renumbered(self._codes(places))

    def _codes(self, places: Collection[int]) -> np.ndarray:
        """The same with gaps, below the number of rows."""
        codes = np.zeros(self.table.length, np.int64)
        for labels, index in map(self.labels, places):
            codes *= len(labels)
            codes += index
            codes = _renumbered(codes) if codes.max() >= len(codes) else codes
        return codes

    def numbers(self, place: int, rows: int | None = None) -> np.ndarray:
        """Its numbers, with NaN where there is none."""
        if self.table.is_typed(place):
            return np.array(self.table.cells[place][:rows].cast(pa.float64(), safe=False))
        return numbers.parse_either(self.table.text(place, slice(rows)), self.table.separator)

    def head(self, place: int) -> np.ndarray:
        """The first finite numbers."""
        values = self.numbers(place, HEAD_ROWS)
        return values[np.isfinite(values)]

    def has_few_labels(self, place: int) -> bool:
        first = self.table.text(place, slice(HEAD_ROWS))
        return 2 * len(first.unique()) <= len(first)

    def is_discrete(self, place: int) -> bool:
        return self.is_whole(place) or self.has_few_labels(place)

    def plainness(self, place: int) -> tuple[bool, int]:
        """It sorts the likeliest keys first: text, and few labels."""
        return self.kinds[place] != "text", len(self.labels(place)[0])

    def is_whole(self, place: int) -> bool:
        return self.kinds.get(place, "text") == "text" or not (self.head(place) % 1).any()

    def is_index(self, place: int) -> bool:
        return bool(words.PANDAS_INDEX.fullmatch(self.header[place]))

    def named(self, places: Iterable[int], most: int = 12) -> str:
        return listed(
            (repr(self.header[i]) if self.header[i] else f"number {i + 1}" for i in places), most
        )

    def way_with(self, role: str, place: int) -> Way:
        return {role: ",".join(self.header[i] for i in (*self.keys[role], place))}

    def ways_to_part(self, place: int) -> list[Way]:
        """For rows that differ in this column: add it to the names or the tasks, or keep one."""
        labels = sorted(self.labels(place)[0], key=lambda k: not words.has(words.HELD_OUT, k))
        ways: list[Way] = [{"where": {self.header[place]: label}} for label in labels[:2]]
        if self.keys["expert"]:
            # To keep the held-out rows is the only way that is likelier than this one.
            position = 1 if words.has(words.HELD_OUT, labels[0]) else 0
            ways.insert(position, self.way_with("expert", place))
        return [*ways, self.way_with("server", place)]

    def _named(self, role: str, headers: Headers) -> list[int]:
        """The column of the role's own name, or those that the user gives, between commas."""
        given = headers[role]
        places = find(self.header, given or role)
        if len(places) > 1:
            raise ValueError(f"it has the column {self.header[places[0]]!r} twice. Rename one.")
        if places or given is None:
            return places
        parts = [find(self.header, part.strip()) for part in given.split(",")]
        if role == "day" or not all(parts):
            raise no_column(role, given, self.header)
        return [found[0] for found in parts]
