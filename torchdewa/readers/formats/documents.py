"""Read JSON: records, columns, or objects nested to any depth."""

import collections
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..tools import harness, promptfoo, report_in, trainer
from ..tools.results import ToolReport
from .rows import from_records
from .table import Table


def read_json(path: Path, encoding: str, max_cells: int, name: str) -> Table | ToolReport:
    try:
        documents = _documents(path, encoding)
        found = harness.SAMPLES_FILE.fullmatch(name)
        if found:
            if "doc_id" in _record(*next(_documents(path, encoding))):
                return harness.samples_in(found[1], (_record(*row) for row in documents))
        first = next(documents)
        second = next(documents, None)
        if second is None:
            return from_document(first[1], max_cells)
        if promptfoo.is_row(first[1]):
            return from_document([row for _, row in (first, second, *documents)], max_cells)
        rows = (pair for part in ([first, second], documents) for pair in part)
        return from_records(((row, _record(row, value)) for row, value in rows), max_cells)
    except RecursionError:
        raise ValueError("it is nested too deeply. Save just the results.") from None


def from_document(value: Any, max_cells: int) -> Table | ToolReport:
    report = report_in(value)
    if report:
        return report
    value = trainer.history_in(value) or value
    if isinstance(value, dict) and {"columns", "data"} <= value.keys():  # pandas' "split"
        labels = value.get("index") or range(len(value["data"]))
        rows = zip(labels, value["data"], strict=False)
        value = [
            {"": label, **dict(zip(value["columns"], row, strict=False))} for label, row in rows
        ]
    elif columns := _columns(value):
        places = dict.fromkeys(place for column in columns.values() for place in column)
        value = [{name: column.get(k) for name, column in columns.items()} for k in places]
    if isinstance(value, list):
        return from_records(((k, _record(k, row)) for k, row in enumerate(value, 1)), max_cells)
    return _nested(value, max_cells)


def _documents(path: Path, encoding: str) -> Iterator[tuple[int, Any]]:
    """The value on each line, with its number. Or the one value, if it takes several lines."""
    with path.open(encoding=encoding) as file:
        lines = ((row, line) for row, line in enumerate(file, 1) if line.strip("\x1a \t\r\n"))
        for count, (row, line) in enumerate(lines):
            try:
                yield row, json.loads(line)
            except json.JSONDecodeError as error:
                if count:
                    raise _broken(row, error) from None
                rest = line + file.read().rstrip("\x1a")
                try:
                    yield row, json.loads(rest)
                except json.JSONDecodeError as whole:
                    if whole.msg == "Extra data":
                        raise ValueError(
                            "it holds several JSON values. Put them in a list, or one on each line."
                        ) from None
                    raise _broken(row + whole.lineno - 1, whole) from None


def _broken(row: int, error: json.JSONDecodeError) -> ValueError:
    return ValueError(f"row {row} is not JSON ({error.msg}). Mend it, or remove it.")


def _record(row: int, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f'row {row} has no names for its cells. Write it as {{"model": ...}}.')
    return dict(_flat(value))


def _flat(record: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A nested key is named "outer.inner"."""
    for name, value in record.items():
        if isinstance(value, dict) and name not in ("params", "config"):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _columns(value: Any) -> dict[str, dict[Any, Any]] | None:
    """The cells of each column, if the value has them in lists or by row numbers. Else None."""
    if not isinstance(value, dict):
        return None
    columns = {}
    for name, cells in value.items():
        if isinstance(cells, list):
            cells = {str(k): cell for k, cell in enumerate(cells)}
        if not (isinstance(cells, dict) and "0" in cells and all(map(str.isdecimal, cells))):
            return None
        if name != "params" and any(isinstance(cell, dict | list) for cell in cells.values()):
            return None
        columns[name] = cells
    return columns


def _is_number(value: Any) -> bool:
    """Some programs write 0.5 as "0.5". A whole number in quotes is more often a name."""
    return isinstance(value, int | float) or bool(re.fullmatch(r"-?\d*\.\d+(e-?\d+)?", str(value)))


def _without_details(record: dict[str, Any]) -> dict[str, Any]:
    """Drop the lists of numbers from a record that has fractions, which sum those lists up."""
    if not any(isinstance(value, float) for value in record.values()):
        return record
    is_detail = {k: isinstance(v, list) and all(map(_is_number, v)) for k, v in record.items()}
    return {name: "a list" if is_detail[name] else value for name, value in record.items()}


def _nested(document: Mapping[str, Any], max_cells: int) -> Table:
    """A row for each object at the depth that has most of the numbers. Its path gives its keys."""
    # By the shape of the path: which of its steps go into a list's record.
    found: dict[tuple[bool, ...], list[dict[str, Any]]] = collections.defaultdict(list)
    numbers: collections.Counter[tuple[bool, ...]] = collections.Counter()

    def visit(node: Any, path: list[str | None]) -> None:
        listed = isinstance(node, list)
        items = list(enumerate(node) if listed else node.items())
        own = {str(k): v for k, v in items if not isinstance(v, dict | list)}
        count = sum(map(_is_number, own.values()))
        if count:
            keys = {f"level {k}": key for k, key in enumerate(path, 1) if key is not None}
            shape = tuple(key is None for key in path)
            found[shape].append(keys | own)
            numbers[shape] += count
        for key, value in items:
            if listed and isinstance(value, dict):  # A record names itself.
                visit(_without_details(_record(key, value)), [*path, None])
            elif isinstance(value, dict | list):
                visit(value, [*path, str(key)])

    visit(document, [])
    if not numbers:
        raise ValueError("it holds no numbers. Name a file of results.")
    (shape, count), *others = numbers.most_common()
    depth = len(shape)
    table = from_records(enumerate(found[shape], 1), max_cells)
    names = [f"level {k + 1}" for k in range(depth)]
    levels = tuple(name for name in names if name in table.header)
    left = f"Read the {count:,} numbers {depth + 1} keys deep, of {numbers.total():,} in all."
    return table._replace(levels=levels, cautions=(left,) if others else ())
