"""Read a folder as one table. The parts of the files' paths that differ become columns."""

import collections
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...support.progress import bar
from ...support.text import listed
from ..files import reading
from ..named_costs import check_cells, check_unpacked
from ..options import Options
from . import events, tools
from .files import read_file
from .packed import unpack
from .table import Table

MOST_DEEP, MOST_FILES = 6, 50_000
_TABLE = re.compile(r"(?i)\.(csv|tsv|json|jsonl|ndjson|parquet|xlsx|eval)(\.(gz|bz2|xz))?$")
_NO_RESULTS = re.compile(
    r"(?i)(~\$.*|(.*[_-])?(config|hparams|args|arguments|meta|metadata|tokenizer|vocab)\..*|"
    r"(params|logs|listing|eval-set|special_tokens_map)\.json)"
)
_REPEAT = re.compile(r"(?i)(^|[_./-])(seed|rep|repeat|fold)[_=-]?(\d+)(?=$|[_./-])")
_PHASES = "train", "validation", "val", "eval", "test"
_REVISION = re.compile(r"/([0-9a-f]{7,40}|no_revision_available|external|main)$")


def read_folder(root: Path, scratch: Path, options: Options) -> Table:
    """TensorBoard's runs if it has any, else a tool's results, and else all its tables."""
    files, cautions = _search(root)
    logs = list(filter(events.is_events, files))
    others = [f for f in files if _TABLE.search(f.name) and not _NO_RESULTS.fullmatch(f.name)]
    # The harness keeps each answer beside its results.
    others = [f for f in others if not re.match(r"samples_.*\.jsonl", f.name)] or others
    if not (logs or others):
        raise ValueError(
            f"this folder has no results within {MOST_DEEP} levels: no CSV, JSON, Parquet, .xlsx "
            "or TensorBoard file. Name a folder that has some, or one file."
        )
    check_unpacked(sum(file.stat().st_size for file in logs or others), options.max_cells)
    with bar(
        options.progress, total=len(logs or others), unit=" files", delay=1, leave=False
    ) as shown:
        tables: dict[str, Any] = {}
        rows = 0
        for path, table, count in (
            _runs(root, logs) if logs else _files(root, others, scratch, options)
        ):
            rows += table.length
            check_cells((rows,), options.max_cells, "the number of rows")
            tables |= {path: table} if table.length else {}
            shown.update(count)
    if not tables:
        raise ValueError("the files in this folder have no rows of numbers. Name another.")
    if known := {path: table.facts for path, table in tables.items() if table.facts}:
        whole = _of_a_tool(known, options.max_cells)
    else:
        whole = _stacked(tables, runs=bool(logs))
    own = dict.fromkeys(caution for table in tables.values() for caution in table.cautions)
    return whole._replace(cautions=(*cautions, *whole.cautions, *list(own)[:3]))


def _search(root: Path) -> tuple[list[Path], list[str]]:
    files, cut = [], []
    for folder, below, names in os.walk(root):
        below[:] = sorted(name for name in below if not name.startswith((".", "__")))
        if below and len(Path(folder).relative_to(root).parts) == MOST_DEEP:
            cut.append(folder)
            below.clear()
        files += [Path(folder, name) for name in sorted(names) if not name.startswith(".")]
        if len(files) > MOST_FILES:
            raise ValueError(f"this folder has over {MOST_FILES:,} files. Name one of its parts.")
    deep = f"Folders more than {MOST_DEEP} levels down were not searched, as in {listed(cut, 1)}."
    return [file for file in files if file.is_file()], [deep] * bool(cut)


def _runs(root: Path, files: Sequence[Path]) -> Iterator[tuple[str, Table, int]]:
    """Keras logs the phases of one run to folders of their own."""
    runs: dict[Path, dict[str, list[Path]]] = collections.defaultdict(dict)
    for file in files:
        phased = file.parent != root and file.parent.name in _PHASES
        phases = runs[file.parents[phased]]
        phases.setdefault(f"{file.parent.name}/" * phased, []).append(file)
    for run, phases in runs.items():
        first, *rest = (events.read_events(own, prefix) for prefix, own in phases.items())
        columns = zip(first.cells, *(table.cells for table in rest), strict=True)
        cells = [pa.chunked_array([part.chunk(0) for part in column]) for column in columns]
        name = run.relative_to(root).as_posix() if run != root else root.resolve().name
        yield name, first._replace(cells=cells), sum(map(len, phases.values()))


def _files(
    root: Path, files: Sequence[Path], scratch: Path, options: Options
) -> Iterator[tuple[str, Table, int]]:
    size = 0
    for file in files:
        with reading(name := file.relative_to(root).as_posix()):
            kind, path = unpack(file, scratch, options.max_cells)
            check_unpacked(size := size + path.stat().st_size, options.max_cells)
            yield name, read_file(kind, path, options), 1


def _of_a_tool(facts: Mapping[str, Sequence[tools.Fact]], max_cells: int) -> Table:
    """A tool names its files by their time, so of two runs in one folder the last counts."""
    folders: dict[tuple[str, str], set[str]] = collections.defaultdict(set)
    for path, own in facts.items():
        for fact in own:
            folders[fact.model, fact.task].add(os.path.dirname(path))
    namesakes = {model for (model, _), found in folders.items() if len(found) > 1}
    places = {os.path.dirname(path) for path in facts}
    short = collections.Counter(_REVISION.sub("", place) for place in places)
    latest: dict[tuple[str, str], list[tools.Fact]] = {}
    failed: list[Any] = []
    reruns = set()
    for path, own in facts.items():
        found: dict[Any, list[Any]] = collections.defaultdict(list)
        folder = os.path.dirname(path)
        folder = plain if short[plain := _REVISION.sub("", folder)] == 1 else folder
        for fact in own:
            if fact.model in namesakes or not fact.model:
                named = f"{fact.model} ({folder})" if fact.model else folder or Path(path).stem
                fact = fact._replace(model=named)
            (found[fact.model, fact.task] if fact.metric else failed).append(fact)
        reruns |= {model for model, _ in found.keys() & latest.keys()}
        latest |= found
    cautions = [f"Only the last run of {listed(sorted(reruns), 3)} counts."] * bool(reruns)
    unfinished = listed((f"{fact.model} on {fact.task}" for fact in failed), 3)
    cautions += [f"Left out the unfinished runs of {unfinished}."] * bool(failed)
    table = tools.table_of([fact for own in latest.values() for fact in own], max_cells)
    return table._replace(cautions=tuple(cautions))


def _stacked(tables: Mapping[str, Table], runs: bool) -> Table:
    paths, parts = list(tables), list(tables.values())
    for path, table in tables.items():
        if set(table.header).isdisjoint(parts[0].header) or table.separator != parts[0].separator:
            raise ValueError(f"{paths[0]} and {path} are unlike tables. Move one of them away.")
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
    keys, repeats = {}, [_REPEAT.search(path) for path in paths]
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
    """Only whole words go, and not where just a number would be left."""
    start = re.sub(r"[^_ ]*$", "", _common_start(names))
    end = re.sub(r"^[^_ ]*", "", _common_start([name[::-1] for name in names])[::-1])
    for head in (start, ""):
        own = [name[len(head) : len(name) - len(end)] for name in names]
        if all(re.match(r"[^\W\d]", name) for name in own):
            return own, f"{head} {end}"
    return names, ""


def _common_start(names: list[str]) -> str:
    pairs = zip(min(names), max(names), strict=False)
    return "".join(one for one, _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))
