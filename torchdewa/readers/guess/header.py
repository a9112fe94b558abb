"""Find the header of a table, under any titles."""

import collections
import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from ..formats import numbers
from ..formats.table import Table
from ..names import tidy
from ..options import Headers
from . import words

HEADER_WITHIN = 100  # lines
MOST_HEADER_ROWS = 3
_FRACTION = re.compile(r"\s*[+-]?\d*[.,]\d+([eE][+-]?\d+)?\s*")

Place = tuple[int, str]  # A line, and the separator that splits it.


def find_header(splits: Mapping[Place, list[str]], headers: Headers) -> Place:
    """The first line that is as wide as most. Names only decide between it and a title."""
    if not splits:
        raise ValueError(
            "it holds no table. Give it a header such as day,expert,server,cost, and a row for "
            "each cost."
        )

    def merit(place: Place) -> tuple[int, int]:
        cells = splits[place]
        roles = [role for role in headers if words.candidates(cells, role, headers)]
        return len(roles), len([cell for cell in cells if cell])

    widths = collections.Counter((place[1], len(cells)) for place, cells in splits.items())
    # In a tie, commas are the likeliest to be decimal marks.
    separator, width = max(widths, key=lambda shape: (widths[shape], shape[0] != ","))
    lines = [place for place in splits if place[1] == separator]

    def is_full(place: Place) -> bool:
        """A title fills one cell, where a header may lack the name of an index."""
        cells = splits[place]
        named = 1 + len([cell for cell in cells[1:] if cell])
        return len(cells) >= width and named > max(1, width // 2)

    first = next(filter(is_full, lines), lines[0])
    named = [place for place in splits if words.candidates(splits[place], "day", headers)]
    # Below that line, one with numbers is a row of data, whatever words it has.
    rivals = [k for k in named if k < first or k not in lines or _has_no_numbers(splits[k])]
    best = max([*rivals, first], key=merit)
    if all(map(_FRACTION.fullmatch, splits[best])):
        raise ValueError(f"row {best[0] + 1} holds numbers. Put a row of names above it.")
    return best


def _has_no_numbers(cells: Sequence[str]) -> bool:
    return bool(np.isnan(numbers.parse_either(pa.chunked_array([cells], pa.string()))).all())


def without_units(table: Table) -> Table:
    """Drop a first row that has words or dashes above the numbers, and names no model or task."""
    if table.length < 2 or any(pa.types.is_nested(column.type) for column in table.cells):
        return table
    first = [table.text(i, slice(1))[0].as_py().strip() for i in range(len(table.header))]
    units = {i: cell for i, cell in enumerate(first) if cell not in numbers.GAPS}
    if not ((units or "-" in first) and _has_no_numbers(first)):
        return table
    rest = table.keep(np.arange(table.length) > 0)
    if any(rest.kind(i) != "numbers" and cell[0] not in "([" for i, cell in units.items()):
        return table
    return rest._replace(notes=(*table.notes, f"Left out row {table.row(0)} (the units)."))


def join_header(rows: Sequence[Sequence[str]]) -> tuple[list[str], int]:
    """The columns' names, and the rows they take: under a spanning cell, all before any number."""
    spans = any(left and left == right for left, right in itertools.pairwise(map(tidy, rows[0])))
    own = [
        rows[0],
        *itertools.takewhile(_has_no_numbers, rows[1:MOST_HEADER_ROWS] if spans else ()),
    ]
    columns = [list(map(tidy, cells)) for cells in itertools.zip_longest(*own, fillvalue="")]
    # Pandas names its index in a last row of its own, under the names of the header's levels.
    names_index = len(own) == MOST_HEADER_ROWS and not columns[-1][-1]
    parts = (cells[-1:] if names_index and cells[-1] else cells for cells in columns)
    return [" ".join(filter(None, dict.fromkeys(cells))) for cells in parts], len(own)
