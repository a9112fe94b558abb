"""Read one file, whatever its format."""

from pathlib import Path

from ..guess.header import without_units
from ..options import ReadOptions
from ..tools.results import ToolReport
from . import documents, events, frames, packed, text
from .table import Table, nth_table


def read_file(kind: str, path: Path, options: ReadOptions, name: str) -> Table | ToolReport:
    """`kind` and `path` are what `unpack` gave for the file of this name."""
    if events.is_events(path):
        return events.read_events(path)
    if kind == "parquet":
        return nth_table([frames.read_parquet(path, options.max_cells)], options.table)
    if kind == "eval":
        header = packed.inspect_header(path, options.max_cells)
        return documents.from_document(header, options.max_cells)
    if kind == "xlsx":
        from .workbook import read_workbook

        return without_units(read_workbook(path, options))
    if kind != "text":
        raise ValueError("it is an array, which says nothing of its axes here. Name it alone.")
    content = text.read_text(path, options, name)
    return without_units(content) if isinstance(content, Table) else content
