"""Read the cells of Parquet, and of DataFrames and Arrow tables."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..limits import check_cells, check_unpacked
from ..names import tidy
from .rows import column_of
from .table import Table


def read_parquet(path: Path, max_cells: int) -> Table:
    try:
        with pq.ParquetFile(path) as file:
            about = file.metadata
            check_cells((about.num_rows,), max_cells, "the number of rows")
            check_unpacked(about.num_rows * max(about.num_columns - 4, 0) * 8, max_cells)
            return read_frame(file.read())
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"it is not sound Parquet ({error}). Save it again.") from None


def read_frame(frame: Any) -> Table:
    """A pandas index counts as a column if it has a name, or holds dates or text."""
    if not isinstance(frame, pd.DataFrame):
        try:
            arrow = frame if isinstance(frame, pa.Table) else pa.table(frame)
        except (TypeError, ValueError):
            got = type(frame).__name__
            raise TypeError(f"`path` is a {got}. Convert it to pandas or Arrow first.") from None
        return Table(list(map(tidy, arrow.column_names)), arrow.columns, lambda i: i + 1)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        names = [name or " " * k for k, name in enumerate(frame.index.names)]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    header = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    cells = []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.SparseDtype):
            column = pd.Series(np.asarray(column))
        if column.dtype.kind in "biuf" and column.dtype != "float16":
            cells.append(pa.chunked_array([pa.array(column)]))
        else:
            cells.append(column_of(column.astype(object).where(column.notna(), None).tolist()))
    return Table(list(map(tidy, header)), cells, lambda i: i + 1)
