"""A tool's results as one long table, in which runs that are not alike stay apart."""

import collections
import math
import os
import re
import statistics
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ...support.text import listed
from ..formats.rows import from_records
from ..formats.table import Table
from ..guess import words
from ..options import ReadOptions
from .results import ToolReport, ToolResult

_REVISION = re.compile(r"/([0-9a-f]{7,40}|no_revision_available|external|main)$")
_SMOKE_TEST = 50  # A run is one if it has fewer samples, and under half of another run's.

Runs = list[tuple[str, ToolResult]]  # Each with the path of its file.


def table_of(reports: Mapping[str, ToolReport], options: ReadOptions) -> Table:
    """The reports go by their paths, and are all of one tool."""
    tool = next(iter(reports.values())).tool
    runs = _named([(path, own) for path, report in reports.items() for own in report.results])
    notes: list[str] = []
    cautions: list[str] = []

    def leave_out(is_left_out: Callable[[ToolResult], bool], what: str, lines: list[str]) -> None:
        left_out = dict.fromkeys(f"{r.model[0]} on {r.task}" for _, r in runs if is_left_out(r))
        runs[:] = [(path, result) for path, result in runs if not is_left_out(result)]
        if left_out and not runs:
            raise ValueError(f"no run in it has finished: {listed(left_out, 3)}. Run it again.")
        if left_out:
            lines.append(f"Left out {what}: {listed(left_out, 3)}.")

    finished = {(result.model, result.task) for _, result in runs if result.metric}
    leave_out(lambda r: (r.model, r.task) not in finished, "the runs that did not finish", cautions)
    leave_out(lambda result: not result.metric, "a try that failed, beside one that did not", notes)
    if "task" not in options.where and not all(result.is_subtask for _, result in runs):
        leave_out(lambda result: result.is_subtask, "the subtasks, for their group's score", notes)
    most = {r.task: r.size or 0 for _, r in sorted(runs, key=lambda run: run[1].size or 0)}
    leave_out(
        lambda result: 0 < (result.size or 0) < min(_SMOKE_TEST, most[result.task] / 2),
        "the runs on only a few of the samples",
        cautions,
    )
    if not runs:
        raise ValueError(f"it is from {tool}, but has no scores. Name another.")
    results = _latest(_apart(runs, cautions), cautions)
    failures = {(r.model[0], r.task): r.failures for r in results if r.failures}
    if failures:
        counts = (f"{count} of {model}'s" for (model, _), count in failures.items())
        verdict = "Inspect leaves them out" if tool == "Inspect" else "they count as failed"
        cautions.append(f"Some samples ended in errors, and {verdict}: {listed(counts, 3)}.")

    records = enumerate(_records(results, tool != "MTEB", cautions), 1)
    is_stated = tool != "Inspect" and all(result.higher is not None for result in results)
    return from_records(records, options.max_cells)._replace(
        notes=tuple(notes),
        cautions=tuple(cautions),
        stated={r.metric: _is_higher(r) for r in results if _is_higher(r) is not None},
        stated_by="as the file says" if is_stated else f"as such scores are in {tool}",
        main={result.task: result.metric for result in _headlines(results, tool)},
    )


def _is_higher(result: ToolResult) -> Any:
    return words.measure(result.metric).higher if result.higher is None else result.higher


def _headlines(results: list[ToolResult], tool: str) -> Iterator[ToolResult]:
    """The harness names none, so there it is the first metric for which higher is better."""
    main: dict[str, ToolResult] = {}
    for result in results:
        first = main.setdefault(result.task, result)
        if "harness" in tool and _is_higher(result) and not _is_higher(first):
            main[result.task] = result
    return iter(main.values())


def _named(runs: Runs) -> Runs:
    """A name has the parts that differ. Where the tool gives none, it is the folder's."""
    models = {result.model for _, result in runs if result.model}
    differing = [k for k, part in enumerate(zip(*models, strict=True)) if len(set(part)) > 1] or [0]
    folders = {os.path.dirname(path) for path, _ in runs}
    plain = collections.Counter(_REVISION.sub("", folder) for folder in folders)
    named = []
    for path, result in runs:
        folder = os.path.dirname(path)
        if plain[_REVISION.sub("", folder)] == 1:
            folder = _REVISION.sub("", folder)
        name = " / ".join(result.model[k] for k in differing) if result.model else folder
        settings = {**result.settings, "folder": folder}
        named.append((path, result._replace(model=(name or Path(path).stem,), settings=settings)))
    return named


def _apart(runs: Runs, cautions: list[str]) -> Runs:
    """Add to a run's name what sets it apart: from the task's usual run, or from its namesakes."""
    conditions: dict[str, dict[str, Mapping[str, str]]] = collections.defaultdict(dict)
    for path, result in runs:
        conditions[result.task][f"{path}: {result.model}"] = result.conditions
    unusual = {task: _unusual(list(own.values())) for task, own in conditions.items()}
    labelled = [(path, r, unusual[r.task](r.conditions)) for path, r in runs]

    namesakes = collections.defaultdict(list)
    variants: dict[str, dict[Any, set[str]]] = collections.defaultdict(dict)
    for _, result, labels in labelled:
        namesakes[result.model, result.task, tuple(labels)].append(result.settings)
        variants[result.task].setdefault(result.model, set()).add(", ".join(labels))
    # By model, so that it has one name on all the tasks.
    differing: dict[Any, set[str]] = collections.defaultdict(set)
    for (model, *_), settings in namesakes.items():
        keys = set(_differing(settings))
        differing[model] |= (keys - {"folder"}) or keys  # The folder is the last resort.
    apart = []
    unlike = set()
    for path, result, labels in labelled:
        own = [result.settings.get(key) for key in sorted(differing[result.model])]
        suffix = ", ".join(filter(None, [*labels, *own]))
        name = f"{result.model[0]} ({suffix})" if suffix else result.model[0]
        if labels and len({frozenset(own) for own in variants[result.task].values()}) > 1:
            unlike.add(name)
        apart.append((path, result._replace(model=(name,))))
    if unlike:
        cautions.append(f"The models did not all run alike: {listed(sorted(unlike), 3)}.")
    return apart


def _differing(settings: list[Mapping[str, str]]) -> list[str]:
    keys = dict.fromkeys(key for own in settings for key in own)
    return [key for key in keys if len({own.get(key) for own in settings}) > 1]


def _unusual(conditions: list[Mapping[str, str]]) -> Callable[[Mapping[str, str]], list[str]]:
    """A function that gives those of a run's conditions that are not the commonest."""
    usual = {}
    for key in _differing(conditions):
        modes = statistics.multimode(own.get(key) for own in conditions)
        usual[key] = modes[0] if len(modes) == 1 else "none is usual"
    return lambda own: [own.get(key, f"no {key}") for key in usual if own.get(key) != usual[key]]


def _latest(runs: Runs, cautions: list[str]) -> list[ToolResult]:
    """A tool names its files by their time, so of two runs that are alike the last counts."""
    last = {(result.model, result.task): path for path, result in runs}
    reruns = sorted({r.model[0] for path, r in runs if last[r.model, r.task] != path})
    if reruns:
        cautions.append(f"Only the last run of {listed(reruns, 3)} counts.")
    return [result for path, result in runs if last[result.model, result.task] == path]


def _records(results: list[ToolResult], by_example: bool, cautions: list[str]) -> Iterator[Any]:
    """A row for each example, if there is one task and it has them. Otherwise one for each task."""
    shared: dict[tuple[str, str], set[str]] = {}
    for result in results:
        if isinstance(result.value, dict):
            parts = shared.setdefault((result.task, result.metric), set(result.value))
            parts.intersection_update(result.value)
    is_one_task = len({result.task for result in results}) == 1
    cut = set()
    for result in results:
        row = {"model": result.model[0], "task": result.task, "metric": result.metric}
        value = result.value
        if isinstance(value, dict) and by_example and is_one_task:
            for example, score in value.items():
                yield {
                    "model": row["model"],
                    "example": example,
                    "metric": row["metric"],
                    "value": score,
                }
            continue
        if isinstance(value, dict):
            scores = [value[part] for part in sorted(shared[result.task, result.metric])]
            if len(scores) < len(value):
                cut.add(f"{len(scores):,} of {result.task}")
            value = statistics.fmean(scores) if scores else None
        yield row | {"value": value, "stderr": _error(result, value), "n_samples": result.size}
    if cut:
        cautions.append(
            f"Only the subsets or samples that all models have count: {listed(sorted(cut), 3)}."
        )


def _error(result: ToolResult, mean: Any) -> float | None:
    """The tool's own. Or else that of passes and failures, the widest for scores from 0 to 1."""
    if isinstance(result.error, int | float) and (result.error > 0 or not result.size):
        return float(result.error)
    if not (result.size and isinstance(mean, int | float) and 0 <= mean <= 1):
        return None
    share = (mean * result.size + 1) / (result.size + 2)  # So that 2 of 2 is not certain.
    return math.sqrt(share * (1 - share) / result.size)
