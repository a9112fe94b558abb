"""`load_costs`: a user's own costs, from a table or an array."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._arguments import choice, flag, integer
from .arrays import read_npy, read_npz
from .files import FilePath, existing, reading
from .grid import Grid, Options, to_costs
from .named_costs import MAX_CELLS, NamedCosts
from .packed import unpack

if TYPE_CHECKING:
    import pandas


def load_costs(
    path: "FilePath | pandas.DataFrame",
    *,
    day: str | None = None,
    expert: str | None = None,
    server: str | None = None,
    cost: str | None = None,
    experts: str | Iterable[str] | None = None,
    where: Mapping[str, Any] | None = None,
    missing: str = "error",
    maximize: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_cells: int = MAX_CELLS,
) -> NamedCosts:
    """Read a table, or a `[days, experts, servers]` array in .npy or .npz.

    A table is a DataFrame, or CSV, JSON Lines, .xlsx or Parquet, which may be in a .gz or a .zip.
    A long one has the columns day, expert, server and cost. A wide one has day, server and a
    column for each expert. The result's `notes` say what was guessed, left out and filled.

    Args:
        day, expert, server, cost: The headers of those columns, where they are not found. `cost`
            also names the array in a .npz file, or the metric in scikit-learn's `cv_results_`.
        experts: The names, or patterns such as "val_*", of the experts to keep.
        where: Keep the rows with these values: `{column: value}` or `{column: [value, ...]}`.
        missing: A missing cell is an "error", or costs the "mean" or the "worst" of the experts
            that have its day and server. With those two, an infinite cell is the worst of all.
        maximize: The numbers are scores. The cost is `1 - score` if all lie in [0, 1], and else
            the distance from the highest.
        dayfirst: Whether 01/02/2024 is in February. Needed only where the file leaves it open.
        decimal: The decimal mark, "." or ",". Needed only where the file leaves it open.
        encoding: The code page of a CSV that is not UTF-8 or UTF-16. None guesses it.
        max_cells: The size limit, on days × experts × servers. A file may unpack to 8 bytes each.

    Examples:
        >>> import pandas
        >>> log = pandas.DataFrame({"step": [1, 2], "a": [0.9, 0.8], "b": [0.7, None], "epoch": 0})
        >>> data = torchdewa.load_costs(log, missing="mean")
        >>> data.experts, data.coverage
        (['a', 'b'], [1.0, 0.5])
    """
    headers = {"day": day, "expert": expert, "server": server, "cost": cost}
    for name, value in {**headers, "encoding": encoding}.items():
        if not isinstance(value, str | None):
            raise TypeError(f"`{name}` must be a string, but got {value!r}.")
    if not isinstance(where, Mapping | None):
        raise TypeError(f"`where` must be a dict from column to value, but got {where!r}.")
    options = Options(
        headers,
        None
        if experts is None
        else [experts]
        if isinstance(experts, str)
        else list(map(str, experts)),
        {str(column): value for column, value in (where or {}).items()},
        choice("missing", missing, "error", "mean", "worst"),
        flag("maximize", maximize),
        None if dayfirst is None else flag("dayfirst", dayfirst),
        None if decimal is None else choice("decimal", decimal, ".", ","),
        integer("max_cells", max_cells),
    )
    if hasattr(path, "columns") and not isinstance(path, str | os.PathLike):
        from .tables import formats, grid

        with reading("The DataFrame"):
            return to_costs(grid.to_grid(formats.read_frame(path), options), missing)
    path = existing(path)
    with reading(path), tempfile.TemporaryDirectory() as folder:
        if path.is_dir():
            raise ValueError("it is a folder. Name one file.")
        return to_costs(
            _read(*unpack(path, Path(folder), options.max_cells), encoding, options), missing
        )


def _read(kind: str, path: Path, encoding: str | None, options: Options) -> Grid:
    if kind in ("npy", "npz"):
        return (read_npy if kind == "npy" else read_npz)(path, options)
    from .tables import formats, grid, text

    if kind == "parquet":
        table = formats.read_parquet(path, options.max_cells)
    elif kind == "xlsx":
        table = formats.read_workbook(path, options.headers, options.max_cells)
    else:
        table = text.read_text(path, options.headers, encoding, options.decimal, options.max_cells)
    return grid.to_grid(table, options)
