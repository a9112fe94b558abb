"""Turn a column of labels into an axis: its names in order, and each row's place."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from .columns import Columns
from .days import read_days


class Axis(NamedTuple):
    """`places` broadcasts to `[columns of numbers, rows]`."""

    names: list[str]
    places: np.ndarray

    def merged(self) -> "Axis":
        """Join the names that differ only in letter case or spacing, under the commonest one."""
        keys = [" ".join(normalize("NFKC", name).casefold().split()) for name in self.names]
        if len(set(keys)) == len(keys):
            return self
        counts = np.bincount(self.places.ravel(), minlength=len(keys))
        usual = {keys[i]: self.names[i] for i in counts.argsort(kind="stable")}
        return sorted_axis([(_natural(usual[key]), usual[key]) for key in keys], self.places)

    def times(self, other: "Axis") -> "Axis":
        """An axis of the pairs that occur."""
        if self is ONE:
            return other
        pairs = self.places.astype(np.int64) * len(other.names) + other.places
        used, places = np.unique(pairs, return_inverse=True)
        halves = (divmod(pair, len(other.names)) for pair in used.tolist())
        names = [f"{self.names[i]} / {other.names[k]}" for i, k in halves]
        return Axis(names, places.reshape(pairs.shape))


ONE = Axis(["0"], np.zeros(1, np.int32))


def day_axis(columns: Columns, column: int, dayfirst: bool | None) -> Axis:
    labels, index = columns.labels(column)
    table = columns.table
    days = read_days(labels, dayfirst, lambda i: f"row {table.row(int((index == i).argmax()))}")
    return sorted_axis(days, index)


def counted_days(series: np.ndarray) -> Axis:
    """Without a column of days, the k-th row of each series is on day k."""
    order = series.argsort(kind="stable")
    places = np.empty(len(series), np.int64)
    places[order] = np.arange(len(series)) - series[order].searchsorted(series[order])
    return Axis([str(day + 1) for day in range(places.max() + 1)], places)


def named_axis(columns: Columns, places: Sequence[int]) -> Axis:
    """Names in natural order, so that the order of the rows does not matter."""
    axis = ONE
    for labels, index in map(columns.labels, places):
        axis = axis.times(natural_axis(labels, index))
    return axis


def header_axis(names: list[str], role: str) -> Axis:
    """An axis of the columns' headers. Models keep the order of their columns."""
    index = np.arange(len(names))[:, None]
    return Axis(names, index) if role == "expert" else natural_axis(names, index)


def natural_axis(names: Sequence[str], index: np.ndarray) -> Axis:
    return sorted_axis([(_natural(name), name) for name in names], index)


def _natural(name: str) -> tuple[Any, ...]:
    parts = re.split(r"(\d+)", name)
    return tuple(int(part) if i % 2 else part for i, part in enumerate(parts)), name


def sorted_axis(keyed: Sequence[tuple[Any, str]], index: np.ndarray) -> Axis:
    """The axis of labels that come as (key, name). Labels with one key are one."""
    names = dict(sorted(keyed))
    places = {key: place for place, key in enumerate(names)}
    return Axis(list(names.values()), np.array([places[key] for key, _ in keyed], np.int32)[index])
