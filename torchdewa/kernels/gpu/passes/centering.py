"""DEWA-S with `center` or `reports`. `protocols.Centering` is the definition."""

import triton
import triton.language as tl

from ....protocols import centering
from ..common import (
    COIN,
    INDEX,
    PAIR,
    SAMPLE,
    TIMER,
    UPDATE,
    add_to,
    below,
    bits,
    clamp,
    count,
    distinct,
    divide,
    fraction,
    key_of,
    offsets_of,
)
from ..form import at, constant, number
from .tiles import add_rows, are_awake, chunk_at, levels, read

_FADE = constant(centering.FADE)
_PATIENCE = constant(centering.PATIENCE)
_DEVIATIONS = constant(centering.DEVIATIONS)
_REPAY_DAYS = constant(centering.REPAY_DAYS)
_FINEST = constant(centering.FINEST)


@triton.jit
def _apart(costs, present, state, day, run, slots, first, CHUNK: tl.constexpr, F: tl.constexpr):
    """A chunk's costs less their levels, with 0 where none is read; its experts and its servers."""
    servers, here = chunk_at(present, first, CHUNK, F)
    if F.takes_turns:
        here &= servers % 2 == below(key_of(state, TIMER, run, 0, day, F), 2, 3)
    experts = slots[:, None]
    if F.samples:
        key = key_of(state, SAMPLE, run, 0, day, F)
        offsets = offsets_of(key, tl.maximum(slots - F.anchor_count, 0), F)
        places = distinct(key, offsets[:, None], servers, F)
        others = places + tl.minimum(places // F.between_anchors + 1, F.anchor_count)
        distances = tl.where(experts < F.anchor_count, experts * F.spacing, others)
        experts = (tl.load(at(state, F.pick, run)).to(tl.int32) + distances) % F.n
    asked = are_awake(state, experts, slots[:, None] < F.slots, F) & here
    cells = read(costs, experts, servers, asked, F)
    if F.anchor_count > 0:
        cells = tl.where(asked, cells - levels(costs, state, run, servers, here, F), 0)
    return cells, experts, servers


@triton.jit
def measure(costs, present, state, work, day, run, slots, first, F: tl.constexpr):
    """While the step is 0, each server takes its own from the sum of all its distances."""
    if tl.load(at(state, F.step, run)) == 0:
        for chunk in tl.static_range(F.chunks):
            apart, _, servers = _apart(costs, present, state, day, run, slots, first, chunk, F)
            sums = tl.sum(tl.abs(apart).to(tl.float64), 0)[None, :]
            add_to(at(work, F.distances, run) + servers, sums, servers < F.s)


@triton.jit
def report(costs, present, state, work, day, run, slots, first, F: tl.constexpr):
    step = tl.load(at(state, F.step, run))
    dithers = key_of(state, COIN, run, 0, day, F)
    largest = number(state, F.largest)
    sums = tl.zeros((F.rows, F.columns), F.real)
    sizes = tl.zeros(sums.shape, F.real)
    reports = tl.zeros(sums.shape, tl.int32)
    indices = tl.zeros(sums.shape, tl.int32)
    for chunk in tl.static_range(F.chunks):
        apart, experts, servers = _apart(costs, present, state, day, run, slots, first, chunk, F)
        unit = step + tl.zeros(servers.shape, F.real)
        rate = _rate(unit, state, F)
        if F.tunes:
            if step == 0:
                own = tl.load(at(work, F.distances, run) + servers, servers < F.s, 0)
                unit = tl.minimum(own / (number(state, F.wanted) / F.s), largest).to(F.real)
                rate = _rate(unit, state, F)
        units = clamp(apart * rate, (_largest_of_both(state, F) * 2.0**-24).to(F.cost))
        beta = tl.floor(units + fraction(bits(dithers, servers)))
        reports += (beta != 0).to(tl.int32)
        indices += (tl.abs(beta) == 1).to(tl.int32)
        if F.tunes:
            if step == 0:
                beta = clamp((beta * unit).to(F.cost), _largest_cost(F))
            sizes += tl.abs(beta).to(F.real)
        if F.samples:
            add_rows(work, run, experts, beta, slots[:, None] < F.slots, F)
        else:
            sums += beta.to(F.real)
    if not F.samples:
        add_rows(work, run, slots, tl.sum(sums, 1), slots < F.slots, F)
    single = tl.where((step > 0) & F.sign_fits, tl.sum(indices), 0)
    count(work, run, INDEX, single, F)
    count(work, run, PAIR, tl.sum(reports) - single, F)
    if F.tunes:
        size = tl.sum(sizes)
        add_to(at(work, F.size_today, run), size.to(tl.float64), size != 0)


@triton.jit
def _largest_cost(F: tl.constexpr):
    return tl.full((), F.largest_cost, F.cost)


@triton.jit
def _largest_of_both(state, F: tl.constexpr):
    return tl.minimum(number(state, F.largest), _largest_cost(F).to(tl.float64))


@triton.jit
def _rate(unit, state, F: tl.constexpr):
    return tl.minimum(divide(1, unit).to(tl.float64), _largest_of_both(state, F)).to(F.cost)


@triton.jit
def estimates(sums, state, run, experts, F: tl.constexpr):
    """All the servers read the anchors, so those need no gain for their chance."""
    step = tl.load(at(state, F.step, run))
    gains = number(state, F.gain).to(F.real)
    if F.samples:
        distances = (experts + F.n - tl.load(at(state, F.pick, run)).to(tl.int32)) % F.n
        is_anchor = (distances % F.spacing == 0) & (distances // F.spacing < F.anchor_count)
        gains = tl.where(is_anchor, 1 + F.takes_turns, gains)
    return sums * tl.where(step > 0, step, 1) * gains


@triton.jit
def respond(state, work, run, is_heard, F: tl.constexpr):
    """Count the day's reports, and tune the step to them."""
    step = tl.load(at(state, F.step, run)).to(tl.float64)
    sent = at(work, F.sent, run)
    today = (tl.load(sent + INDEX) + tl.load(sent + PAIR)).to(tl.float64)
    wanted = number(state, F.wanted)
    heard = tl.load(at(state, F.heard, run)) * _FADE + today
    days = tl.load(at(state, F.days, run)).to(tl.float64) * _FADE + 1
    squares = tl.load(at(state, F.squares, run)) * _FADE + today * today
    size = tl.load(at(work, F.size_today, run)) * tl.where(step > 0, step, 1)
    size += tl.load(at(state, F.size, run)) * _FADE
    surplus = tl.load(at(state, F.surplus, run)) + (today - wanted)
    surplus = tl.maximum(surplus, -_REPAY_DAYS * wanted / 2)

    aim = tl.minimum(tl.maximum(wanted - surplus / _REPAY_DAYS, wanted / 2), wanted * 1.5)
    expected = aim * days
    bunch = tl.maximum(squares / tl.maximum(heard, 1) - heard / days, 1)
    noise = tl.sqrt(expected * bunch)
    is_off = tl.abs(heard - expected) > _PATIENCE * wanted + F.s + _DEVIATIONS * noise
    is_exact = (heard < expected) & (size > _FINEST * heard * step)
    tuned = tl.where(is_off & ~is_exact, step * (heard / expected), step)
    new = tl.where(step > 0, tuned, tl.where(heard > 0, size / (wanted * days), 0))
    new = tl.minimum(new, number(state, F.largest)).to(F.real)
    stays = new == step

    tl.debug_barrier()
    tl.store(at(state, F.step, run), new, is_heard)
    tl.store(at(state, F.heard, run), tl.where(stays, heard, 0), is_heard)
    tl.store(at(state, F.days, run), tl.where(stays, days, 0), is_heard)
    tl.store(at(state, F.squares, run), tl.where(stays, squares, 0), is_heard)
    tl.store(at(state, F.size, run), tl.where(stays, size, 0), is_heard)
    tl.store(at(state, F.surplus, run), surplus, is_heard)
    tl.store(sent + UPDATE, tl.where(stays, 0, F.s))
    tl.store(at(work, F.size_today, run), 0)
    if step == 0:
        for first in range(0, F.s, F.width):
            servers = first + tl.arange(0, F.width)
            tl.store(at(work, F.distances, run) + servers, 0, servers < F.s)
