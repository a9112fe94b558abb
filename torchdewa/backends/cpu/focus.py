"""DEWA-F's whole day, after its first look. `estimators.focus` and `guess` have the formulas."""

from collections import namedtuple

import numpy as np
from numpy import ndarray, uint64

from ...accountant import POLL, VALUE
from ...estimators import guess
from ...estimators.focus import ONE, RESOLUTION
from ...random import COIN, PICK, SAMPLE
from .hedge import Rule, Weights, exp_minus, rate, search, total_of, weigh_day
from .jit import helper, kernel
from .random import below, bits, fill_order, spare_bits, uniform

Memory = namedtuple(
    "Memory",
    "shares levels skills details detail_sums counts level_doubts skill_doubts reaches age "
    "chances_by_rank mass overspent chances requests",
)


@helper
def _aggregate(row: ndarray, present: ndarray, p: float, ceiling: float) -> float:
    sign, extreme, total = (-1.0 if p < 0 else 1.0), -np.inf, 0.0
    for j in range(len(row)):
        if present[j]:
            extreme = max(extreme, sign * row[j] if np.isinf(p) else abs(row[j]))
    extreme = min(max(extreme, -ceiling), ceiling)
    if np.isinf(p) or extreme == 0:
        return sign * extreme
    for j in range(len(row)):
        if present[j]:
            total += (min(abs(row[j]), ceiling) / extreme) ** p
    return extreme * total ** (1 / p)


@helper
def _common_shift(sums: ndarray, totals: ndarray) -> float:
    mean, low, high, witnesses = 0.0, np.inf, -np.inf, 0
    for i in range(len(sums)):
        if totals[i] > 0:
            own = sums[i] / totals[i]
            mean, low, high, witnesses = mean + own, min(low, own), max(high, own), witnesses + 1
    mean, doubt = mean / witnesses, guess.AGREEMENT * (high - low)
    return mean * (1 - (doubt / mean) ** 2) if witnesses > 1 and abs(mean) > doubt else 0.0


@helper
def _update(
    m: Memory, r: int, cells: ndarray, surprises: ndarray, half_life: float, pace: float
) -> None:
    """`guess.update`, for the experts and the columns in `cells`."""
    n, columns = m.details.shape[1:]
    horizon = min(guess.HORIZON_PER_DAY * (m.age[r] + guess.HEAD_START), half_life)
    drift, mean_share, calm = (guess.DRIFT / horizon) ** 2, m.shares.sum() / columns, np.inf
    totals, sums, trusts, levels = np.zeros(n), np.zeros(n), np.zeros(columns), np.zeros(columns)
    limits = np.empty(n)
    for i in range(n):
        limits[i] = m.reaches[r, i] if m.reaches[r, i] > 0 else np.inf
        calm = min(calm, limits[i])
        m.skill_doubts[r, i] += drift
    for k in range(len(cells)):
        i, precision = cells[k, 0], m.shares[cells[k, 1]] / mean_share
        totals[i], sums[i] = totals[i] + precision, sums[i] + precision * surprises[k]
    shift = _common_shift(sums, totals)

    for k in range(len(cells)):
        i, j, surprise = cells[k, 0], cells[k, 1], surprises[k] - shift
        surprises[k] = min(max(surprise, -limits[i]), limits[i])
        precision = m.shares[j] / mean_share
        m.reaches[r, i] = max(m.reaches[r, i], guess.REACH_GROWTH * abs(surprises[k]))
        trust = (abs(surprise) <= calm) * precision / (1 + precision * m.skill_doubts[r, i])
        trusts[j], levels[j], sums[i] = trusts[j] + trust, levels[j] + trust * surprises[k], 0.0
    for j in range(columns):
        doubt = m.level_doubts[r, j] + guess.LEVEL_DRIFT * drift
        m.level_doubts[r, j] = doubt / (1 + doubt * trusts[j])
        levels[j] *= m.level_doubts[r, j]
        m.levels[r, j] = m.levels[r, j] + shift + levels[j]

    for k in range(len(cells)):
        surprises[k] -= levels[cells[k, 1]]
        sums[cells[k, 0]] += m.shares[cells[k, 1]] / mean_share * surprises[k]
    for i in range(n):
        m.skill_doubts[r, i] /= 1 + m.skill_doubts[r, i] * totals[i]
        sums[i] *= m.skill_doubts[r, i]
        m.skills[r, i] += sums[i]

    for k in range(len(cells)):
        i, j = cells[k, 0], cells[k, 1]
        m.counts[r, i, j] += 1
        window = 1 + horizon * (m.chances[r, i] * pace)
        detail = (surprises[k] - sums[i]) / min(m.counts[r, i, j], window)
        m.details[r, i, j] += detail
        m.detail_sums[r, i] += detail * m.shares[j]
    m.age[r] += 1


@helper
def _sort(keys: ndarray) -> ndarray:
    """A stable `argsort`. Numba's own takes seconds to compile."""
    n, width = len(keys), 1
    order, merged = np.empty(n, np.int64), np.empty(n, np.int64)
    for i in range(n):
        order[i] = i
    while width < n:
        for first in range(0, n, 2 * width):
            a, b = first, min(first + width, n)
            middle, end = b, min(b + width, n)
            for place in range(first, end):
                left = b == end or (a < middle and keys[order[a]] <= keys[order[b]])
                merged[place], a, b = order[a if left else b], a + left, b + (not left)
        order, merged, width = merged, order, 2 * width
    return order


@helper
def _request(m: Memory, r: int, scores: ndarray, busy: int, streams: ndarray, day: int) -> None:
    slots, columns = m.requests.shape[1:]
    grain = np.inf
    for reach in m.reaches[r]:
        grain = min(grain, reach)
    for i in range(len(scores) if grain > 0 else 0):
        scores[i] = np.rint(scores[i] / (grain / RESOLUTION))
    order, places = _sort(scores), np.empty(columns, uint64)
    fill_order(bits(streams[SAMPLE, r, 0], day), places, np.empty((2, columns), uint64))
    common = below(bits(streams[COIN, r, 0], day), ONE, spare_bits(ONE))
    servers = np.empty(columns, np.int64)
    for j in range(columns):
        servers[places[j]] = j
    for rank in range(len(order)):
        m.chances[r, order[rank]] = m.chances_by_rank[rank]
    rank, edge = 0, m.chances_by_rank[0]
    m.requests[r] = -1
    for slot in range(slots):
        for place in range(busy):  # In this order the points rise.
            while rank < len(order) and edge <= slot * ONE + (common + place * ONE) // busy:
                rank += 1
                edge += m.chances_by_rank[min(rank, len(order) - 1)]
            m.requests[r, slot, servers[place]] = order[rank] if rank < len(order) else -1


@kernel
def focus(
    start: int,
    stop: int,
    weights: Weights,
    streams: ndarray,
    rule: Rule,
    played: ndarray,
    talk: ndarray,
    present: ndarray,
    m: Memory,
    settings: tuple[float, float, float, float, int, int],
    sent: ndarray,
    costs: ndarray,
    day: int,
) -> None:
    """It reads only the requested cells. The work is counted in replicas."""
    p, lookahead, half_life, ceiling, every, busy = settings
    n, columns = m.details.shape[1:]
    unit = busy / columns / ONE  # Of the chances.
    loss, ahead, whole = np.empty(n), np.empty(n), m.shares.sum()
    cells, surprises = np.empty((m.requests[0].size, 2), np.int64), np.empty(m.requests[0].size)
    for r in range(start, stop):
        lag, plain, mass = weights[0][r, 0], weights[1][r, 0], m.mass[r]
        for t in range(len(costs)):
            here, count, common, share, servers = present[t], 0, 0.0, 0.0, 0
            for j in range(len(here)):
                servers += here[j]
            for i in range(n):
                loss[i] = m.detail_sums[r, i] * talk[t, r]
            for j in range(columns if talk[t, r] else 0):
                if here[j] or p != 1:
                    common, share = common + m.levels[r, j] * m.shares[j], share + m.shares[j]
                else:
                    for i in range(n):
                        loss[i] -= m.details[r, i, j] * m.shares[j]
            for i in range(n):
                loss[i] += common + m.skills[r, i] * share
            for slot in range(m.requests.shape[1] if talk[t, r] else 0):
                for j in range(columns):
                    i = m.requests[r, slot, j]
                    if i < 0 or (p == 1 and not here[j]):
                        continue
                    if p == 1:
                        cost = min(max(costs[t, i, j], -ceiling), ceiling)
                    else:
                        cost = _aggregate(costs[t, i], here, p, ceiling)
                    surprise = cost - (m.levels[r, j] + m.skills[r, i] + m.details[r, i, j])
                    loss[i] += surprise * m.shares[j] / (m.chances[r, i] * unit)
                    cells[count, 0], cells[count, 1], surprises[count] = i, j, surprise
                    count += 1
            sent[t, r, POLL] = sent[t, r, VALUE] = count * (1 if p == 1 else servers)
            if count:
                _update(m, r, cells[:count], surprises, half_life, unit / every)

            least, overspent = np.inf, m.overspent[r] * rule[1]
            for i in range(n):
                loss[i] *= every
                least = min(least, loss[i])
            masses = total_of(mass, 0, n), total_of(plain, 0, n)
            for i in range(n if rule[0] == 0 else 0):
                overspent += (mass[i] / masses[0] - plain[i] / masses[1]) * (loss[i] - least)
            played[t, r, 0], m.overspent[r] = weights[4][r, 0], overspent
            weigh_day(weights, r, loss, rule, streams[PICK, r, 0], day + t)

            gap, least = weights[3][r, 0], np.inf
            for i in range(n):
                ahead[i] = lag[i] + lookahead * (m.skills[r, i] * whole + m.detail_sums[r, i])
                least = min(least, ahead[i])
            leans, eta = rule[0] == 0 and overspent <= gap, rate(gap, n)
            for i in range(n):
                ahead[i] -= least
                mass[i] = exp_minus(eta * ahead[i]) if leans else plain[i]
            target = total_of(mass, 0, n) * uniform(bits(streams[PICK, r, 0], day + t + 1))
            weights[4][r, 0] = search(mass, target)
            _request(m, r, ahead, busy, streams, day + t)
