"""The record walk of DEWA-M and DEWA-L, without a sort. A tile is one chunk of whole rows.

The last record is the largest value, and the one before it is the largest with an earlier timer. So
about ln(s) reductions find them all.
"""

import triton
import triton.language as tl

from ..common import (
    FACTOR,
    INFINITY,
    LAST,
    PAIR,
    SAMPLE,
    TIMER,
    below,
    bits,
    count,
    distinct,
    key_of,
    offsets_of,
    uniform,
)
from ..form import at, number
from .exact import picks_of
from .tiles import are_awake, chunk_at, read


@triton.jit
def _experts(state, work, day, run, lane, slots, F: tl.constexpr):
    """The draws of one estimate share their sample."""
    key = key_of(state, SAMPLE, run, lane - lane % F.merged, day, F)
    if F.queries:
        experts = picks_of(work, run, slots, F)
    elif F.replacement:
        experts = below(bits(key, slots), F.pool, F.pool_spare)
    elif F.samples:
        experts = distinct(key, offsets_of(key, slots, F), 0, F)
    else:
        experts = slots
    return experts


@triton.jit
def _records(values, timers, F: tl.constexpr):
    """How many of each row's values beat all that have an earlier timer. -inf is no record."""
    reports = tl.zeros((F.rows,), tl.int32)
    best = tl.max(values, 1)
    while tl.max(best) > -INFINITY:
        reports += (best > -INFINITY).to(tl.int32)
        timer = tl.min(tl.where(values == best[:, None], timers, LAST), 1)
        values = tl.where(timers < timer[:, None], values, -INFINITY)
        best = tl.max(values, 1)
    return reports


@triton.jit
def report(costs, present, state, work, day, run, lane, slots, F: tl.constexpr):
    experts = _experts(state, work, day, run, lane, slots, F)
    wanted = are_awake(state, experts, slots < F.slots, F)
    servers, here = chunk_at(present, 0, 0, F)
    asked = wanted[:, None] & here
    values = read(costs, experts[:, None], servers, asked, F)
    walk = lane * 0  # The copies share one walk, but for a norm each lane has its own.
    if F.is_norm:
        walk = lane
        drawn = uniform(bits(key_of(state, FACTOR, run, lane, day, F), servers), F)
        exponentials = -tl.log(1 - drawn.to(tl.float64))
        values = values * tl.exp(-tl.log(exponentials) / number(state, F.p)).to(F.real)

    # From here on a record is a rise. An unchecked NaN is left out, so the search always ends.
    if F.falls:
        values = tl.where(asked & (values == values), -values, -INFINITY)
        last = -tl.max(values, 1)
    else:
        least = number(state, F.threshold).to(values.dtype)
        values = tl.where(asked & (values > least), values, -INFINITY)
        last = tl.max(values, 1)
    if F.has_threshold:
        reports = tl.sum((values > -INFINITY).to(tl.int32), 1)
    else:
        reports = _records(values, bits(key_of(state, TIMER, run, walk, day, F), servers), F)

    last = tl.where(reports > 0, last, 0).to(tl.float64)
    if F.queries:
        tl.store(at(work, F.sums, run) + slots, last, wanted)
    else:
        tl.store(at(work, F.sums, run * F.lanes + lane) + experts, last, wanted)
    if F.replacement or F.copies > 1:
        # An expert that is in one walk twice counts once: it is stamped with the day.
        stamps = at(work, F.stamps, run * F.lanes + walk) + experts
        today = day + 1 + tl.zeros((F.rows,), tl.int64)
        is_fresh = tl.atomic_xchg(stamps, today, wanted, sem="relaxed") != today
        reports = tl.where(is_fresh, reports, 0)
    count(work, run, PAIR, tl.sum(reports), F)
