"""Read the cells of an .xlsx workbook."""

import bisect
import itertools
import warnings
from pathlib import Path
from typing import IO, Any

import openpyxl
from defusedxml.ElementTree import iterparse
from openpyxl.utils import range_boundaries

from ...support.text import listed
from ..guess.header import HEADER_WITHIN, find_header
from ..limits import check_cells
from ..options import ReadOptions
from .rows import from_rows, text_of
from .table import Table, nth_table

Rows = dict[int, list[Any]]  # By number.
Range = tuple[int, int, int, int]  # Its left, top, right and bottom, from 1.


def read_workbook(path: Path, options: ReadOptions) -> Table:
    """Read one visible sheet that has a table. A formula counts as its saved value."""
    headers = options.headers
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions that it cannot keep.
        try:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
            read = ((sheet, _rows(sheet, options.max_cells)) for sheet in shown)
            tables = (pair for pair in read if sum(len(row) > 1 for row in pair[1].values()) > 1)
            wanted = list(itertools.islice(tables, options.table or 1)) or [(None, {})]
            sheet, rows = nth_table(wanted, options.table)
            if sheet is not None:
                _unmerge(rows, _merged_ranges(sheet, file))
        except (AttributeError, KeyError, OSError, SyntaxError, TypeError) as error:
            raise ValueError(f"it is not a sound workbook ({error}). Save it again.") from None
    head = itertools.islice(rows.items(), HEADER_WITHIN)
    start, _ = find_header({(k - 1, ""): list(map(text_of, r)) for k, r in head if r[1:]}, headers)
    assert sheet is not None
    numbers = [number for number in rows if number > start]
    titles = [text_of(cell) for number, row in rows.items() if number <= start for cell in row]
    others = listed(repr(other.title) for other in sheets if other is not sheet)
    said = (f"Read the sheet {sheet.title!r}, and not {others}: see --table.",) if others else ()
    is_a_choice = len(shown) > 1 and options.table is None
    return from_rows([rows[number] for number in numbers], numbers.__getitem__)._replace(
        notes=() if is_a_choice else said,
        cautions=said if is_a_choice else (),
        hints=(("the title", " ".join(titles)), ("the sheet's name", sheet.title)),
    )


def _rows(sheet: Any, max_cells: int) -> Rows:
    sheet.reset_dimensions()  # The stated size may be wrong, or huge.
    rows = {}
    width = 1
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        row = list(cells)
        while row and not text_of(row[-1]).strip():
            row.pop()
        if row:
            rows[number] = row
            width = max(width, len(row) - 3)
            check_cells((max(len(rows) - 1, 1), width), max_cells, "rows × columns")
    return rows


def _merged_ranges(sheet: Any, file: IO[bytes]) -> list[Range]:
    """A streamed sheet does not list them, so they are read from its XML."""
    open_xml = getattr(sheet, "_get_source", None)  # It is private to openpyxl.
    if open_xml is None:  # The public way holds the whole workbook in memory.
        whole = openpyxl.load_workbook(file)[sheet.title]
        return [merged.bounds for merged in whole.merged_cells.ranges]
    ranges = []
    with open_xml() as source:
        for _, element in iterparse(source):
            if element.tag.endswith("}mergeCell"):
                ranges.append(range_boundaries(element.get("ref")))
            element.clear()
    return ranges


def _unmerge(rows: Rows, ranges: list[Range]) -> None:
    """Give each cell of a merged range its value."""
    numbers = list(rows)
    width = max(map(len, rows.values()))
    for left, top, right, bottom in ranges:
        first = rows.get(top, [])
        right = min(right, width)
        if len(first) >= left and len(first) > 1:  # Otherwise it is empty, or a title.
            start = bisect.bisect_left(numbers, top)
            stop = bisect.bisect(numbers, bottom)
            for number in numbers[start:stop]:
                rows[number] += [None] * (right - len(rows[number]))
                rows[number][left - 1 : right] = [first[left - 1]] * (right - left + 1)
