"""DEWA-C's servers. `residuals` is `[replicas, n, s]`, and `estimators.carry` has the formulas."""

import numpy as np
from numpy import ndarray, uint64

from ...random import COIN_SIDES
from .intrinsics import wide_vectors
from .jit import helper, kernel
from .random import bits, coin, weyl

_BAND = 16  # Rows that are transposed together, while they are in the cache.
BLUR_BITS = 8


@kernel
def accumulate(
    start: int, stop: int, residuals: ndarray, decay: float, columns: ndarray, costs: ndarray
) -> None:
    """Add one day's costs, `[n, s]`. Unless empty, `columns` gets the residuals, transposed."""
    wide_vectors()
    s = costs.shape[1]
    for replica in range(len(residuals)):
        for first in range(start, stop, _BAND):
            last = min(first + _BAND, stop)
            held = residuals[replica, first:last].reshape(-1)
            cells = costs[first:last].reshape(-1)
            for k in range(len(held)):
                held[k] = held[k] * decay + cells[k]
            for j in range(s if len(columns) else 0):
                column = columns[replica, j, first:last]
                for i in range(len(column)):
                    column[i] = held[uint64(i * s + j)]


@helper
def _insert(sizes: ndarray, places: ndarray, size: float, place: int) -> None:
    """Put an entry into a heap, in place of its smallest."""
    at = 0
    while 2 * at + 1 < len(sizes):
        child = 2 * at + 1
        child += child + 1 < len(sizes) and sizes[child + 1] < sizes[child]
        if sizes[child] >= size:
            break
        sizes[at], places[at], at = sizes[child], places[child], child
    sizes[at], places[at] = size, place


@kernel
def rank(
    residuals: ndarray,
    centres: ndarray,
    present: ndarray,
    keys: ndarray,
    jitter: float,
    blurs: ndarray,
    top: ndarray,
    day: int,
) -> bool:
    """Subtract the `centres`, and put each server's largest in `top`: `[replicas, s, b_e + 1]`.

    The smallest of those comes first, and is not to be sent. Returns whether it is clear which
    that is. `blurs` has the most that jitter can multiply by, for each start of a coin.
    """
    wide_vectors()
    _, n, s = residuals.shape
    sizes, bars, own, clear = np.empty(top.shape[1:]), np.empty(s), np.empty(s, uint64), True
    for replica in range(len(residuals)):
        sizes[:], bars[:], centre = -1.0, -1.0, centres[replica] * present
        for j in range(s):
            own[j] = bits(bits(keys[replica], day), j)
        for i in range(n):
            row, contenders = residuals[replica, i], 0
            for j in range(s):
                row[j] -= centre[j]
                contenders += abs(row[j]) * blurs[0] > bars[j]
            for j in range(s if contenders else 0):
                size = abs(row[j])
                if jitter:
                    side = coin(own[j], weyl(own[j], uint64(i) ^ own[j]))
                    if size * blurs[side >> (30 - BLUR_BITS)] <= bars[j]:
                        continue
                    size *= ((side + 1) / COIN_SIDES) ** -jitter
                if size > bars[j]:
                    _insert(sizes[j], top[replica, j], size, i)
                    bars[j] = sizes[j, 0]
        for j in range(s):
            for child in range(1, min(3, top.shape[2])):
                clear &= not (present[j] and 0 < sizes[j, 0] == sizes[j, child])
    return clear


@kernel
def send(residuals: ndarray, present: ndarray, top: ndarray, out: ndarray) -> None:
    """Move the residuals in `top`, but for each server's first, to `out`: `[replicas, 1, n]`."""
    for replica in range(len(residuals)):
        for j in range(len(present)):
            for i in top[replica, j, 1 : top.shape[2] * present[j]]:
                out[replica, 0, i] += residuals[replica, i, j]
                residuals[replica, i, j] = 0.0
    for replica in range(len(residuals), len(out)):  # Without jitter, they all carry the same.
        for i in range(out.shape[2]):
            out[replica, 0, i] = out[0, 0, i]
