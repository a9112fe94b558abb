"""Tables from Python's rows of cells, and from records."""

import datetime
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..guess.header import MOST_HEADER_ROWS, join_header
from ..limits import check_cells
from ..names import tidy
from .table import Table


def text_of(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return "" if value is None else str(value)


def column_of(values: Sequence[Any]) -> pa.ChunkedArray:
    """Floats stay numbers. All else is text, so that names and long integers keep their digits."""
    kinds = set(map(type, values)) - {type(None)}
    if float in kinds and kinds <= {float, int}:
        return pa.chunked_array([np.array(values, float)])
    texts = [text_of(value).encode(errors="replace") for value in values]
    return pa.chunked_array([texts], pa.string())


def from_records(records: Iterable[tuple[int, Mapping[str, Any]]], max_cells: int) -> Table:
    """A table from each row's number and its cells by name."""
    columns: dict[str, list[Any]] = {}
    rows: list[int] = []
    for row, record in records:
        for name, value in record.items():
            column = columns.setdefault(name, [])
            column += [None] * (len(rows) - len(column)) + [value]
        rows.append(row)
        check_cells((len(rows), max(len(columns) - 3, 1)), max_cells, "rows × columns")
    cells = [column_of(column + [None] * (len(rows) - len(column))) for column in columns.values()]
    return Table(list(map(tidy, columns)), cells, rows.__getitem__)


def from_rows(rows: Sequence[Sequence[Any]], row: Callable[[int], int]) -> Table:
    """A table from its rows, of which the header's come first. `row` gives each one's number."""
    header, depth = join_header([list(map(text_of, cells)) for cells in rows[:MOST_HEADER_ROWS]])
    columns = list(itertools.zip_longest(*rows))
    header += [""] * (len(columns) - len(header))
    return Table(header, [column_of(c[depth:]) for c in columns], lambda i: row(i + depth))
