"""Round cells to a neighbouring integer at random, and add them up for each expert.

`out` is `[days, replicas, copies, n]` and gets `gain` times each sum. `sent` is
`[days, replicas, kinds]`: a cell that rounds to 1 counts in column `ones`, and one that rounds to
more in column `more`.
"""

import numpy as np
from numpy import ndarray, uint32, uint64

from ..random import COIN, COIN_SIDES, GOLDEN_32, SAMPLE
from .check import is_valid
from .intrinsics import atomic_add, to_bits, wide_vectors
from .jit import helper, kernel, reduction
from .random import below, bits, coin, fill_offsets, spare_bits, weyl, wrap

# Cells in a tile: few enough that all the copies find it in the cache.
_TILE = 1 << 13


def tiles(n: int, s: int) -> tuple[int, int]:
    """The rows in a tile, and the tiles in a day."""
    rows = min(n, max(1, _TILE // s))
    return rows, -(-n // rows)


@helper
def _round(units: np.floating, key: uint64, state: uint32) -> np.floating:
    whole = np.floor(units)
    odds = np.int32((units - whole) * np.float32(COIN_SIDES))
    return whole + np.float32(coin(key, state) < odds)


@helper
def _toss(cells: ndarray, rate: float, key: uint64, state: uint32, hits: ndarray) -> bool:
    """Round cells to 0 or 1. Returns false, and `hits` is void, if one is outside [0, 1]."""
    real = cells.dtype.type
    top = to_bits(real(0))
    for i in range(len(cells)):
        units = cells[i] * real(rate)
        top = max(top, to_bits(units))
        hits[i] = coin(key, state) < np.int32(units * real(COIN_SIDES))
        state = uint32(state + uint32(GOLDEN_32))
    return top <= to_bits(real(1))


@helper
def _count_rows(hits: ndarray, s: int, gain: float, out: ndarray) -> int:
    """Add up rows of s bytes, each 0 or 1, eight at a time: rows are too short to vectorize."""
    words, each_byte = hits.view(uint64), uint64(0x0101010101010101)
    word, whole, before = uint64(0), uint64(0), uint64(0)
    for row in range(len(out)):
        end = uint64((row + 1) * s)
        while word < end >> uint64(3):
            whole += (words[word] * each_byte) >> uint64(56)
            word += uint64(1)
        part = words[word] & ((uint64(1) << ((end & uint64(7)) << uint64(3))) - uint64(1))
        so_far = whole + ((part * each_byte) >> uint64(56))
        out[row] = np.int64(so_far - before) * gain
        before = so_far
    return int(np.int64(before))


@helper
def _round_tile(
    cells: ndarray, rate: float, key: uint64, state: uint32, counts: ndarray
) -> tuple[np.int32, np.int32]:
    """Round cells of any size. Returns how many came to at least 1, and to more than 1."""
    some = many = np.int32(0)
    for i in range(len(cells)):
        counts[i] = _round(cells[i] * cells.dtype.type(rate), key, state)
        some, many = np.int32(some + (counts[i] > 0)), np.int32(many + (counts[i] > 1))
        state = uint32(state + uint32(GOLDEN_32))
    return some, many


@reduction
def _sum_rows(counts: ndarray, s: int, gain: float, out: ndarray) -> None:
    for row in range(len(out)):
        total = 0.0
        for j in range(s):
            total += counts[uint64(row * s + j)]
        out[row] = total * gain


@kernel
def round_all(
    costs: ndarray,
    streams: ndarray,
    day: int,
    talk: ndarray,
    rate: float,
    gain: float,
    rows: int,
    out: ndarray,
    sent: ndarray,
    ones: int,
    more: int,
    start: int,
    stop: int,
) -> bool:
    """Round `rate` times every cell, over tiles of `rows` rows. Returns whether all are valid."""
    wide_vectors()
    _, n, s = costs.shape
    flat, per_day = costs.reshape(-1), (n + rows - 1) // rows
    hits, counts = np.empty((rows * s // 8 + 1) * 8, np.uint8), np.empty(rows * s, costs.dtype)
    valid, small = True, True
    for tile in range(start, stop):
        t, first = tile // per_day, tile % per_day * rows
        last = min(first + rows, n)
        cells = flat[(t * n + first) * s : (t * n + last) * s]
        checked = False
        for replica in range(out.shape[1]):
            for copy in range(out.shape[2] if talk[t, replica] else 0):
                key = bits(streams[COIN, replica, copy], day + t)
                state, sums = weyl(key, first * s), out[t, replica, copy, first:last]
                if small and _toss(cells, rate, key, state, hits):
                    some, many = _count_rows(hits, s, gain, sums), 0
                    checked = True
                else:
                    some, many = _round_tile(cells, rate, key, state, counts)
                    _sum_rows(counts, s, gain, sums)
                    small = many == 0
                    atomic_add(sent[t, replica], more, many)
                atomic_add(sent[t, replica], ones, some - many)
        valid &= checked or is_valid(cells)
    return valid


@kernel
def round_sample(
    costs: ndarray,
    streams: ndarray,
    day: int,
    talk: ndarray,
    rate: float,
    gain: float,
    b_e: int,
    out: ndarray,
    sent: ndarray,
    ones: int,
    more: int,
    start: int,
    stop: int,
) -> None:
    """Round `rate` times the `b_e` cells that each server draws, on the days from `start`."""
    wide_vectors()
    _, n, s = costs.shape
    flat, spare = costs.reshape(-1), spare_bits(n)
    offsets, firsts, experts = np.empty(b_e, np.int64), np.empty(s, np.int64), np.empty(s, np.int64)
    counts = np.empty(s, costs.dtype)
    for t in range(start, stop):
        today = flat[t * n * s :]
        for replica in range(out.shape[1]):
            for copy in range(out.shape[2] if talk[t, replica] else 0):
                key = bits(streams[SAMPLE, replica, copy], day + t)
                fill_offsets(key, n, spare, offsets)
                for j in range(s):
                    firsts[j] = below(bits(key, j + 1), n, spare)
                key = bits(streams[COIN, replica, copy], day + t)
                sums, some, many = out[t, replica, copy], 0, 0
                # Three loops, so that the reads overlap and the hashing vectorizes.
                for offset in offsets:
                    for j in range(s):
                        experts[j] = wrap(firsts[j] + offset, n)
                        counts[j] = today[uint64(experts[j] * s + j)]
                    for j in range(s):
                        units = counts[j] * costs.dtype.type(rate)
                        counts[j] = _round(units, key, weyl(key, experts[j] * s + j))
                        some, many = some + (counts[j] > 0), many + (counts[j] > 1)
                    for j in range(s):
                        sums[uint64(experts[j])] += counts[j]
                for i in range(n):
                    sums[i] *= gain
                sent[t, replica, ones] += some - many
                sent[t, replica, more] += many
