"""The cells under a header, before anything is known of what they mean."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...support.text import listed
from ..names import find, loose, tidy
from . import numbers

_SAMPLE = 200


def nth_table(tables: Sequence[Any], number: int | None) -> Any:
    if number is not None and number > len(tables):
        raise ValueError(f"`table` (--table) is {number}, but it has only {len(tables)}.")
    return tables[(number or 1) - 1]


class Table(NamedTuple):
    """What a format knows beyond the cells comes last.

    Attributes:
        cautions: Choices of the format's that could change the winner.
        hints: Text around the table, such as a title, after the words for where it stands.
        levels: The columns that hold the keys of nested objects or folders, outermost first.
        stated: Whether higher is better, for each metric of which the file says so, and
            `stated_by` says how that is known.
        main: Each task's main metric, if a tool wrote the file.
    """

    header: list[str]
    cells: list[pa.ChunkedArray]
    row: Callable[[int], Any]  # A row's number, as an editor shows it. It may be slow.
    separator: str | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    hints: tuple[tuple[str, str], ...] = ()
    levels: tuple[str, ...] = ()
    stated: Mapping[str, bool] = {}
    stated_by: str = "as the file says"
    main: Mapping[str, str] = {}

    @property
    def length(self) -> int:
        return len(self.cells[0]) if self.cells else 0

    def text(self, column: int, rows: slice = slice(None)) -> pa.ChunkedArray:
        try:
            return self.cells[column][rows].cast(pa.string()).fill_null("")
        except pa.ArrowException:
            name = self.header[column]
            kind = self.cells[column].type
            raise ValueError(f"column {name!r} holds {kind}. Use text or numbers.") from None

    def labels(self, column: int) -> tuple[list[str], np.ndarray]:
        """A column's distinct texts, and each row's."""
        cells = self.cells[column]
        if not pa.types.is_dictionary(cells.type) or cells.null_count:
            cells = self.text(column).dictionary_encode()
        if not len(cells):
            return [], np.zeros(0, np.int32)
        whole = cells.unify_dictionaries().combine_chunks()
        index = whole.indices.to_numpy()
        names = whole.dictionary.cast(pa.string())
        used = np.zeros(len(names), bool)
        used[index] = True
        if not used.all():
            index = (used.cumsum(dtype=np.int32) - 1)[index]
            names = names.filter(pa.array(used))
        places: dict[str, int] = {}
        merged = [places.setdefault(tidy(name), len(places)) for name in names.to_pylist()]
        return list(places), index if len(places) == len(merged) else np.take(merged, index)

    def is_typed(self, column: int) -> bool:
        kinds = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean
        return any(kind(self.cells[column].type) for kind in kinds)

    def kind(self, column: int) -> str:
        """One of "numbers", "flags", "text" and "empty", by most of its first distinct values."""
        cells = self.cells[column]
        if pa.types.is_boolean(cells.type):
            return "flags"
        if self.is_typed(column):
            return (
                "numbers"
                if pc.any(pc.invert(pc.is_null(cells, nan_is_null=True))).as_py()
                else "empty"
            )
        if pa.types.is_nested(cells.type):
            return "text"
        for rows in (slice(_SAMPLE), slice(None)):
            texts = pa.chunked_array([self.text(column, rows).unique()[:_SAMPLE]])
            written = int((~numbers.is_gap(texts)).sum())
            if written:
                flags = numbers.truth(texts).count()
                if flags == written:
                    return "flags"
                read = (~np.isnan(numbers.parse_either(texts))).sum() - flags
                return "numbers" if 2 * read >= written else "text"
        return "empty"

    def numbers(
        self, columns: Sequence[int], decimal: str | None
    ) -> tuple[np.ndarray, np.ndarray, Callable[[int], str]]:
        """These columns end to end; the mask of the cells that hold text; and what names cell i."""
        rows = self.length

        def place(i: int) -> str:
            return f"row {self.row(i % rows)}, column {self.header[columns[i // rows]]!r}"

        if all(map(self.is_typed, columns)):
            typed = [self.cells[i].cast(pa.float64(), safe=False) for i in columns]
            return np.concatenate(typed), np.zeros(1, bool), place
        texts = pa.chunked_array([chunk for i in columns for chunk in self.text(i).chunks])
        values = numbers.read_numbers(texts, decimal, self.separator, place)
        return values, np.isnan(values) & ~numbers.is_gap(texts), place

    def keep(self, mask: np.ndarray) -> "Table":
        if mask.all():
            return self
        cells = [column.filter(pa.array(mask)) for column in self.cells]
        row = self.row
        return self._replace(cells=cells, row=lambda i: row(int(np.flatnonzero(mask)[i])))

    def where(self, wanted: Mapping[str, Any]) -> "Table":
        """The rows that have these values, or one of a list of them."""
        table = self
        for name, value in wanted.items():
            places = find(self.header, name)
            if not places:
                columns = listed(map(repr, self.header))
                raise ValueError(
                    f"it has no column {name!r} for `where` (--where), only {columns}."
                )
            labels, index = table.labels(places[0])
            values = list(map(str, value if isinstance(value, list | tuple | set) else [value]))
            for same in (tidy, _loosely):
                hits = np.isin(list(map(same, labels)), list(map(same, values)))
                if hits.any():
                    break
            else:
                has = listed(map(repr, labels))
                raise ValueError(f"no row has {name}={listed(values)}. That column has {has}.")
            note = f"Kept {hits[index].sum():,} of {len(index):,} rows: {name} is {listed(values)}."
            table = table.keep(hits[index])._replace(notes=(*table.notes, note))
        return table


def _loosely(text: str) -> str:
    try:
        return repr(float(text.replace(",", ".")))
    except ValueError:
        return loose(text).removesuffix(" 00:00:00")
