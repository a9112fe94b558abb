"""Read a folder as one table. The parts of the files' paths that differ become columns."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...support.arguments import warn
from ...support.progress import tracked
from ..files import reading
from ..guess.folder import Group, choose, columns_of_paths, grouped
from ..limits import TooLarge, check_cells, check_unpacked
from ..options import ReadOptions
from ..tools import harness, trainer
from ..tools.results import ToolReport
from ..tools.table import table_of
from . import events, listing
from .files import read_file
from .packed import unpack
from .table import Table

_TABLE = re.compile(r"(?i)\.(csv|tsv|json|jsonl|ndjson|parquet|xlsx|eval)(\.(gz|bz2|xz))?$")
_SETTINGS = re.compile(
    r"(?i)(~\$.*|((.*[_-])?(config|hparams|args|arguments|meta|metadata|tokenizer|vocab)|"
    r"params|logs|listing|eval-set|special_tokens_map)\.json)"
)
_LARGE = 10**7  # bytes. Beside TensorBoard's runs, such a table is more likely the data.


def read_folder(root: Path, scratch: Path, options: ReadOptions) -> Table:
    """Read one group of files that are alike, and list the others with the reason."""
    paths, left_out = listing.search(root, options)
    logs, files = _sort(root, paths, left_out, options)
    errors: dict[str, ValueError] = {}
    runs: Group = {k: own for k, own in events.read_runs(root, logs, options) if own.length}
    if len(runs) > 1:
        large = {k for k in files if (root / k).exists() and (root / k).stat().st_size > _LARGE}
        left_out |= dict.fromkeys(large, "too large for a run's log")
        files = [path for path in files if path not in large]
    groups = grouped(dict(_files(root, files, scratch, options, errors)), options)
    if not (runs or groups):
        raise next(iter(errors.values()), None) or ValueError(
            f"this folder has no results within {listing.MOST_DEEP} levels: no CSV, JSON, Parquet, "
            ".xlsx or TensorBoard file with numbers. Name a folder that has some, or one file."
        )
    chosen = choose(runs, groups)
    tables = {path: own for path, own in chosen.items() if isinstance(own, Table)}
    check_cells((sum(k.length for k in tables.values()),), options.max_cells, "the number of rows")
    reports = {path: own for path, own in chosen.items() if isinstance(own, ToolReport)}
    whole = table_of(reports, options) if reports else _stacked(tables, chosen is runs)

    used = [path for path in logs if events.is_in(path, runs)] if chosen is runs else list(chosen)
    for path in sorted({*files, *logs} - {*used}):
        cause = str(errors.get(path, "")).removeprefix(f"{path}: ").rstrip(".")
        left_out[path] = (
            f"{listing.UNREADABLE}: {cause}" if cause else "unlike the files that were read"
        )
    notes, cautions = listing.account(used, left_out)
    if cautions and not options.decisive:
        warn(" ".join(cautions), UserWarning)
    own = dict.fromkeys(caution for table in tables.values() for caution in table.cautions)
    cautions += [*whole.cautions, *list(own)[:3]]
    return whole._replace(notes=(*whole.notes, *notes), cautions=tuple(cautions))


def _sort(
    root: Path, paths: list[str], left_out: dict[str, str], options: ReadOptions
) -> tuple[list[str], list[str]]:
    """TensorBoard's files, and the others that are worth reading. The rest go into `left_out`."""
    logs = []
    files = []
    summed = {os.path.dirname(path) for path in paths if re.search(r"(^|/)results.*json$", path)}
    earlier = trainer.superseded(paths)
    for path in paths:
        folder, name = os.path.split(path)
        if events.is_events(Path(path)) and (root / path).is_file():
            logs.append(path)
        elif path in earlier:
            left_out[path] = listing.EARLIER
        elif folder in summed and harness.SAMPLES_FILE.fullmatch(name):
            left_out[path] = listing.SAMPLES  # The harness's results say the same in far less.
        elif _SETTINGS.fullmatch(name) and not listing.is_named(path, options):
            left_out[path] = listing.SETTINGS
        elif _TABLE.search(name) or listing.is_named(path, options) or not (root / path).exists():
            files.append(path)
        else:
            left_out[path] = listing.NO_TABLE
    return logs, sorted(files)


def _files(
    root: Path,
    paths: Sequence[str],
    scratch: Path,
    options: ReadOptions,
    errors: dict[str, ValueError],
) -> Iterator[tuple[str, Table | ToolReport]]:
    """Read each file that can be read. The size limit holds for all of them together."""
    size = 0
    for path in tracked(paths, options.progress, "files"):
        try:
            with reading(path):
                kind, unpacked = unpack(root / path, scratch, options.max_cells)
                size += unpacked.stat().st_size
                check_unpacked(size, options.max_cells)
                content = read_file(kind, unpacked, options, os.path.basename(path))
                if isinstance(content, Table) and not content.length:
                    raise ValueError("it has no rows. Name another.")
            yield path, content
        except TooLarge:
            raise
        except ValueError as error:
            errors[path] = error
        except OSError as error:
            errors[path] = ValueError(f"{path}: {error.strerror}.")


def _stacked(tables: Mapping[str, Table], runs: bool) -> Table:
    paths = list(tables)
    parts = list(tables.values())
    header = list(dict.fromkeys(name for table in parts for name in table.header))
    cells = [_column(parts, name) for name in header]
    lengths = [table.length for table in parts]
    owners = pa.array(np.repeat(np.arange(len(parts), dtype=np.int32), lengths))
    keys, shared = columns_of_paths([_TABLE.sub("", trainer.run_of(path)) for path in paths], runs)
    keys = {
        name if name not in header else f"{name} in the path": own for name, own in keys.items()
    }
    columns = [pa.chunked_array([pa.array(own).take(owners)]) for own in keys.values()]
    starts = np.cumsum([0, *lengths])

    def row(i: int) -> str:
        k = int(starts.searchsorted(i, "right")) - 1
        return f"{i - starts[k] + 1} of the data in {paths[k]}"

    levels = [name for name in keys if name.startswith("path")] + list(parts[0].levels)
    hints = ("the files' names", shared), *parts[0].hints
    table = Table([*keys, *header], [*columns, *cells], row, parts[0].separator, parts[0].notes)
    return table._replace(levels=tuple(levels), hints=hints)


def _column(tables: Sequence[Table], name: str) -> pa.ChunkedArray:
    places = [table.header.index(name) if name in table.header else None for table in tables]
    own = [(t, k) for t, k in zip(tables, places, strict=True) if k is not None]
    kinds = {table.cells[k].type for table, k in own}
    kind = kinds.pop() if len(kinds) == 1 and not pa.types.is_dictionary(*kinds) else pa.string()
    chunks = []
    for table, k in zip(tables, places, strict=True):
        if k is None:
            chunks.append(pa.nulls(table.length, kind))
        else:
            chunks += (table.cells[k] if table.cells[k].type == kind else table.text(k)).chunks
    return pa.chunked_array(chunks, kind)
