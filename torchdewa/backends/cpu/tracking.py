"""DEWA-T's whole day. `estimators.tracking` has the formulas, and this rounds as it does."""

import math

import numpy as np
from numpy import float32, ndarray

from ...accountant import PAIR, UPDATE
from ...estimators.tracking import LARGEST, SLACK
from ...random import COIN, PICK
from ...weights import NEWER, OLDER, USUAL
from .hedge import CEILING, Rule, Weights, weigh_day
from .intrinsics import wide_vectors
from .jit import exact, helper, kernel
from .random import below, bits, spare_bits

_TILE = 512  # Rows are too short to vectorize, so several are laid end to end.


@exact
def _clamp(value: float, limit: float) -> float:
    value = limit if value > limit else value
    return -limit if value < -limit else value


@helper
def _fill_centres(costs: ndarray, anchors: ndarray, present: ndarray, rows: ndarray) -> ndarray:
    """The lower median of the anchors' costs on each server, by sorting all columns at once."""
    for k in range(len(anchors)):
        for j in range(len(present)):
            rows[k, j] = costs[anchors[k], j] if present[j] else 0
        for upper in range(k, 0, -1):
            low, high = rows[upper - 1], rows[upper]
            for j in range(len(present)):
                low[j], high[j] = min(low[j], high[j]), max(low[j], high[j])
    return rows[(len(anchors) - 1) // 2]


@exact
def _report(
    cells: ndarray, residuals: ndarray, tile: ndarray, dithers: ndarray, decay: float, talk: bool
) -> int:
    """Rows of one day, end to end. `tile[-1]` gets the reports, and their count is returned."""
    real, count = cells.dtype.type, 0
    centres, here, rates, stepped, values = tile[0], tile[1], tile[2], tile[3], tile[4]
    limit, fade = real(np.finfo(cells.dtype).max * 2.0**-24), float32(decay)
    for k in range(len(cells)):
        moved = _clamp((cells[k] - centres[k]) * rates[k], limit) if here[k] else real(0)
        held = real(residuals[k] * fade) + moved
        value = np.floor(held + (dithers[k] - np.floor(dithers[k]))) if stepped[k] else held
        value = value if talk & (here[k] != 0) else real(0)
        values[k], count = value, count + (value != 0)
        residuals[k] = _clamp(held - value, real(LARGEST))
    return count


@helper
def _least_lag(lag: ndarray, gap: float, peaks: ndarray, rule: Rule) -> float:
    """The runner-up's lag, or 1 / eta if that is more."""
    first = second = np.inf
    for value in lag:
        first, second = min(first, value), min(second, max(first, value))
    spiked = max(peaks[OLDER], peaks[NEWER]) > rule[3] * peaks[USUAL]
    adaptive = (peaks[USUAL] if spiked else gap) / math.log(max(len(lag), 2))
    return max(second if len(lag) > 1 else 0.0, 1 / rule[0] if rule[0] else adaptive)


@helper
def _fill_anchors(steps: ndarray, anchors: ndarray) -> None:
    for i in range(len(steps)):
        place = min(i, len(anchors))
        while place > 0 and float32(steps[anchors[place - 1]]) > float32(steps[i]):
            if place < len(anchors):
                anchors[place] = anchors[place - 1]
            place -= 1
        if place < len(anchors):
            anchors[place] = i


@kernel
def track(
    start: int,
    stop: int,
    weights: Weights,
    streams: ndarray,
    rule: Rule,
    played: ndarray,
    talk: ndarray,
    present: ndarray,
    memory: tuple[ndarray, ndarray, ndarray, ndarray, ndarray],
    fineness: float,
    sent: ndarray,
    costs: ndarray,
    day: int,
) -> None:
    """A step is `fineness` times a lag. The work is counted in replicas."""
    wide_vectors()
    _, n, s = costs.shape
    rows, spare = min(n, max(1, _TILE // s)), spare_bits(1 << 24)
    tile, dithers = np.empty((5, rows * s), costs.dtype), np.empty(rows * s, float32)
    loss, sorter = np.empty(n), np.empty((memory[4].shape[1], s), costs.dtype)
    for r in range(start, stop):
        residuals, steps, phases = memory[0][r], memory[1][r], memory[2][r]
        offsets, anchors, lag = memory[3][r], memory[4][r], weights[0][r, 0]
        for t in range(len(costs)):
            centres = _fill_centres(costs[t], anchors, present[t], sorter)
            for row in range(rows):
                for j in range(s):
                    tile[0, row * s + j], tile[1, row * s + j] = centres[j], present[t, j]
            for first in range(0, n, rows):
                last = min(first + rows, n)
                for i in range(first, last):
                    own = slice((i - first) * s, (i - first + 1) * s)
                    rates, stepped, dither, phase = (
                        tile[2, own],
                        tile[3, own],
                        dithers[own],
                        phases[i],
                    )
                    rate = min(1 / steps[i], np.finfo(costs.dtype).max) if steps[i] else 1.0
                    for j in range(s):
                        rates[j], stepped[j], dither[j] = rate, steps[i] > 0, phase + offsets[j]
                cells, held = costs[t, first:last].reshape(-1), residuals[first:last].reshape(-1)
                count = _report(cells, held, tile, dithers, rule[1], talk[t, r])
                sent[t, r, PAIR] += count
                for i in range(first, last):
                    total = 0.0
                    for j in range(s if count else 0):
                        total += tile[4, (i - first) * s + j]
                    loss[i] = _clamp(total * (steps[i] if steps[i] else 1.0), CEILING)

            played[t, r, 0] = weights[4][r, 0]
            weigh_day(weights, r, loss, rule, streams[PICK, r, 0], day + t)

            least = _least_lag(lag, weights[3][r, 0], weights[5][r, 0], rule)
            key, changes = bits(streams[COIN, r, 0], day + t), 0
            for i in range(n if talk[t, r] else 0):
                wanted = max(lag[i], least) * fineness
                if wanted > 0 and (wanted > SLACK * steps[i] or SLACK * wanted < steps[i]):
                    ratio = float32(min((steps[i] if steps[i] else 1.0) / wanted, LARGEST))
                    for j in range(s):
                        residuals[i, j] = _clamp(residuals[i, j] * ratio, float32(LARGEST))
                    steps[i], phases[i] = wanted, below(bits(key, i), 1 << 24, spare) * 2.0**-24
                    changes += 1
            if changes:
                sent[t, r, UPDATE] += changes * s
                _fill_anchors(steps, anchors)
