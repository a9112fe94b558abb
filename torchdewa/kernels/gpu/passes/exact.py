"""EWA, and the exact costs of the picks of a -P form. A tile is one chunk."""

import triton
import triton.language as tl

from ..common import INFINITY, VALUE, count
from ..form import at, number
from .tiles import add_rows, are_awake, chunk_at, note_suspects, oddness, read


@triton.jit
def picks_of(work, run, copies, F: tl.constexpr):
    """The picks that these copies have played."""
    return tl.load(at(work, F.picks, run * F.slots) + copies, copies < F.slots, 0).to(tl.int32)


@triton.jit
def _aggregate(cells, here, state, F: tl.constexpr):
    """For any aggregation but the sum, the tile holds whole rows."""
    if F.is_sum:
        true = tl.sum(cells.to(F.real), 1)
    elif F.falls:
        true = tl.min(tl.where(here, cells, INFINITY), 1)
    else:
        true = tl.max(cells, 1)
        if F.is_norm:  # Shares of the largest cost cannot overflow.
            p = number(state, F.p)
            shares = cells / tl.where(true > 0, true, 1)[:, None]
            powers = tl.sum(tl.exp(p.to(F.cost) * tl.log(shares)), 1)
            true = true * tl.exp(tl.log(powers.to(tl.float64)) / p)
    return true


@triton.jit
def report(costs, present, state, work, day, run, slots, first, F: tl.constexpr):
    wanted = slots < F.slots
    if F.queries:
        experts = picks_of(work, run, slots, F)
        fresh = wanted  # A pick that an earlier copy has made too is reported once.
        for earlier in range(F.slots):
            theirs = tl.load(at(work, F.picks, run * F.slots + earlier))
            fresh &= (slots <= earlier) | (experts != theirs)
    else:
        experts = slots
        wanted = are_awake(state, experts, wanted, F)
        fresh = wanted
    servers, here = chunk_at(present, first, 0, F)
    cells = read(costs, experts[:, None], servers, wanted[:, None] & here, F)
    add_rows(work, run, slots, _aggregate(cells, here, state, F), wanted, F)
    count(work, run, VALUE, tl.sum(here.to(tl.int32)) * tl.sum(fresh.to(tl.int32)), F)
    if F.checks:
        note_suspects(oddness(cells, F), state, work, day, F)
