"""Tables with a row for each model and a column for each fold, as scikit-learn's `cv_results_`."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..formats import numbers
from ..formats.table import Table
from ..names import find
from ..options import Reading, ReadOptions
from . import words
from .metrics import meant, several

_FOLD = re.compile(r"(?i)(.*?)[ _-]?((?:split|fold|cv)[ _-]?\d+)[ _-]?(.*)")
_SCIKIT_LEARN = re.compile(r"(?i)split\d+[ _](test|train)[ _].+")
_DERIVED = re.compile(r"(mean|std|rank|param)_|n_(resources|folds)$|iter$")


class Folds(NamedTuple):
    table: Table  # With the models, the folds of one metric by their bare names, and any keys.
    metric: str
    failed: set[str]  # The models whose missing folds are failed fits.


def simplify(table: Table, options: ReadOptions, reading: Reading) -> Folds | None:
    """The table with just its models and one metric's folds, or None if it has no folds."""
    header = table.header
    headers = options.headers
    metrics = _metrics(table.header)
    keyed = any(find(header, headers[role] or role) for role in ("day", "server"))
    if not metrics or keyed or options.models_in == "columns":
        return None
    taken = {place for folds in metrics.values() for place in folds}
    rest = [place for place in range(len(header)) if place not in taken]
    scikit_learn = all(_SCIKIT_LEARN.fullmatch(header[place]) for place in taken)
    model = next(iter(words.candidates(header, "expert", headers)), None)
    settings = [place for place in rest if header[place].startswith("param_")]
    if model is None and not (scikit_learn or settings):
        model = next((place for place in rest if table.kind(place) == "text"), None)
        if model is None:
            return None
    metric = _choose(list(metrics), headers["cost"])
    folds = metrics[metric]

    if model is None:
        parts = [
            [f"{header[p].removeprefix('param_')}={v}" for v in table.text(p).to_pylist()]
            for p in settings
        ]
        names = [
            " ".join(own[i] for own in parts) or f"row {table.row(i)}" for i in range(table.length)
        ]
    else:
        names = table.text(model).to_pylist()
    kept = [p for p in rest if p != model and not _DERIVED.match(header[p]) and header[p]]
    kept = [p for p in kept if table.kind(p) == "text" or words.has(words.REPEAT, header[p])]
    simple = table._replace(
        header=["expert", *(header[p] for p in kept), *folds.values()],
        cells=[pa.chunked_array([names], pa.string()), *(table.cells[p] for p in (*kept, *folds))],
    )
    reading.models = "the candidates" if model is None else f"the column {header[model]!r}"
    of_metric = f" of {metric}" if metric else ""
    reading.notes.append(f"Read the {len(folds)} folds{of_metric}.")
    if not scikit_learn:
        higher = words.measure(metric).higher
        return Folds(simple._replace(stated={metric: True} if higher else {}), metric, set())
    keep, failed = _demote(table, names, list(folds), metric, reading)
    return Folds(simple.keep(keep)._replace(stated={metric: True}), metric, failed)


def _metrics(header: list[str]) -> dict[str, dict[int, str]]:
    """For each metric, the name of the fold in each of its columns."""
    metrics: dict[str, dict[int, str]] = {}
    for place, name in enumerate(header):
        found = _FOLD.fullmatch(name)
        if found:
            metrics.setdefault(f"{found[1]} {found[3]}".strip(), {})[place] = found[2].lower()
    return {metric: folds for metric, folds in metrics.items() if len(folds) > 1}


def _choose(metrics: list[str], given: str | None) -> str:
    if given is None:
        likely = [metric for metric in metrics if words.has(words.HELD_OUT, metric)] or metrics
    else:
        likely = [metrics[k] for k in meant(metrics, given.removeprefix("mean_"))]
    if len(likely) != 1:
        raise several(metrics)
    return likely[0]


def _demote(
    table: Table, names: list[str], folds: list[int], metric: str, reading: Reading
) -> tuple[np.ndarray, set[str]]:
    """Rank as scikit-learn does: by the last iteration of a halving search, and failures last.

    Returns the rows that count, and the models that failed.
    """

    def column(name: str) -> np.ndarray | None:
        places = find(table.header, name)
        return numbers.parse_either(table.text(places[0])) if places else None

    iterations = column("iter")
    means = column(f"mean_{metric}")
    iterations = np.zeros(len(names)) if iterations is None else np.nan_to_num(iterations)
    last: dict[str, float] = {}
    for name, iteration in zip(names, iterations, strict=True):
        last[name] = max(iteration, last.get(name, 0))
    keep = iterations == [last[name] for name in names]
    short = np.any([np.isnan(numbers.parse_either(table.text(p))) for p in folds], 0) & keep
    failed = short if means is None else short & np.isnan(means)
    behind = iterations.max() - iterations  # In tiers. Each iteration that a model missed is one.
    behind[short] += 1
    behind[failed] += 1 + iterations.max()
    reading.tiers = {names[i].strip(): int(behind[i]) for i in np.flatnonzero(keep & (behind > 0))}
    causes = []
    if failed.any():
        causes.append("a fit failed")
    if (keep & ~failed & (behind > 0)).any():
        causes.append("the search dropped them early")
    reading.demoted = ", or ".join(causes)
    return keep, {names[i].strip() for i in np.flatnonzero(failed)}
