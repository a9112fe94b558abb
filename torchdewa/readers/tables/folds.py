"""Tables with a row for each model and a column for each fold, as scikit-learn's `cv_results_`."""

import re

import numpy as np
import pyarrow as pa

from ..named_costs import listed
from . import names
from .names import Headers
from .table import Table, fold

_FOLD = re.compile(r"(?i)(.*?)[ _-]?((?:split|fold|cv)[ _-]?\d+)[ _-]?(.*)")
_SCIKIT_LEARN = re.compile(r"(?i)split\d+[ _](test|train)[ _].+")


def unfold(table: Table, headers: Headers) -> tuple[Table, bool] | None:
    """If it is such a table: a long one with folds for servers, and whether it holds scores."""
    metrics: dict[str, dict[int, str]] = {}
    for place, name in enumerate(table.header):
        if found := _FOLD.fullmatch(name):
            metrics.setdefault(f"{found[1]} {found[3]}".strip(), {})[place] = found[2].lower()
    metrics = {metric: folds for metric, folds in metrics.items() if len(folds) > 1}
    taken = {place for folds in metrics.values() for place in folds}
    if not metrics or any(names.candidates(table.header, r, headers)[0] for r in ("day", "server")):
        return None
    rest = [place for place in range(len(table.header)) if place not in taken]
    scikit_learn = all(_SCIKIT_LEARN.fullmatch(table.header[place]) for place in taken)
    model = next(
        (p for group in names.candidates(table.header, "expert", headers) for p in group), None
    )
    settings = [place for place in rest if table.header[place].startswith("param_")]
    if model is None and not (scikit_learn or settings):
        model = next((place for place in rest if table.kind(place) == "text"), None)
        if model is None:
            return None
    metric = _metric(list(metrics), headers["cost"])
    folds, rows = metrics[metric], table.length

    if model is not None:
        models = table.text(model).to_pylist()
        if totals := [i for i, name in enumerate(models) if fold(name) in ("total", "sum")]:
            raise ValueError(f"row {table.row(totals[0])} is a total, and no model. Remove it.")
    else:
        parts = [
            [f"{table.header[p][6:]}={v}" for v in table.text(p).to_pylist()] for p in settings
        ]
        models = [" ".join(part[i] for part in parts) or f"row {table.row(i)}" for i in range(rows)]
    kept = [
        p for p in rest if p != model and not re.match("(mean|std|rank|param)_", table.header[p])
    ]
    cells = [
        pa.chunked_array([models * len(folds)], pa.string()),
        pa.chunked_array([np.repeat(list(folds.values()), rows).tolist()], pa.string()),
        pa.chunked_array([chunk for p in folds for chunk in table.text(p).chunks], pa.string()),
        pa.chunked_array([["1"] * (rows * len(folds))]),
        *(pa.chunked_array(table.cells[p].chunks * len(folds), table.cells[p].type) for p in kept),
    ]
    header = ["expert", "server", "cost", "day", *(table.header[place] for place in kept)]
    unread = [repr(name) for p, name in enumerate(table.header) if p not in {*folds, *kept, model}]
    notes = [f"The {len(folds)} folds{f' of {metric}' if metric else ''} are servers, on one day."]
    notes += [f"Not read: {listed(unread)}."] * bool(unread)
    long = Table(
        header, cells, lambda i: table.row(i % rows), table.separator, (*table.notes, *notes)
    )
    return long, scikit_learn or names.is_score(metric)


def _metric(metrics: list[str], given: str | None) -> str:
    if given is None:
        likely = [metric for metric in metrics if names.is_held_out(metric)] or metrics
    else:
        likely = [m for m in metrics if fold(m) in (fold(given), f"test {fold(given)}")]
    if len(likely) != 1:
        raise ValueError(
            f"its folds have the metrics {listed(map(repr, metrics))}. "
            "Name one with `cost` (--cost-column)."
        )
    return likely[0]
