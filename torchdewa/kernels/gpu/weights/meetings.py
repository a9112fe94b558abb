"""Sums and minima over all the experts, when several programs share them.

The day of the weights is written once, as if one program held all the experts. Up to 2,048 experts,
one does. Above that, each holds a *tile* of them, and the day is launched in five *stages*.

Each sum or minimum is a *meeting*, which belongs to a stage. In that stage each tile stores its
share, and from the next one on the result is known. Every stage plays the day from its start, on
the old state, and the compiler drops what it cannot use yet. So a meeting may depend only on those
of earlier stages. Stage 4 writes the tiles, and in stage 5 one program writes the rest.
"""

from typing import Any

import triton
import triton.language as tl

from ..common import INFINITY
from ..form import at, constant

STAGES = range(1, 6)
_IN_A_STAGE = constant(16)
MEETINGS = int(_IN_A_STAGE) * STAGES[-1]


def _meetings(stage: int, count: int) -> list[Any]:
    return [constant(stage * int(_IN_A_STAGE) + k) for k in range(count)]


LEAST_LOSS, MOST_LOSS, OLD_LEAD, OPENING_LEAD, MASS = _meetings(1, 5)
CHARGE, CHARGED_MASS, AWAKE_LEAD, MIXED_LEAD, CHATTER = _meetings(2, 5)
# A rise of the gap takes three meetings in a row.
LEAD, RUNNER_UP, LEADERS, LEAST_GAIN, MOST_GAIN, DAY_RISE, _, _, BLOCK_RISE, _, _ = _meetings(3, 11)
NEW_MASS, CHANGES = _meetings(4, 2)


@triton.jit
def _shares(state, MEETING: tl.constexpr, F: tl.constexpr):
    """The pointer to each tile's share. The result follows them."""
    return at(state, F.shares, tl.program_id(0)) + MEETING * (F.tiles + 1)


@triton.jit
def _meet(own, state, MEETING: tl.constexpr, IS_SUM: tl.constexpr, F: tl.constexpr):
    result = own
    if F.tiles > 1:
        shares = _shares(state, MEETING, F)
        tiles = tl.arange(0, F.padded_tiles)
        if F.stage == MEETING // _IN_A_STAGE:
            tl.store(shares + tl.program_id(1), own)
        elif F.stage - 1 == MEETING // _IN_A_STAGE:
            if IS_SUM:
                result = tl.sum(tl.load(shares + tiles, tiles < F.tiles, 0)).to(own.dtype)
            else:
                result = tl.min(tl.load(shares + tiles, tiles < F.tiles, INFINITY)).to(own.dtype)
            tl.store(shares + F.tiles, result, tl.program_id(1) == 0)
        elif F.stage > MEETING // _IN_A_STAGE:
            result = tl.load(shares + F.tiles).to(own.dtype)
    return result


@triton.jit
def total(values, state, MEETING: tl.constexpr, F: tl.constexpr):
    return _meet(tl.sum(values), state, MEETING, True, F)


@triton.jit
def smallest(values, among, state, MEETING: tl.constexpr, F: tl.constexpr):
    return _meet(tl.min(tl.where(among, values, INFINITY)), state, MEETING, False, F)


@triton.jit
def _first_past(mass, target):
    """Where the running sum passes the target. Rounding cannot lead to a mass of 0."""
    places = tl.arange(0, mass.shape[0])
    last = tl.max(tl.where(mass > 0, places, 0))
    return tl.min(tl.where((tl.cumsum(mass, 0) > target) & (mass > 0), places, last))


@triton.jit
def draw(mass, share, state, vector, F: tl.constexpr):
    """The expert at this share of the new mass: first its tile, and then its place in that."""
    mass = mass.to(tl.float64)
    target = share * total(mass, state, NEW_MASS, F)
    first = 0
    if F.tiles > 1 and F.writes_rest:
        tiles = tl.arange(0, F.padded_tiles)
        by_tile = tl.load(_shares(state, NEW_MASS, F) + tiles, tiles < F.tiles, 0)
        tile = _first_past(by_tile, target)
        target -= tl.sum(tl.where(tiles < tile, by_tile, 0))
        first = tile * F.width
        experts = first + tl.arange(0, F.width)
        mass = tl.load(at(state, F.mass, vector) + experts, experts < F.n, 0).to(tl.float64)
    return first + _first_past(mass, target)
