"""Turn a column of labels into an axis: its names in order, and each row's place."""

import re
from collections.abc import Sequence
from typing import Any
from unicodedata import normalize

import numpy as np

from ..long_table import ONE, Axis
from .columns import Columns
from .days import read_days


def merged(axis: Axis) -> Axis:
    """Join the names that differ only in letter case or spacing, under the commonest one."""
    keys = [" ".join(normalize("NFKC", name).casefold().split()) for name in axis.names]
    if len(set(keys)) == len(keys):
        return axis
    counts = np.bincount(axis.places.ravel(), minlength=len(keys))
    usual = {keys[i]: axis.names[i] for i in counts.argsort(kind="stable")}
    return natural_axis([usual[key] for key in keys], axis.places)


def day_axis(columns: Columns, column: int, dayfirst: bool | None) -> tuple[Axis, np.ndarray]:
    """The days, and where each lies in time."""
    labels, index = columns.labels(column)
    table = columns.table
    days = read_days(labels, dayfirst, lambda i: f"row {table.row(int((index == i).argmax()))}")
    moments = [getattr(key, "value", key) for key in sorted(dict(days))]  # A date's is in ns.
    return sorted_axis(days, index), np.array([moment - moments[0] for moment in moments], float)


def turns(groups: np.ndarray) -> Axis:
    """The k-th row of each group has place k."""
    order = groups.argsort(kind="stable")
    places = np.empty(len(groups), np.int64)
    places[order] = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return Axis(list(map(str, range(1, places.max() + 2))), places)


def named_axis(columns: Columns, places: Sequence[int]) -> Axis:
    """Names in natural order, so that the order of the rows does not matter."""
    axis = ONE
    for labels, index in map(columns.labels, places):
        axis = axis.times(natural_axis(labels, index))
    return axis


def repeat_axis(columns: Columns) -> Axis:
    """Repeats that no two models share, as with the ids of runs, count from 1 in each model."""
    keys = columns.keys
    axis = named_axis(columns, keys["repeat"])
    nested = [i for i in keys["repeat"] if columns.nests(i, keys["expert"])]
    if not nested:
        return axis
    tasks = keys["server"] if columns.nests(nested[0], keys["server"]) else []
    owners = np.zeros(len(axis.names), np.int64)
    owners[axis.places] = columns.groups(keys["expert"] + tasks)
    numbers = turns(owners)
    return Axis(numbers.names, numbers.places[axis.places])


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
