"""How DEWA-F's guess follows a day's readings. `estimators.guess` has the formulas."""

import sys
from collections import namedtuple
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...estimators import guess
from .intrinsics import larger, prefetch, smaller
from .jit import helper, reduction

Memory = namedtuple(
    "Memory",
    "shares levels skills details detail_sums counts level_doubts skill_doubts reaches age "
    "chances_by_rank mass overspent chances requests",
)

# The cells are scattered over large tables, so each is fetched this many cells before it is needed.
CELLS_AHEAD = 32
_TINY = sys.float_info.min


class Reading(NamedTuple):
    """A day's cells, with an entry in each array. The indices are unsigned, which is faster."""

    experts: ndarray
    columns: ndarray
    surprises: ndarray  # The cost less its guess.


@reduction
def least_of(values: ndarray) -> float:
    least = np.inf
    for i in range(len(values)):
        least = smaller(least, values[i])
    return least


@reduction
def _common_shift(sums: ndarray, totals: ndarray) -> float:
    mean = 0.0
    low = np.inf
    high = -np.inf
    witnesses = 0
    for i in range(len(sums)):
        own = sums[i] / larger(totals[i], _TINY)
        unread = 0.0 if totals[i] > 0 else np.inf
        mean += own
        low = smaller(low, own + unread)
        high = larger(high, own - unread)
        witnesses += totals[i] > 0
    mean /= witnesses
    doubt = guess.AGREEMENT * (high - low)
    return mean * (1 - (doubt / mean) ** 2) if witnesses > 1 and abs(mean) > doubt else 0.0


@helper
def update(m: Memory, r: int, reading: Reading, half_life: float, pace: float) -> None:
    """Hand each surprise out: to all cells, to its column, to its expert, and to its own cell.

    `pace` turns an expert's entry in `chances` into the readings that a cell of it has in a day.
    """
    n, width = m.details.shape[1:]
    experts, columns, surprises = reading
    reaches = m.reaches[r]
    skill_doubts = m.skill_doubts[r]
    level_doubts = m.level_doubts[r]
    horizon = min(guess.HORIZON_PER_DAY * (m.age[r] + guess.HEAD_START), half_life)
    drift = (guess.DRIFT / horizon) ** 2
    precisions = m.shares / (m.shares.sum() / width)

    totals = np.zeros(n)
    sums = np.zeros(n)
    limits = np.empty(n)
    for k in range(len(experts)):
        totals[experts[k]] += precisions[columns[k]]
        sums[experts[k]] += precisions[columns[k]] * surprises[k]
    shift = _common_shift(sums, totals)
    for i in range(n):
        limits[i] = reaches[i] if reaches[i] > 0 else np.inf
        skill_doubts[i] += drift
        sums[i] = 0.0
    least_limit = least_of(limits)

    trusts = np.zeros(width)
    level_moves = np.zeros(width)
    for k in range(len(experts)):
        i = experts[k]
        j = columns[k]
        surprise = surprises[k] - shift
        is_calm = abs(surprise) <= least_limit
        surprises[k] = surprise = smaller(larger(surprise, -limits[i]), limits[i])
        reaches[i] = larger(reaches[i], guess.REACH_GROWTH * abs(surprise))
        trust = precisions[j] / (1 + precisions[j] * skill_doubts[i]) if is_calm else 0.0
        trusts[j] += trust
        level_moves[j] += trust * surprise
    for j in range(width):
        doubt = level_doubts[j] + guess.LEVEL_DRIFT * drift
        level_doubts[j] = doubt / (1 + doubt * trusts[j])
        level_moves[j] *= level_doubts[j]
        m.levels[r, j] = m.levels[r, j] + shift + level_moves[j]

    skill_moves = sums
    skills = m.skills[r]
    for k in range(len(experts)):
        surprises[k] -= level_moves[columns[k]]
        skill_moves[experts[k]] += precisions[columns[k]] * surprises[k]
    for i in range(n):
        skill_doubts[i] /= 1 + skill_doubts[i] * totals[i]
        skill_moves[i] *= skill_doubts[i]
        skills[i] += skill_moves[i]

    counts = m.counts[r].reshape(-1)
    details = m.details[r].reshape(-1)
    chances = m.chances[r]
    detail_sums = m.detail_sums[r]
    stride = np.uint64(width)
    for k in range(len(experts)):
        later = min(k + CELLS_AHEAD, len(experts) - 1)
        prefetch(counts, experts[later] * stride + columns[later])
        prefetch(details, experts[later] * stride + columns[later])
        i = experts[k]
        j = columns[k]
        cell = i * stride + j
        counts[cell] += 1
        window = 1 + horizon * (chances[i] * pace)
        detail = (surprises[k] - skill_moves[i]) / smaller(counts[cell], window)
        details[cell] += detail
        detail_sums[i] += detail * m.shares[j]
    m.age[r] += 1
