"""DEWA-T for a sum. `protocols.Tracking` is the definition, and this rounds as it does.

A new step changes the unit of an expert's residuals. That is put off until the next day's pass,
which reads them anyway. Until then, `F.ratios` has the factor for each expert.
"""

import triton
import triton.language as tl

from ....protocols import dewa_t
from ..common import (
    COIN,
    INFINITY,
    LAST,
    PAIR,
    UPDATE,
    add_to,
    bits,
    clamp,
    count,
    divide,
    fraction,
    is_fine,
    key_of,
    talks,
)
from ..form import at, constant, number
from ..weights.meetings import CHANGES, LEADERS, MASS, RUNNER_UP, smallest, total
from .tiles import add_rows, are_awake, chunk_at, levels, read

_LARGEST = constant(dewa_t.LARGEST)
_TOO_FINE = constant(dewa_t.TOO_FINE)
_TOO_COARSE = constant(dewa_t.TOO_COARSE)
_AHEAD = constant(dewa_t.AHEAD)
PLACES = constant(8)  # For the anchors: a power of 2.


@triton.jit
def unit_of(steps):
    return tl.where(steps > 0, steps, 1)


@triton.jit
def report(costs, present, state, work, day, run, experts, first, F: tl.constexpr):
    inside = experts < F.n
    awake = are_awake(state, experts, inside, F)[:, None]
    steps = tl.load(at(state, F.steps, run) + experts, inside, 0)
    phases = tl.load(at(state, F.phases, run) + experts, inside, 0)[:, None]
    ratios = tl.load(at(state, F.ratios, run) + experts, inside, 1)[:, None]
    largest = tl.full((), F.largest_cost, F.cost)
    rates = tl.minimum(divide(1, unit_of(steps)).to(F.cost), largest)[:, None]
    limit = (tl.minimum(number(state, F.largest), largest) * 2.0**-24).to(F.cost)
    decay = number(state, F.decay).to(tl.float32)
    fine = is_fine(work, day, F)
    sums = tl.zeros((F.rows, F.columns), F.real)
    reports = tl.zeros(sums.shape, tl.int32)
    for chunk in tl.static_range(F.chunks):
        servers, here = chunk_at(present, first, chunk, F)
        here &= fine
        cells = read(costs, experts[:, None], servers, awake & here, F)
        moved = clamp((cells - levels(costs, state, run, servers, here, F)) * rates, limit)
        exists = inside[:, None] & (servers < F.s)
        places = at(state, F.residuals, run) + experts[:, None].to(F.index) * F.s + servers
        residuals = clamp(tl.load(places, exists, 0) * ratios, _LARGEST)
        held = (residuals * decay).to(F.cost) + tl.where(awake, moved, 0)
        dithers = phases + tl.load(at(state, F.offsets, run) + servers, servers < F.s, 0)
        rounded = tl.floor(held + (dithers - tl.floor(dithers)))
        values = tl.where((steps > 0)[:, None], rounded, held)
        values = tl.where(awake & here & talks(state, run, day, F), values, 0)
        tl.debug_barrier()  # In a small tile, several threads hold the same cell.
        tl.store(places, clamp(held - values, _LARGEST).to(tl.float32), exists)
        reports += (values != 0).to(tl.int32)
        sums += values.to(F.real)
    add_rows(work, run, experts, tl.sum(sums, 1), inside, F)
    by_expert = tl.sum(reports, 1)
    add_to(at(work, F.reports, run) + experts, by_expert, by_expert != 0)
    count(work, run, PAIR, tl.sum(by_expert), F)


@triton.jit
def chatter(steps, state, work, run, experts, F: tl.constexpr):
    """`Hedge._expect_chatter`: each expert's part of what the rounding adds to the gap."""
    inside = experts < F.n
    mass = tl.load(at(state, F.mass, run) + experts, inside, 0)
    probs = mass / total(mass, state, MASS, F)
    reports = tl.load(at(work, F.reports, run) + experts, inside, 0).to(F.real)
    temperature = (tl.load(at(state, F.gap, run)) / number(state, F.log_n)).to(F.real)
    each = tl.where(steps > 0, steps * (steps / (2 * temperature + steps)), 0)
    return probs * (1 - probs) * reports * each


@triton.jit
def respond(
    steps, behind, temperature, is_heard, state, work, day, run, experts, awake, F: tl.constexpr
):
    """New steps, for the new lags `behind` the leader."""
    inside = experts < F.n
    second = smallest(behind, awake & (behind > 0), state, RUNNER_UP, F)
    leaders = total((awake & (behind == 0)).to(F.real), state, LEADERS, F)
    runner_up = tl.where((leaders > 1) | (second == INFINITY), 0, second)
    wanted = tl.maximum(behind, tl.maximum(runner_up, temperature))
    wanted *= number(state, F.fineness).to(F.real)
    is_wrong = (wanted > _TOO_FINE * steps) | (_TOO_COARSE * wanted < steps)
    change = is_heard & awake & (wanted > 0) & is_wrong
    ahead = divide(wanted, tl.full((), _AHEAD, F.real))
    new = tl.where(change, tl.where(wanted < steps, ahead, wanted), steps)
    changes = total(change.to(F.real), state, CHANGES, F)
    if F.writes_tile:
        ratios = tl.minimum(divide(unit_of(steps), unit_of(new)), _LARGEST)
        phases = fraction(bits(key_of(state, COIN, run, 0, day, F), experts))
        tl.store(at(state, F.steps, run) + experts, new, change)
        tl.store(at(state, F.ratios, run) + experts, ratios.to(tl.float32), inside)
        tl.store(at(state, F.phases, run) + experts, phases, change)
        tl.store(at(work, F.reports, run) + experts, 0, inside)
    if F.writes_rest:
        tl.store(at(work, F.sent, run) + UPDATE, changes.to(tl.int64) * F.s)
    # A tile cannot know yet whether another one has a change.
    if (changes > 0) | (not F.writes_rest):
        _choose_anchors(new, state, run, experts, awake, F)


@triton.jit
def _finest(keys, F: tl.constexpr):
    """The least of these keys in order, and then `LAST`."""
    places = tl.arange(0, PLACES)
    found = tl.full((PLACES,), LAST, tl.int64)
    for k in range(F.anchor_count):
        least = tl.min(keys)
        found = tl.where(places == k, least, found)
        keys = tl.where(keys == least, LAST, keys)
    return found


@triton.jit
def _choose_anchors(steps, state, run, experts, awake, F: tl.constexpr):
    """A float32's bits, and then the expert's index, order the steps as a stable sort does."""
    places = tl.arange(0, PLACES)
    order = steps.to(tl.float32).to(tl.int32, bitcast=True).to(tl.int64)
    keys = tl.where(awake, (order << 32) + experts, LAST)
    finalists = at(state, F.finalists, run)
    if F.writes_tile and not F.writes_rest:
        tl.store(finalists + tl.program_id(1) * PLACES + places, _finest(keys, F))
    if F.writes_rest:
        if F.tiles > 1:
            spots = tl.arange(0, F.padded_tiles * PLACES)
            found = _finest(tl.load(finalists + spots, spots < F.tiles * PLACES, LAST), F)
        else:
            found = _finest(keys, F)
        # If too few experts are awake, they take turns.
        turns = places % tl.sum((found < LAST).to(tl.int32))
        anchors = tl.sum(tl.where(turns[:, None] == places[None, :], found[None, :], 0), 1)
        tl.store(at(state, F.anchors, run) + places, anchors & 0x7FFFFFFF, places < F.anchor_count)
