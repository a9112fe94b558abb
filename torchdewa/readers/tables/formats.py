"""Read the cells of Parquet, JSON Lines, workbooks and DataFrames."""

import datetime
import itertools
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..named_costs import check_cells, check_unpacked, listed
from .header import HEADER_WITHIN, find_header
from .names import Headers
from .table import Table, tidy


def read_parquet(path: Path, max_cells: int) -> Table:
    try:
        with pq.ParquetFile(path) as file:
            about = file.metadata
            check_cells((about.num_rows,), max_cells, "the number of rows")
            check_unpacked(about.num_rows * max(about.num_columns - 4, 0) * 8, max_cells)
            table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"it is not sound Parquet ({error}). Save it again.") from None
    return Table(list(map(tidy, table.column_names)), table.columns, lambda i: i + 1)


def read_frame(frame: Any) -> Table:
    """An index counts as a column if it has a name, or holds dates or text."""
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        unnamed = "date" if frame.index.dtype.kind == "M" else ""
        names = [name or unnamed or " " * k for k, name in enumerate(frame.index.names)]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    header = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    cells = []
    for _, column in frame.items():
        if column.dtype.kind in "biuf" and column.dtype != "float16":
            cells.append(pa.chunked_array([pa.array(column)]))
        else:
            cells.append(_texts(column.astype(object).where(column.notna(), None)))
    return Table(list(map(tidy, header)), cells, lambda i: i + 1)


def read_json(path: Path, encoding: str, max_cells: int) -> Table:
    """An object on each line, or a list of objects. A nested key is named "outer.inner"."""
    columns: dict[str, list[Any]] = {}
    rows: list[int] = []
    for row, record in _json_records(path, encoding):
        if not isinstance(record, dict):
            raise ValueError(f'row {row} is no JSON object. Write each row as {{"day": 1, ...}}.')
        for name, value in dict(_flat(record)).items():
            column = columns.setdefault(name, [])
            column += [None] * (len(rows) - len(column)) + [value]
        rows.append(row)
        check_cells((len(rows), max(len(columns) - 3, 1)), max_cells, "rows × columns")
    cells = [_texts(column + [None] * (len(rows) - len(column))) for column in columns.values()]
    return Table(list(map(tidy, columns)), cells, rows.__getitem__)


def _json_records(path: Path, encoding: str) -> Iterator[tuple[int, Any]]:
    with path.open(encoding=encoding) as file:
        is_list, row = file.read(4096).lstrip().startswith("["), 0
        file.seek(0)
        try:
            if is_list:
                yield from enumerate(json.load(file), 1)
            for row, line in enumerate(file, 1):
                if line.strip("\x1a \t\r\n"):
                    yield row, json.loads(line)
        except (json.JSONDecodeError, RecursionError) as error:
            row = row or getattr(error, "lineno", 1)
            cause = getattr(error, "msg", "too deeply nested")
            raise ValueError(f"row {row} is not JSON ({cause}). Mend it, or remove it.") from None


def _flat(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict) and name not in ("params", "config"):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def read_workbook(path: Path, headers: Headers, max_cells: int) -> Table:
    """The first sheet that holds a table. A formula counts as the value that was saved with it."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions that it cannot keep.
        try:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            read = ((sheet, _sheet_rows(sheet, max_cells)) for sheet in sheets)
            tables = (pair for pair in read if sum(len(row) > 1 for row in pair[1].values()) > 1)
            sheet, rows = next(tables, (None, {}))
        except (AttributeError, KeyError, OSError, SyntaxError, TypeError) as error:
            raise ValueError(f"it is not a sound workbook ({error}). Save it again.") from None
    head = itertools.islice(rows.items(), HEADER_WITHIN)
    start, _ = find_header({(k - 1, ""): list(map(_text, r)) for k, r in head if r[1:]}, headers)
    numbers = [number for number in rows if number > start]
    columns = list(itertools.zip_longest(*map(rows.__getitem__, numbers)))
    others = listed(repr(other.title) for other in sheets if other is not sheet)
    notes = (f"Read the sheet {sheet.title!r}, and not {others}.",) if sheet and others else ()
    header, cells = [tidy(_text(c[0])) for c in columns], [_texts(c[1:]) for c in columns]
    return Table(header, cells, numbers[1:].__getitem__, None, notes)


def _sheet_rows(sheet: Any, max_cells: int) -> dict[int, list[Any]]:
    sheet.reset_dimensions()  # The stated size may be wrong, or huge.
    rows, width = {}, 1
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        row = list(cells)
        while row and not _text(row[-1]).strip():
            row.pop()
        if row:
            rows[number], width = row, max(width, len(row) - 3)
            check_cells((max(len(rows) - 1, 1), width), max_cells, "rows × columns")
    return rows


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return "" if value is None else str(value)


def _texts(values: Sequence[Any]) -> pa.ChunkedArray:
    texts = [_text(value).encode(errors="replace") for value in values]
    return pa.chunked_array([texts], pa.string())
