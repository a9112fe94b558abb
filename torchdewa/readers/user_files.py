"""`load_costs`: a user's own costs, from a table or an array."""

import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.arguments import FilePath, choice, flag, integer
from .files import existing, reading
from .filling import to_costs
from .formats.packed import unpack
from .limits import MAX_CELLS
from .named_costs import NamedCosts
from .options import ReadOptions

if TYPE_CHECKING:
    import pandas

    from .formats.table import Table
    from .grid import Grid

_PARSING = "include", "exclude", "table", "decimal", "encoding"  # The options that a format reads.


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
    minimize: bool = False,
    models_in: str | None = None,
    weight: str | None = None,
    progress: bool | None = None,
    include: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] | None = None,
    table: int | None = None,
    target: str | None = None,
) -> NamedCosts:
    """Read results: a table, a folder, or a `[days, experts, servers]` array in .npy or .npz.

    A table is a DataFrame or an Arrow table, or CSV, JSON, .xlsx, Parquet, Markdown or LaTeX, which
    may be in a .gz or a .zip. A folder holds tables, TensorBoard runs or a tool's results. The
    result's `notes` say what was guessed, left out and filled. Numbers that only look like scores
    are left as they are, with a warning.

    Rows may come in any order. Days are numbers or dates. Names stay text, `NA` and `007` too, and
    are sorted with `m2` before `m10`. Those that differ only in letter case or spacing are one,
    unless they stand side by side. Of `0.21 ± 0.01` the mean is read, and true counts 1.

    A CSV may be in UTF-8, UTF-16 or a Windows code page, and split by commas, semicolons, tabs or
    bars. Decimal commas, percent signs, a title, a row of units, a Markdown fence, empty rows, an
    index column and pandas's headers of several rows make no difference. An unreadable cell is an
    error that names its row. A large CSV is fastest in UTF-8, with even rows.

    A server with no costs on a day is absent. An infinite cell costs the worst finite cost plus the
    range of them all, and a scikit-learn candidate with a failed fit ranks last. With "error" as
    `missing`, a few duplicate rows are refused too. A word such as `OOM` among the numbers, or a
    row without a name, needs "mean" or "worst".

    A .gz, .zip or .xlsx may unpack to 1 GB, or to 50 MB if it has shrunk over 100 times, and an
    Inspect log's header to 50 MB. `max_cells` raises these limits in proportion. A folder is
    searched 6 levels deep, may have 50,000 files, and has one size limit for them all.

    Args:
        day, expert, server, cost: The headers of those columns, where they are not found. `cost`
            also names a metric, a TensorBoard tag or the array in a .npz file. All but `day` may
            be several, between commas.
        experts: The names, or patterns such as "val_*", of the experts to keep.
        where: Keep the rows with these values: `{column: value}` or `{column: [value, ...]}`.
        missing: A missing cell is an "error", or costs the "mean" or the "worst" of the experts
            that have its day and server. "cautious" reads a missing step or repeat from the
            expert's own numbers, and is otherwise the mean. With those three, an infinite cell is
            the worst of all.
        maximize: The numbers are scores. The cost is `1 - score` if all lie in [0, 1], and else
            the distance from the highest.
        dayfirst: Whether 01/02/2024 is in February. Needed only where the file leaves it open.
        decimal: The decimal mark, "." or ",". Needed only where the file leaves it open.
        encoding: The code page of a CSV that is not UTF-8 or UTF-16. None guesses it.
        max_cells: The size limit, on days × experts × servers. A file may unpack to 8 bytes each.
        minimize: The numbers are costs, whatever their names suggest.
        models_in: "rows" or "columns". Needed only where the table leaves it open.
        weight: The header of a column with each server's weight, such as its size.
        progress: Whether a folder shows a bar. None shows one on a terminal or in a notebook.
        include, exclude: Patterns such as "*_val.csv" for the files of a folder to read, or not.
        table: Which table of a document, or sheet of a workbook, to read, from 1.
        target: The header of the true values, if the numbers are forecasts. A cost is then an
            absolute error.

    Examples:
        >>> import pandas
        >>> log = pandas.DataFrame({"step": [1, 2], "a": [0.9, 0.8], "b": [0.7, None], "epoch": 0})
        >>> data = torchdewa.load_costs(log, missing="mean")
        >>> data.experts, data.coverage
        (['a', 'b'], [1.0, 0.5])
    """
    given = locals()
    return read(path, options_of(decisive=False, **{k: given[k] for k in given if k != "path"}))


def options_of(*, decisive: bool, max_cells: int, missing: str, **given: Any) -> ReadOptions:
    """Check the arguments of `load_costs`. Those that are None may be left out."""
    roles = "day", "expert", "server", "cost"
    for name in (*roles, "encoding", "weight", "target"):
        if not isinstance(given.get(name), str | None):
            raise TypeError(f"`{name}` must be a string, but got {given[name]!r}.")
    where = given.get("where")
    if not isinstance(where, Mapping | None):
        raise TypeError(f"`where` must be a dict from column to value, but got {where!r}.")
    up = flag("maximize", given.get("maximize", False))
    down = flag("minimize", given.get("minimize", False))
    if up and given.get("target") is not None:
        raise ValueError("With `target` (--target-column), lower is better. Drop `maximize`.")
    if up and down:
        raise ValueError("`maximize` (--maximize) and `minimize` (--minimize) exclude each other.")

    def optional(name: str, check: Callable[..., Any], *more: str) -> Any:
        return None if given.get(name) is None else check(name, given[name], *more)

    def texts(_: str, value: Any) -> list[str]:
        return [value] if isinstance(value, str) else list(map(str, value))

    return ReadOptions(
        headers={role: given.get(role) for role in roles},
        experts=optional("experts", texts),
        where={str(column): value for column, value in (where or {}).items()},
        missing=choice("missing", missing, "error", "mean", "worst", "cautious"),
        higher=up if up or down else None,
        models_in=optional("models_in", choice, "rows", "columns"),
        weight=given.get("weight"),
        dayfirst=optional("dayfirst", flag),
        decimal=optional("decimal", choice, ".", ","),
        encoding=given.get("encoding"),
        max_cells=integer("max_cells", max_cells),
        progress=optional("progress", flag),
        include=optional("include", texts),
        exclude=optional("exclude", texts),
        table=optional("table", integer),
        target=given.get("target"),
        whole_curves=given.get("whole_curves", False),
        decisive=decisive,
    )


def read(source: Any, options: ReadOptions, tables: dict[str, "Table"] | None = None) -> NamedCosts:
    """With `tables`, a file that is read again in another way is not parsed again."""
    from .formats.frames import read_frame
    from .grid import Grid, to_grid
    from .guess.decide import to_long_table

    is_frame = hasattr(source, "columns") and not isinstance(source, str | os.PathLike)
    tables = {} if tables is None else tables
    parsing = repr([getattr(options, name) for name in _PARSING])
    with reading("The DataFrame" if is_frame else existing(source)):
        if parsing not in tables:
            tables.clear()
            content = read_frame(source) if is_frame else _parse(existing(source), options)
            if isinstance(content, Grid):
                return to_costs(content, options.missing)
            tables[parsing] = content
        return to_costs(to_grid(to_long_table(tables[parsing], options), options), options.missing)


def _parse(path: Path, options: ReadOptions) -> "Table | Grid":
    from . import arrays
    from .formats import files, folders
    from .tools.results import ToolReport
    from .tools.table import table_of

    with tempfile.TemporaryDirectory() as scratch:
        if path.is_dir():
            table = folders.read_folder(path, Path(scratch), options)
            return table._replace(hints=(*table.hints, ("the folder's name", path.resolve().name)))
        if options.include or options.exclude:
            raise ValueError("it is one file, and `include` and `exclude` are for a folder.")
        kind, unpacked = unpack(path, Path(scratch), options.max_cells)
        reader = {"npy": arrays.read_npy, "npz": arrays.read_npz}.get(kind)
        if reader:
            return reader(unpacked, path.name, options)
        content = files.read_file(kind, unpacked, options, path.name)
    table = table_of({path.name: content}, options) if isinstance(content, ToolReport) else content
    return table._replace(hints=(*table.hints, ("the file's name", path.name)))
