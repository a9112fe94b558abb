"""Turn a column of labels into an axis: its names in order, and each row's place."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from .days import read_days
from .table import Table


class Axis(NamedTuple):
    names: list[str]
    places: np.ndarray

    def merged(self) -> "Axis":
        """With the names that differ only in letter case or spacing as one, in its usual form."""
        keys = [" ".join(normalize("NFKC", name).casefold().split()) for name in self.names]
        if len(set(keys)) == len(keys):
            return self
        counts = np.bincount(self.places, minlength=len(keys))
        usual = {keys[i]: self.names[i] for i in counts.argsort(kind="stable")}
        return _sorted([(_natural(usual[key]), usual[key]) for key in keys], self.places)


def day_axis(table: Table, column: int, dayfirst: bool | None) -> Axis:
    labels, index = _labels(table, column)
    days = read_days(labels, dayfirst, lambda i: f"row {table.row(int((index == i).argmax()))}")
    return _sorted(days, index)


def counted_days(series: np.ndarray) -> Axis:
    """Without a column of days, the k-th row of each series is on day k."""
    order = series.argsort(kind="stable")
    places = np.empty(len(series), np.int64)
    places[order] = np.arange(len(series)) - series[order].searchsorted(series[order])
    return Axis([str(day + 1) for day in range(places.max() + 1)], places)


def named_axis(table: Table, column: int) -> Axis:
    """Names in natural order, so that the order of the rows does not matter."""
    labels, index = _labels(table, column)
    return _sorted([(_natural(name), name) for name in labels], index)


def _natural(name: str) -> tuple[Any, ...]:
    parts = re.split(r"(\d+)", name)
    return tuple(int(part) if i % 2 else part for i, part in enumerate(parts)), name


def _labels(table: Table, column: int) -> tuple[list[str], np.ndarray]:
    labels, index = table.labels(column)
    if "" in labels:
        row, name = table.row(int((index == labels.index("")).argmax())), table.header[column]
        raise ValueError(
            f"row {row} has nothing in column {name!r}. Fill it in, or remove the row."
        )
    return labels, index


def _sorted(keyed: Sequence[tuple[Any, str]], index: np.ndarray) -> Axis:
    """The axis of labels that come as (key, name). Labels with one key are one."""
    names = dict(sorted(keyed))
    places = {key: place for place, key in enumerate(names)}
    return Axis(list(names.values()), np.array([places[key] for key, _ in keyed], np.int32)[index])
