"""Lay a table's rows out as `[days, experts, servers]`."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from ..named_costs import NamedCosts, check_cells, listed
from .columns import Table, tidy
from .days import read_days
from .numbers import read_numbers


class _Axis(NamedTuple):
    names: list[str]
    places: np.ndarray  # Each row's place on the axis.


def to_grid(
    table: Table, decimal: str | None, dayfirst: bool | None, signed: bool, max_cells: int
) -> NamedCosts:
    """The table's numbers as they stand. `signed` lets them be negative."""
    columns, zeros = table.columns, np.zeros(len(table.rows), np.int64)
    if not len(table.rows):
        raise ValueError("it has a header but no rows. Add a row for each cost.")
    notes = table.notes + _unused(table)
    labels, index = _labels(table, columns.day)
    first = np.unique(index, return_index=True)[1]
    days = _sorted(read_days(labels, dayfirst, lambda i: f"row {table.rows[first[i]]}"), index)
    if columns.server is None:
        servers = _Axis(["0"], zeros)
        notes.append("There is no server column, so all the costs are on one server.")
    else:
        servers = _named_axis(table, columns.server)
    if columns.expert is None:
        experts = _Axis([columns.header[i] for i in columns.costs], zeros)
    else:
        experts = _named_axis(table, columns.expert)
    shape = len(days.names), len(experts.names), len(servers.names)
    check_cells(shape, max_cells)

    _refuse_repeats(table, days, experts, servers)
    if columns.expert is not None:
        _refuse_gaps(table, days, experts, servers)
    values = _values(table, decimal, signed)
    costs, present = np.zeros(shape), np.zeros(shape[::2], bool)
    costs[days.places, experts.places + np.arange(len(values))[:, None], servers.places] = values
    present[days.places, servers.places] = True
    if not present.all():
        absent = f"{(~present).sum():,} of {present.size:,}"
        notes.append(f"A server with no rows on a day is absent: {absent} server-days.")
    mask = None if present.all() else torch.from_numpy(present)
    return NamedCosts(
        torch.from_numpy(costs), experts.names, servers.names, days.names, mask, notes
    )


def _text(table: Table, column: int) -> pa.ChunkedArray:
    try:
        return table.cells[column].cast(pa.string()).fill_null("")
    except pa.ArrowException:
        name, kind = table.columns.header[column], table.cells[column].type
        raise ValueError(f"column {name!r} holds {kind}. Use text or numbers.") from None


def _unused(table: Table) -> list[str]:
    """A note on the columns that are not read. In a wide table those can only be an index."""
    columns, names = table.columns, []
    used = {columns.day, columns.server, columns.expert, *columns.costs}
    for i, name in enumerate(columns.header):
        if i in used or not (name or pc.any(pc.not_equal(_text(table, i), "")).as_py()):
            continue
        if not name and columns.expert is None and i > min(columns.day, *columns.costs):
            raise ValueError(f"column {i + 1} has values but no header. Name its expert.")
        names.append(repr(name) if name else f"column {i + 1} (no header)")
    return [f"Not read: {listed(names)}."] if names else []


def _labels(table: Table, column: int) -> tuple[list[str], np.ndarray]:
    """A column's distinct labels, and each row's."""
    text = _text(table, column)
    distinct = text.unique()
    labels, index = list(map(tidy, distinct.to_pylist())), pc.index_in(text, distinct).to_numpy()
    if "" in labels:
        row, name = table.rows[(index == labels.index("")).argmax()], table.columns.header[column]
        raise ValueError(
            f"row {row} has nothing in column {name!r}. Fill it in, or remove the row."
        )
    return labels, index


def _sorted(keyed: Sequence[tuple[Any, str]], index: np.ndarray) -> _Axis:
    """The axis of labels that come as (key, name). Labels with one key are one."""
    names = dict(sorted(keyed))
    places = {key: place for place, key in enumerate(names)}
    return _Axis(list(names.values()), np.array([places[key] for key, _ in keyed])[index])


def _named_axis(table: Table, column: int) -> _Axis:
    """Names in natural order, so that the order of the rows does not matter."""

    def key(name: str) -> tuple[Any, ...]:
        parts = re.split(r"(\d+)", name)
        return tuple(int(part) if i % 2 else part for i, part in enumerate(parts)), name

    labels, index = _labels(table, column)
    return _sorted([(key(name), name) for name in labels], index)


def _refuse_repeats(table: Table, days: _Axis, experts: _Axis, servers: _Axis) -> None:
    cell = (days.places * len(experts.names) + experts.places) * len(servers.names) + servers.places
    _, first, inverse = np.unique(cell, return_index=True, return_inverse=True)
    if len(first) == len(cell):
        return
    row = int((first[inverse] != np.arange(len(cell))).argmax())
    keys, unnamed = [f"day {days.names[days.places[row]]}"], []
    for role, axis in (("expert", experts), ("server", servers)):
        if getattr(table.columns, role) is None:
            unnamed.append(f", or name the `{role}` column (--{role}-column)")
        else:
            keys.append(f"{role} {axis.names[axis.places[row]]!r}")
    raise ValueError(
        f"row {table.rows[row]} is a duplicate of row {table.rows[first[inverse[row]]]}: "
        f"both are for {', '.join(keys)}. Remove one{''.join(unnamed)}."
    )


def _refuse_gaps(table: Table, days: _Axis, experts: _Axis, servers: _Axis) -> None:
    visit = days.places * len(servers.names) + servers.places
    _, inverse, counts = np.unique(visit, return_inverse=True, return_counts=True)
    short = counts[inverse] < len(experts.names)
    if short.any():
        row = int(short.argmax())
        lacking = np.setdiff1d(np.arange(len(experts.names)), experts.places[visit == visit[row]])
        raise ValueError(
            f"the cost of expert {listed(repr(experts.names[i]) for i in lacking)} is missing on "
            f"day {days.names[days.places[row]]}, server {servers.names[servers.places[row]]!r} "
            f"(see row {table.rows[row]}). Add it, or remove all that server's rows of the day."
        )


def _values(table: Table, decimal: str | None, signed: bool) -> np.ndarray:
    """The numbers of each cost column: `[columns, rows]`."""
    costs, rows = table.columns.costs, table.rows

    def place(i: int) -> str:
        return f"row {rows[i % len(rows)]}, column {table.columns.header[costs[i // len(rows)]]!r}"

    kinds = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean
    if all(any(kind(table.cells[i].type) for kind in kinds) for i in costs):
        cells = [table.cells[i].cast(pa.float64(), safe=False).to_numpy() for i in costs]
        values = np.concatenate(cells)
    else:
        texts = pa.chunked_array([chunk for i in costs for chunk in _text(table, i).chunks])
        values = read_numbers(texts, decimal, table.separator, place)
    bad = ~np.isfinite(values) | (False if signed else values < 0)
    if not bad.any():
        return values.reshape(len(costs), -1)
    i = int(bad.argmax())
    text = _text(table, costs[i // len(rows)])[i % len(rows)].as_py().strip()
    if np.isfinite(values[i]):
        cure = "Add one constant to all the costs, or use `maximize` (--maximize) for scores."
        raise ValueError(f"{place(i)} is a negative cost ({text}). {cure}")
    cause = f"is {text[:60]!r}, which is not a finite number" if text else "is missing its cost"
    if bad.reshape(len(costs), -1)[i // len(rows)].all() and table.columns.expert is None:
        raise ValueError(f"{place(i)} {cause}. If that column is not an expert's, remove it.")
    raise ValueError(f"{place(i)} {cause}. Mend it, or remove that server's rows of the day.")
