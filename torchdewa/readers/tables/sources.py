"""Read the cells of a CSV or Parquet file, without yet asking what they mean."""

import codecs
import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..files import marked_encoding
from .columns import Columns, Headers, Table, identify, matches, missing
from .encodings import guess_code_page

_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 100  # lines
_CHUNK_CELLS = 1 << 18


def read_parquet(path: Path, headers: Headers, max_cells: int) -> Table:
    try:
        with pq.ParquetFile(path) as file:
            columns = identify(file.schema_arrow.names, headers)
            columns.check_size(file.metadata.num_rows, max_cells)
            table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"it is not sound Parquet ({error}). Save it again.") from None
    return Table(columns, table.columns, np.arange(1, len(table) + 1), None, [])


def read_csv(path: Path, headers: Headers, encoding: str | None, max_cells: int) -> Table:
    with path.open("rb") as file:
        head = file.read(4096)
    marked = marked_encoding(head)
    if not (marked or encoding) and b"\0" in head:
        raise ValueError("it is not text. Save it as CSV, Parquet, .npy or .npz.")
    try:
        given = encoding and codecs.lookup(encoding).name
    except LookupError:
        raise ValueError(f"`encoding` must be one such as 'cp1251', not {encoding!r}.") from None

    def read(encoding: str) -> Table | None:
        try:
            with path.open(encoding=encoding, newline="") as text:
                return _read_text(text, headers, max_cells)
        except UnicodeError:
            return None

    tried = marked or given or "utf-8"
    notes: list[str] = []
    table = read(tried)
    if table is None and not (marked or given):
        tried, *notes = guess_code_page(path)
        table = read(tried)
    if table is None:
        cure = "Save it as UTF-8, or give its `encoding` (--encoding)."
        raise ValueError(f"it is not {tried} text. {cure}")
    return table._replace(notes=notes)


def _read_text(text: TextIO, headers: Headers, max_cells: int) -> Table:
    head = list(itertools.islice(text, _HEADER_WITHIN))
    start, separator = _find_header(head, headers)
    records = _records(itertools.chain(head[start:], text), separator, start)
    columns = identify(next(records)[1], headers)
    width = len(columns.header)
    cells: list[list[pa.Array]] = [[] for _ in range(width)]
    rows, count = [np.empty(0, np.int64)], 0
    while chunk := list(itertools.islice(records, max(1, _CHUNK_CELLS // width))):
        count += len(chunk)
        columns.check_size(count, max_cells)
        rows.append(np.array([row for row, _ in chunk]))
        even = (got if len(got) == width else _fit(row, got, columns) for row, got in chunk)
        for column, values in zip(cells, zip(*even, strict=True), strict=True):
            column.append(pa.array(values, pa.string()))
    arrays = [pa.chunked_array(column, pa.string()) for column in cells]
    return Table(columns, arrays, np.concatenate(rows), separator, [])


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_header(lines: list[str], headers: Headers) -> tuple[int, str]:
    """The line that names the most of the columns, and its separator. Titles may stand above."""
    splits = {
        (number, separator): _split(line, separator)
        for number, line in enumerate(lines)
        for separator in _SEPARATORS
        if separator in line
    }
    if not splits:
        raise ValueError(
            "it holds no table. Give it a header such as day,expert,server,cost, and a row for "
            "each cost."
        )

    def merit(place: tuple[int, str]) -> tuple[bool, int, int]:
        found = {role for role in headers if matches(splits[place], role, headers)}
        return "day" in found, len(found), sum(map(bool, splits[place]))

    best = max(splits, key=merit)
    if not merit(best)[0]:
        raise missing("day", splits[best], headers)
    return best


def _records(lines: Iterator[str], separator: str, above: int) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with the number of its first line."""
    reader, row = csv.reader(lines, delimiter=separator, skipinitialspace=True), above + 1
    try:
        for record in reader:
            if "".join(record).strip("\x1a").strip():
                yield row, record
            row = above + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {row} cannot be read ({error}). Check its quotes.") from None


def _fit(row: int, record: list[str], columns: Columns) -> list[str]:
    """A row at the header's width. Editors add and drop empty cells at the end."""
    width = len(columns.header)
    if "".join(record[width:]).strip():
        raise ValueError(
            f"row {row} has {len(record)} cells, but the header has {width}. "
            "Put quotes around a name or a number that holds the separator."
        )
    return record[:width] + [""] * (width - len(record))
