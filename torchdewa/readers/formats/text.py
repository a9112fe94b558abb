"""Read text in its encoding, and the cells of CSV."""

import codecs
import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..files import marked_encoding
from ..guess import words
from ..guess.header import HEADER_WITHIN, find_header, join_header
from ..limits import check_cells
from ..options import Headers, ReadOptions
from ..tools.results import ToolReport
from . import markup, numbers
from .documents import read_json
from .encodings import guess_code_page
from .table import Table, nth_table

_MOST_MARKUP = 1 << 22  # bytes
_SEPARATORS = ",;\t|"
_CHUNK_CELLS = 1 << 18
_REMARKS = re.compile(r"\A(\s*(//|#|```).*\n)+")  # Comments above JSON.

Line = tuple[int, list[str]]  # The number of a row's first line, and its cells.


def read_text(path: Path, options: ReadOptions, name: str) -> Table | ToolReport:
    """CSV, JSON, Markdown or LaTeX, in any encoding."""
    encoding = options.encoding
    with path.open("rb") as file:
        head = file.read(4096)
    marked = marked_encoding(head)
    if not (marked or encoding) and b"\0" in head:
        raise ValueError("it is not text. Save it as CSV, .xlsx, Parquet, .npy or .npz.")
    try:
        given = encoding and codecs.lookup(encoding).name
    except LookupError:
        raise ValueError(f"`encoding` must be one such as 'cp1251', not {encoding!r}.") from None

    def read(encoding: str) -> Table | ToolReport | None:
        start = "".join(_REMARKS.sub("", head.decode(encoding, "ignore")).split())
        try:
            if start.startswith(('{"', "[{", "{}", "[[", "[]")):
                return nth_table(
                    [read_json(path, encoding, options.max_cells, name)], options.table
                )
            if path.stat().st_size < _MOST_MARKUP:
                text = path.read_text(encoding)
                if markup.is_markup(text):
                    return markup.read_markup(text, options.table)
            table = _read_csv(path, encoding, options.headers, options.decimal, options.max_cells)
            return nth_table([table], options.table)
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
    return table._replace(notes=(*table.notes, *notes)) if isinstance(table, Table) else table


def _read_csv(
    path: Path, encoding: str, headers: Headers, decimal: str | None, max_cells: int
) -> Table:
    with path.open(encoding=encoding, newline="") as text:
        head = list(itertools.islice(text, HEADER_WITHIN))
    splits = {
        (number, separator): _split(line, separator)
        for number, line in enumerate(head)
        for separator in _SEPARATORS
        if separator in line and line.strip(_SEPARATORS + " \r\n")
    }
    if not splits and head[1:]:  # It has one column.
        splits = {(0, ","): _split(head[0], ",")}
    start, separator = find_header(splits, headers)

    def records() -> Iterator[Line]:
        with path.open(encoding=encoding, newline="") as text:
            yield from _records(itertools.islice(text, start, None), separator, start)

    firsts = list(itertools.islice(records(), HEADER_WITHIN))
    if any(cell.startswith(("[PASS]", "[FAIL]")) for _, record in firsts[1:3] for cell in record):
        raise ValueError("it is promptfoo's CSV. Export its JSON: promptfoo eval -o results.json")
    header, depth = join_header([record for _, record in firsts])
    sample = firsts[depth:]
    cells = None
    padded = f"{separator} " in "".join(head[start:])
    is_long = len(head) == HEADER_WITHIN and sample[0][0] < HEADER_WITHIN
    if is_long and not padded and encoding.startswith("utf-8"):
        offset = len("".join(head[: sample[0][0] - 1]).encode(encoding))
        plain = decimal != "," and separator != ";"
        floats = _number_columns(header, sample, headers) if plain else set()
        cells = _read_quickly(path, offset, separator, len(header), floats, max_cells)
        if cells is None and floats:  # A later row may have text in one of those columns.
            cells = _read_quickly(path, offset, separator, len(header), set(), max_cells)
    if cells is None:
        cells = read_records(itertools.islice(records(), depth, None), len(header), max_cells)
    table = Table(
        header, cells, lambda i: next(itertools.islice(records(), i + depth, None))[0], separator
    )
    return table._replace(hints=(("the title", " ".join(head[:start])),))


def _number_columns(header: list[str], sample: list[Line], headers: Headers) -> set[int]:
    """The columns that start with fractions, and that name nothing."""
    keys = {i for k in ("day", "expert", "server") for i in words.candidates(header, k, headers)}
    rows = [cells for _, cells in sample if len(cells) == len(header)]
    firsts = [pa.chunked_array([column]) for column in zip(*rows, strict=True)]
    return {
        i
        for i, texts in enumerate(firsts)
        if i not in keys and (numbers.is_gap(texts) | ~np.isnan(numbers.parse(texts, "."))).all()
    }


def _read_quickly(
    path: Path, offset: int, separator: str, width: int, floats: set[int], max_cells: int
) -> list[pa.ChunkedArray] | None:
    """Read the cells with Arrow's parser. It gives None unless all the rows are equally long."""
    text = pa.dictionary(pa.int32(), pa.string())
    columns = list(map(str, range(width)))
    types = {name: pa.float64() if i in floats else text for i, name in enumerate(columns)}
    options = (
        pyarrow.csv.ReadOptions(column_names=columns, block_size=1 << 22),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=numbers.GAPS),
    )
    batches = []
    count = 0
    try:
        with pa.OSFile(str(path)) as file:
            file.seek(offset)
            for batch in pyarrow.csv.open_csv(file, *options):
                count += len(batch)
                check_rows(count, max_cells)
                if all(map(_has_a_blank, batch.columns)):
                    batch = batch.filter(
                        pc.invert(functools.reduce(pc.and_, map(_blank, batch.columns)))
                    )
                batches.append(batch)
    except pa.ArrowInvalid:
        return None
    return pa.Table.from_batches(batches).columns


def _has_a_blank(column: pa.Array) -> bool:
    return bool(pc.any(_blank(getattr(column, "dictionary", column))).as_py())


def _blank(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):
        return column.is_null()
    return pc.equal(pc.utf8_trim(column.cast(pa.string()), " \t\x1a"), "")


def check_rows(count: int, max_cells: int) -> None:
    check_cells((count,), max_cells, "the number of rows")


def read_records(records: Iterable[Line], width: int, max_cells: int) -> list[pa.ChunkedArray]:
    cells: list[list[pa.Array]] = [[] for _ in range(width)]
    records = iter(records)
    count = 0
    while chunk := list(itertools.islice(records, max(1, _CHUNK_CELLS // width))):
        count += len(chunk)
        check_rows(count, max_cells)
        even = (got if len(got) == width else _fit(row, got, width) for row, got in chunk)
        for column, values in zip(cells, zip(*even, strict=True), strict=True):
            column.append(pa.array(values, pa.string()))
    return [pa.chunked_array(column, pa.string()) for column in cells]


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _records(lines: Iterator[str], separator: str, above: int) -> Iterator[Line]:
    """The rows that hold anything."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    row = above + 1
    try:
        for record in reader:
            if "".join(record).strip("\x1a").strip():
                yield row, record
            row = above + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {row} cannot be read ({error}). Check its quotes.") from None


def _fit(row: int, record: list[str], width: int) -> list[str]:
    """A row at the header's width. Editors add and drop empty cells at the end."""
    if "".join(record[width:]).strip():
        raise ValueError(
            f"row {row} has {len(record)} cells, but the header has {width}. "
            "Put quotes around a name or a number that holds the separator."
        )
    return record[:width] + [""] * (width - len(record))
