"""Read the scalars of a TensorBoard run, with TensorBoard's own reader."""

import collections
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path, PurePosixPath

import numpy as np
import pyarrow as pa

from ...support.progress import tracked
from ..limits import check_unpacked
from ..options import ReadOptions
from .table import Table

_PHASES = "train", "validation", "val", "eval", "test"
_HPARAMS = "_hparams_/session_start_info", 0  # Among the points, it marks that they were logged.
Points = dict[tuple[str, int], float]  # By tag and step.


def is_events(path: Path) -> bool:
    return "tfevents" in path.name and not path.name.endswith(".profile-empty")


def read_runs(
    root: Path, paths: Sequence[str], options: ReadOptions
) -> Iterator[tuple[str, Table]]:
    """Each run that has scalars, by its folder.

    `add_scalars` and `add_hparams` log to folders within their run, and so do Keras's phases.
    """
    check_unpacked(sum((root / path).stat().st_size for path in paths), options.max_cells)
    files = collections.defaultdict(list)
    for path in paths:
        files[PurePosixPath(path).parent].append(root / path)
    logged = {folder: _points(files[folder]) for folder in tracked(files, options.progress, "runs")}
    children = collections.defaultdict(list)
    for folder in logged:
        children[folder.parent].append(folder)

    def run_of(folder: PurePosixPath) -> PurePosixPath:
        if len(folder.parts) < 2:
            return folder
        siblings = children[folder.parent]
        if folder.name in _PHASES:
            is_part = folder.parent in logged or all(k.name in _PHASES for k in siblings)
            return folder.parent if is_part else folder
        run = next((parent for parent in folder.parents[:-1] if parent in logged), folder)
        part = "_".join(folder.relative_to(run).parts)
        if all(_is_of_add_scalars(tag, part) for tag, _ in logged[folder]):
            return run
        # Several of these folders are the trials of a search.
        is_summary = run != folder and [k for k in siblings if _HPARAMS in logged[k]] == [folder]
        return run if is_summary else folder

    owners = {folder: run_of(folder) for folder in logged}
    if len(set(owners.values())) == 1:  # Then its parts are what there is to compare.
        owners = {folder: folder for folder in logged}
    runs: dict[PurePosixPath, Points] = collections.defaultdict(dict)
    for folder, run in owners.items():
        part = "_".join(folder.relative_to(run).parts)
        logged[folder].pop(_HPARAMS, None)
        runs[run] |= {
            (_tag_in_run(tag, part), step): v for (tag, step), v in logged[folder].items()
        }
    for run, points in runs.items():
        yield run.as_posix() if run.parts else root.resolve().name, _table(points)


def is_in(path: str, runs: Collection[str]) -> bool:
    """Whether the file belongs to one of these runs, or lies in the root."""
    return "/" not in path or any(k.as_posix() in runs for k in PurePosixPath(path).parents)


def _is_of_add_scalars(tag: str, part: str) -> bool:
    """Whether `add_scalars` made this folder. It names each of its folders after the tag."""
    return part.startswith(tag.replace("/", "_") + "_")


def _tag_in_run(tag: str, part: str) -> str:
    if not part:
        return tag
    if _is_of_add_scalars(tag, part):
        return part
    if part in _PHASES:
        return f"{part}/{tag}"
    return tag if tag.startswith("hparam") else f"hparam/{tag}"


def read_events(path: Path) -> Table:
    return _table({key: value for key, value in _points([path]).items() if key != _HPARAMS})


def _points(files: Sequence[Path]) -> Points:
    """The scalars in these files. If a step was logged twice, the later value counts."""
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
    from tensorboard.compat.proto.event_pb2 import SessionLog
    from tensorboard.util.tensor_util import make_ndarray

    points: Points = {}
    scalars: set[str] = set()  # Only a tag's first tensor says that it is one.
    for file in sorted(files):
        # An absolute path cannot be taken for the address of a bucket.
        for event in LegacyEventFileLoader(os.path.abspath(file)).Load():
            if event.session_log.status == SessionLog.START:
                points = {key: value for key, value in points.items() if key[1] < event.step}
            for value in event.summary.value:
                if value.tag == _HPARAMS[0]:
                    points[_HPARAMS] = 0.0
                if value.metadata.plugin_data.plugin_name == "scalars":
                    scalars.add(value.tag)
                if value.HasField("simple_value"):
                    points[value.tag, event.step] = value.simple_value
                elif value.tag in scalars:
                    points[value.tag, event.step] = make_ndarray(value.tensor).item()
    return points


def _table(points: Points) -> Table:
    values = np.array(list(points.values()), float)
    values[np.isnan(values)] = np.inf  # It was logged, so it is no gap: the run has diverged.
    tags = [tag for tag, _ in points]
    steps = [step for _, step in points]
    columns = pa.array(tags, pa.string()), pa.array(steps, pa.int64()), pa.array(values)
    return Table(
        ["tag", "step", "value"], [pa.chunked_array([c]) for c in columns], lambda i: i + 1
    )
