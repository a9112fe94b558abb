"""Lay a table's rows out as `[days, experts, servers]`, with NaN where a cell is missing."""

import itertools

import numpy as np
import pyarrow as pa

from ..grid import CURE, Grid, Options
from ..named_costs import check_cells, chosen, listed
from . import names, numbers, remarks
from .axes import Axis, counted_days, day_axis, named_axis
from .columns import Columns, identify
from .folds import unfold
from .table import Table, find


def to_grid(table: Table, options: Options) -> Grid:
    if not table.length:
        raise ValueError("it has a header but no rows. Add a row for each cost.")
    table, headers, scores = table.where(options.where), options.headers, options.maximize
    if unfolded := unfold(table, headers):
        table, headers, scores = unfolded[0], dict.fromkeys(headers), scores or unfolded[1]
    filters = [place for name in options.where for place in find(table.header, name)]
    columns = identify(table, headers, options.experts, filters, scores)
    if options.experts is not None and columns.expert is not None:
        labels, index = table.labels(columns.expert)
        table = table.keep(np.isin(index, chosen(labels, options.experts)))
    notes = [*table.notes, *remarks.on_columns(table, columns, headers)]
    doubts: list[str] = []
    values = _values(table, columns, options)

    one = Axis(["0"], np.zeros(1, np.int32))
    wide = one._replace(names=[table.header[i] for i in columns.costs])
    experts = wide if columns.expert is None else named_axis(table, columns.expert)
    servers = one if columns.server is None else named_axis(table, columns.server)
    given = None if columns.day is None else day_axis(table, columns.day, options.dayfirst)
    merged = wide if columns.expert is None else experts.merged(), servers.merged()
    # Names that differ only in case are one, unless they stand side by side.
    for pair in itertools.product((merged[0], experts), (merged[1], servers)):
        series = pair[0].places.astype(np.int64) * len(pair[1].names) + pair[1].places
        days = given or counted_days(np.broadcast_to(series, table.length))
        shape = len(days.names), len(pair[0].names), len(pair[1].names)
        check_cells(shape, options.max_cells)
        cells = days.places.astype(np.int64) * (shape[1] * shape[2]) + series
        if (costs := _lay_out(values, cells, shape)) is not None:
            break
    else:
        remarks.refuse_repeats(table, columns, values, cells, (days, experts, servers))
    for before, after, least in zip((experts, servers), pair, merged, strict=True):
        if odd := listed(map(repr, sorted(set(before.names) - set(least.names)))):
            verdict = "are taken for others" if after is least else "are kept apart from others"
            (notes if after is least else doubts).append(
                f"The names {odd} {verdict} that differ only in letter case or spacing."
            )
    if columns.expert is not None and options.missing == "error":
        remarks.refuse_gaps(table, costs, (days, *pair))
    if not scores and all(names.is_score(table.header[i]) for i in columns.costs):
        doubts.append("These look like scores. If higher is better, use `maximize` (--maximize).")
    if columns.expert is None:
        doubts += remarks.on_scales(values, wide.names)
    heard = ~np.isnan(costs).all((1, 2))  # A log has rows for its bookkeeping alone.
    kept = list(itertools.compress(days.names, heard))
    costs = costs if heard.all() else costs[heard]
    return Grid(costs, kept, pair[0].names, pair[1].names, scores, notes, doubts)


def _values(table: Table, columns: Columns, options: Options) -> np.ndarray:
    """The numbers of each cost column: `[columns, rows]`."""
    costs, rows = columns.costs, table.length

    def place(i: int) -> str:
        return f"row {table.row(i % rows)}, column {table.header[costs[i // rows]]!r}"

    if all(map(table.is_typed, costs)):
        values = np.concatenate([table.cells[i].cast(pa.float64(), safe=False) for i in costs])
        bad = np.zeros(1, bool)
    else:
        texts = pa.chunked_array([chunk for i in costs for chunk in table.text(i).chunks])
        values = numbers.read_numbers(texts, options.decimal, table.separator, place)
        bad = np.isnan(values) & ~numbers.is_gap(texts)
    cure = "Mend it, or leave the cell empty."
    if options.missing == "error" and not bad.any():
        bad, cure = ~np.isfinite(values), f"Mend it, {CURE}"
    if not bad.any():
        return values.reshape(len(costs), -1)
    i = int(bad.argmax())
    text = table.text(costs[i // rows], slice(i % rows, i % rows + 1))[0].as_py().strip()
    cause = f"is {text[:60]!r}, which is not a finite number" if text else "is missing its cost"
    raise ValueError(f"{place(i)} {cause}. {cure}")


def _lay_out(
    values: np.ndarray, cells: np.ndarray, shape: tuple[int, int, int]
) -> np.ndarray | None:
    """None if a cell has two values. Rows may share a day where they fill different columns."""
    costs, count = np.full(shape, np.nan), 0
    for k, column in enumerate(values):
        filled = ~np.isnan(column)
        count += int(filled.sum())
        rows = slice(None) if filled.all() else filled
        costs.reshape(-1)[k * shape[2] :][cells[rows]] = column[rows]
    return costs if costs.size - np.isnan(costs).sum() == count else None
