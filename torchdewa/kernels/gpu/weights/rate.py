"""The adaptive rate: the rise of the gap, its blocks of days, and the review of spikes."""

import triton
import triton.language as tl

from ....rules import blocks, spikes
from ..form import at, constant, number
from .meetings import BLOCK_RISE, CHATTER, LEAST_GAIN, MOST_GAIN, smallest, total

_USUAL, _OLDER, _NEWER = map(constant, (spikes.USUAL, spikes.OLDER, spikes.NEWER))
_TURN, _STRIDE, _PARTS = map(constant, (blocks.TURN, blocks.STRIDE, blocks.PARTS))
_URGENT, _MARGIN = map(constant, (blocks.URGENT, blocks.MARGIN))


@triton.jit
def ceiling(state, F: tl.constexpr):
    return (number(state, F.largest) / 4).to(F.real)


@triton.jit
def adaptive_rate(gap, state, F: tl.constexpr):
    return tl.minimum(number(state, F.log_n) / gap, number(state, F.largest)).to(F.real)


@triton.jit
def mass_of(lag, eta, prior):
    """`prior` is 0 for a sleeper, whose lag may be anything."""
    return tl.where(prior > 0, tl.exp(lag * -eta) * prior, 0)


@triton.jit
def rise_of(mass, losses, mixed, gap, prior, state, MEETING: tl.constexpr, F: tl.constexpr):
    """`hedge._mixability_gap`."""
    before = total(mass, state, MEETING, F).to(tl.float64)
    expected = total(tl.where(prior > 0, mass * losses, 0), state, MEETING + 1, F) / before
    after = total(mass_of(mixed, adaptive_rate(gap, state, F), prior), state, MEETING + 2, F)
    rise = expected + gap * tl.log(after / before) / number(state, F.log_n)
    return tl.minimum(tl.maximum(rise, 0), ceiling(state, F)).to(F.real)


@triton.jit
def add_to_block(
    today, chatter, before, after, has_news, gap, prior, state, day, vector, F: tl.constexpr
):
    """`Hedge._adapt_in_blocks`, for the lags `before` the block and `after` this day.

    Returns whether it ends, its two sums, and then the rise and the range of its losses, or zeros.
    """
    decay = number(state, F.decay).to(F.real)
    most = ceiling(state, F)
    whole = tl.load(at(state, F.lost, vector) + F.n)
    net = tl.load(at(state, F.lost, vector) + F.n + 1)
    is_over = (whole < 0) | (
        day * _STRIDE % _TURN * tl.minimum(day // _PARTS, F.longest_block) < _TURN
    )
    whole = tl.minimum(tl.abs(whole) * decay + today, most)
    if F.adapts:
        net = tl.maximum(net - _MARGIN * total(chatter, state, CHATTER, F), -most)
    net = tl.minimum(net * decay + today, most)
    if F.adapts:
        is_over |= net > _URGENT * gap
    ends = is_over & has_news
    rise = today * 0
    spread = today * 0
    if ends | (F.tiles > 1):  # Tiles have to meet before they know whether it ends.
        gained = after - before
        mass = mass_of(before, adaptive_rate(gap, state, F), prior)
        rise = rise_of(mass, gained, after, gap, prior, state, BLOCK_RISE, F)
        rise = tl.where(ends, tl.maximum(tl.minimum(rise, whole), net), 0)
        least = smallest(gained, prior > 0, state, LEAST_GAIN, F)
        spread = tl.where(ends, -smallest(-gained, prior > 0, state, MOST_GAIN, F) - least, 0)
    whole = tl.where(ends, 0, tl.where(is_over, -whole, whole))
    return ends, whole, tl.where(ends, 0, net), rise, spread


@triton.jit
def review(spread, rise, state, day, vector, F: tl.constexpr):
    """`spikes.note` and `spikes.review`, which leave the new peaks in the state.

    Returns the usual range, whether a spike is forgiven now, and whether one will be.
    """
    peaks = at(state, F.peaks, vector)
    places = tl.arange(0, 16)
    decay = number(state, F.decay).to(F.real)
    old = tl.load(peaks + places, places <= _NEWER, 0) * decay
    wider = tl.load(peaks + places - 1, (places > 0) & (places <= _NEWER), 0) * decay
    widest = tl.maximum(old, tl.where(places > 0, tl.minimum(wider, spread), spread))
    usual = tl.maximum(
        tl.load(peaks + _USUAL) * decay, tl.minimum(tl.load(peaks + _USUAL - 1) * decay, spread)
    )
    older = tl.load(peaks + _OLDER) * decay
    newer = tl.maximum(tl.load(peaks + _NEWER) * decay, rise)
    spike = number(state, F.spike).to(F.real) * usual
    due = (day + 1) % F.review_days == 0
    forgiven = due & (usual > 0) & (older > spike)
    older = tl.where(due, tl.where(forgiven, 0, tl.maximum(older, newer)), older)
    newer = tl.where(due, 0, newer)
    if F.writes_rest:
        tl.debug_barrier()
        new = tl.where(places < _OLDER, widest, tl.where(places == _OLDER, older, newer))
        tl.store(peaks + places, new, places <= _NEWER)
    return usual, forgiven, tl.maximum(older, newer) > spike
