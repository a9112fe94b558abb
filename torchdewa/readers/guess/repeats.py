"""Rows that no key tells apart are repeats."""

import math
from dataclasses import replace

import numpy as np

from ...support.text import counted
from ..long_table import ONE, LongTable
from .axes import turns


def count_alike(long: LongTable) -> int:
    """How many numbers have the cell of an earlier one. Rows may fill different columns."""
    is_gap = np.isnan(long.values)
    cells = long.cells[~is_gap] if is_gap.any() else long.cells
    is_taken = np.zeros(math.prod(long.shape), bool)
    is_taken[cells] = True
    return cells.size - int(np.count_nonzero(is_taken))


def by_position(long: LongTable, is_wide: bool, is_strict: bool) -> LongTable:
    """Without steps or repeats, the k-th rows of the models go together."""
    rows = turns(long.cells[0])
    if is_wide or len(rows.names) == 1:
        return replace(long, days=rows)
    sizes = np.bincount(long.cells[0], minlength=math.prod(long.shape)).reshape(long.shape)
    is_even = ((sizes == 0) | (sizes == sizes.max(2, keepdims=True))).all()
    if not (is_even or is_strict or long.servers is ONE):
        return long  # Each task gets the mean of its own.
    lines = long.reading.notes if is_even else long.reading.cautions
    lines.append("No column tells a model's rows apart, so they are repeats, paired by position.")
    return replace(long, repeats=rows)


def of_alike_rows(long: LongTable, keys: str, is_strict: bool) -> LongTable:
    """Even repeats get the axis of repeats. Others count by their mean."""
    reading = long.reading
    is_number = ~np.isnan(long.values)
    _, firsts, groups, counts = np.unique(
        long.cells[is_number], return_index=True, return_inverse=True, return_counts=True
    )
    # Seeds repeat most cells, even where some are missing. A few duplicates may be a mistake.
    if 2 * np.count_nonzero(counts > 1) > len(counts):
        reading.notes.append(f"Up to {counts.max()} rows have the same {keys}. They are repeats.")
        rows = turns(long.cells[0])
        if long.repeats is ONE and (counts == len(rows.names)).all():
            reading.units = reading.units[0], "repeat" if long.servers is ONE else reading.units[1]
            return replace(long, repeats=rows)
    else:
        again = (firsts[groups] != np.arange(len(groups))).argmax()
        row, first = np.nonzero(is_number)[1][[again, firsts[groups[again]]]].tolist()
        cause = f"row {long.row(row)} is a duplicate of row {long.row(first)}, in {keys}."
        if is_strict:
            raise ValueError(f"{cause} Remove one.")
        extra = counted(len(groups) - len(counts), "duplicate")
        reading.cautions.append(f"Rows that are alike count as repeats ({extra}): {cause}")
    long.values[is_number] = (np.bincount(groups, long.values[is_number]) / counts)[groups]
    return long
