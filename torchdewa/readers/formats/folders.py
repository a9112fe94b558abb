"""Read a folder as one table. The parts of the files' paths that differ become columns."""

import collections
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...support.arguments import warn
from ...support.progress import tracked
from ...support.text import listed
from .. import words
from ..files import reading
from ..named_costs import TooLarge, check_cells, check_unpacked
from ..options import ReadOptions, Unclear
from ..tools import harness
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
_REPEAT = re.compile(r"(?i)(^|[_./-])(seed|rep|repeat|fold)[_=-]?(\d+)(?=$|[_./-])")
_LARGE = 10**7  # bytes. Beside TensorBoard's runs, such a table is more likely the data.

Group = dict[str, Table | ToolReport]  # Files that are alike, by their paths.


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
    groups = _grouped(dict(_files(root, files, scratch, options, errors)), options)
    if not (runs or groups):
        raise next(iter(errors.values()), None) or ValueError(
            f"this folder has no results within {listing.MOST_DEEP} levels: no CSV, JSON, Parquet, "
            ".xlsx or TensorBoard file with numbers. Name a folder that has some, or one file."
        )
    chosen = _choose(runs, groups)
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
    for path in paths:
        folder, name = os.path.split(path)
        if events.is_events(Path(path)) and (root / path).is_file():
            logs.append(path)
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


def _grouped(contents: Group, options: ReadOptions) -> list[Group]:
    """Tables are alike if they have keys of the same roles, and their headers fit."""
    groups: dict[object, list[Group]] = collections.defaultdict(list)
    for path, content in contents.items():
        if isinstance(content, Table):
            roles = ("day", "expert", "server")
            keys = [any(words.candidates(content.header, k, options.headers)) for k in roles]
            alike = groups[content.separator, tuple(keys)]
            group = next((k for k in alike if _fit(_header(k), set(content.header))), None)
        else:
            alike = groups[content.tool]
            group = alike[0] if alike else None
        if group is None:
            group = {}
            alike.append(group)
        group[path] = content
    return [group for alike in groups.values() for group in alike]


def _fit(one: set[str], other: set[str]) -> bool:
    """Whether two headers share a column, and a metric too if both name any."""
    metrics = [{words.measure(name).metric for name in names} - {""} for names in (one, other)]
    return bool(one & other) and (not all(metrics) or bool(metrics[0] & metrics[1]))


def _header(group: Group) -> set[str]:
    """That of its first file. It is empty for a tool's results."""
    return set(getattr(next(iter(group.values())), "header", ()))


class _Merit(NamedTuple):
    """What speaks for reading a group, the weightiest first."""

    is_several_runs_of_a_tool: bool
    has_metrics: bool
    files: int


def _choose(runs: Group, groups: list[Group]) -> Group:
    """Prefer several runs of a tool or of TensorBoard, and then the most files. Refuse a tie."""

    def merit(group: Group) -> _Merit:
        header = _header(group)
        is_of_a_tool = not header
        has_metrics = is_of_a_tool or any(words.measure(name).metric for name in header)
        return _Merit(is_of_a_tool and len(group) > 1, has_metrics, len(group))

    def folders(group: Group) -> set[str]:
        return {PurePosixPath(path).parts[0] for path in group if group is runs or "/" in path}

    best, *rest = sorted(groups, key=merit, reverse=True) or [runs]
    if runs and not merit(best).is_several_runs_of_a_tool:
        has_more_runs = folders(best) > folders(runs) or (len(runs) == 1 and len(best) > 1)
        if not (has_more_runs and merit(best).has_metrics):
            return runs
    tied = [group for group in rest if merit(group) == merit(best)]
    if tied:
        firsts = [min(group) for group in (best, *tied)]
        ways = [{"include": _pattern(list(group))} for group in (best, *tied)]
        raise Unclear(f"{listed(firsts, 4)} are unlike, and any could be meant.", ways)
    return best


def _pattern(paths: list[str]) -> str:
    """A glob that fits them all."""
    end = _common_start([path[::-1] for path in paths])[::-1]
    pattern = paths[0] if len(paths) == 1 else f"{_common_start(paths)}*{end}"
    return pattern.replace("[", "[[]")


def _stacked(tables: Mapping[str, Table], runs: bool) -> Table:
    paths = list(tables)
    parts = list(tables.values())
    header = list(dict.fromkeys(name for table in parts for name in table.header))
    cells = [_column(parts, name) for name in header]
    lengths = [table.length for table in parts]
    owners = pa.array(np.repeat(np.arange(len(parts), dtype=np.int32), lengths))
    keys, shared = _keys([_TABLE.sub("", path) for path in paths], runs)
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


def _keys(paths: list[str], runs: bool) -> tuple[dict[str, list[str]], str]:
    """Columns of what differs between the paths, and the text that they all share."""
    keys = {}
    repeats = [_REPEAT.search(path) for path in paths]
    if all(repeats):
        keys["seed"] = [found[3] for found in repeats if found]
        paths = [_REPEAT.sub("", path, 1).strip("/") or "the model" for path in paths]
    split = [path.split("/") for path in paths]
    even = len(set(map(len, split))) == 1
    levels = [list(level) for level in zip(*split, strict=True)] if even else [paths]
    shared = [level[0] for level in levels if len(set(level)) == 1]
    if not runs and len(set(levels[-1])) > 1:
        levels[-1], ends = _without_shared_ends(levels[-1])
        shared.append(ends)
    levels = [level for level in levels if len(set(level)) > 1] or [paths]
    # Levels that cross are models and tasks. Those of a sweep, as "lr=1/width=8", name one model.
    crossed = len(set(levels[-1])) < len(set(paths)) and "=" not in levels[-1][0]
    if runs or not crossed:
        levels = [list(map("/".join, zip(*levels, strict=True)))]
    names = ["path"] if len(levels) == 1 else [f"path {k + 1}" for k in range(len(levels))]
    return dict(zip(names, levels, strict=True)) | keys, " ".join(shared)


def _without_shared_ends(names: list[str]) -> tuple[list[str], str]:
    """Cut the words that all the names start or end with, unless just a number would be left."""
    start = re.sub(r"[^_ ]*$", "", _common_start(names))
    end = re.sub(r"^[^_ ]*", "", _common_start([name[::-1] for name in names])[::-1])
    for head in (start, ""):
        own = [name[len(head) : len(name) - len(end)] for name in names]
        if all(re.match(r"[^\W\d]", name) for name in own):
            return own, f"{head} {end}"
    return names, ""


def _common_start(names: list[str]) -> str:
    return os.path.commonprefix(names)  # noqa: RUF071
