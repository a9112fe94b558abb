"""DEWA-T's whole day. `estimators.tracking` has the formulas, and this rounds as it does."""

import math

import numpy as np
from numpy import float32, ndarray, uint64

from ...accountant import PAIR, UPDATE
from ...estimators.tracking import AHEAD, LARGEST, TOO_COARSE, TOO_FINE
from ...random import COIN, PICK
from ...weights import NEWER, OLDER, USUAL
from .hedge import CEILING, Rule, Weights, weigh_day
from .intrinsics import wide_vectors
from .jit import exact, helper, kernel
from .random import below, bits, spare_bits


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
    costs: ndarray,
    residuals: ndarray,
    servers: ndarray,
    offsets: ndarray,
    steps: ndarray,
    phases: ndarray,
    decay: float,
    losses: ndarray,
) -> int:
    """One day's reports, whose count is returned. The costs and the residuals are flat.

    The rows of `servers` are the centres, who is present, who talks, and room for the reports.
    """
    real, s, reports = costs.dtype.type, uint64(len(offsets)), 0
    centres, here, talks, values = servers[0], servers[1], servers[2], servers[3]
    limit, fade = real(np.finfo(costs.dtype).max * 2.0**-24), float32(decay)
    for i in range(len(steps)):
        step, phase, first, count, total = steps[i], phases[i], uint64(i) * s, np.int32(0), 0.0
        rate = real(min(1 / step, np.finfo(costs.dtype).max) if step else 1.0)
        for j in range(s):
            moved = _clamp((costs[first + j] - centres[j]) * rate, limit)
            held = real(residuals[first + j] * fade) + (moved if here[j] != 0 else real(0))
            dither = phase + offsets[j]
            value = np.floor(held + (dither - np.floor(dither))) if step > 0 else held
            value = value if talks[j] != 0 else real(0)
            values[j], count = value, np.int32(count + np.int32(value != 0))
            residuals[first + j] = _clamp(held - value, real(LARGEST))
        for j in range(s if count else uint64(0)):
            total += values[j]
        losses[i], reports = _clamp(total * (step if step else 1.0), CEILING), reports + int(count)
    return reports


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
    servers, spare = np.empty((4, s), costs.dtype), spare_bits(1 << 24)
    loss, sorter = np.empty(n), np.empty((memory[4].shape[1], s), costs.dtype)
    for r in range(start, stop):
        residuals, steps, phases = memory[0][r], memory[1][r], memory[2][r]
        offsets, anchors, lag = memory[3][r], memory[4][r], weights[0][r, 0]
        for t in range(len(costs)):
            centres = _fill_centres(costs[t], anchors, present[t], sorter)
            for j in range(s):
                servers[0, j], servers[1, j] = centres[j], present[t, j]
                servers[2, j] = present[t, j] and talk[t, r]
            cells, held = costs[t].reshape(-1), residuals.reshape(-1)
            sent[t, r, PAIR] += _report(cells, held, servers, offsets, steps, phases, rule[1], loss)

            played[t, r, 0] = weights[4][r, 0]
            weigh_day(weights, r, loss, rule, streams[PICK, r, 0], day + t)

            least = _least_lag(lag, weights[3][r, 0], weights[5][r, 0], rule)
            key, changes = bits(streams[COIN, r, 0], day + t), 0
            for i in range(n if talk[t, r] else 0):
                wanted = max(lag[i], least) * fineness
                if wanted > 0 and (wanted > TOO_FINE * steps[i] or TOO_COARSE * wanted < steps[i]):
                    wanted = wanted / AHEAD if wanted < steps[i] else wanted
                    ratio = float32(min((steps[i] if steps[i] else 1.0) / wanted, LARGEST))
                    for j in range(s):
                        residuals[i, j] = _clamp(residuals[i, j] * ratio, float32(LARGEST))
                    steps[i], phases[i] = wanted, below(bits(key, i), 1 << 24, spare) * 2.0**-24
                    changes += 1
            if changes:
                sent[t, r, UPDATE] += changes * s
                _fill_anchors(steps, anchors)
