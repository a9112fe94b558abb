"""Find a tile, read its costs, and check them."""

import triton
import triton.language as tl

from ..common import INFINITY, SERVERS, add_to, count
from ..form import at, number


@triton.jit
def tile_at(tile, F: tl.constexpr):
    """The tile's slots, `[rows]`, and its first server."""
    slots = tile // F.across * F.rows + tl.arange(0, F.rows)
    return slots, tile % F.across * (F.chunks * F.columns)


@triton.jit
def chunk_at(present, first, CHUNK: tl.constexpr, F: tl.constexpr):
    """A chunk's servers, and the mask of those that are present: `[1, columns]` each."""
    servers = (first + CHUNK * F.columns + tl.arange(0, F.columns))[None, :]
    here = servers < F.s
    if F.masked:
        here = tl.load(present + servers, here, 0) != 0
    return servers, here


@triton.jit
def are_awake(state, experts, mask, F: tl.constexpr):
    return tl.load(at(state, F.awake, 0) + experts, mask, 0) != 0


@triton.jit
def read(costs, experts, servers, asked, F: tl.constexpr):
    """Cells in float32 or better, with 0 where they are not `asked`."""
    places = costs + (experts.to(F.index) * F.by_expert + servers.to(F.index) * F.by_server)
    return tl.load(places, asked, 0).to(F.cost)


@triton.jit
def count_servers(present, work, run, first, F: tl.constexpr):
    if F.masked:
        here = tl.zeros((1, F.columns), tl.int32)
        for chunk in tl.static_range(F.chunks):
            here += chunk_at(present, first, chunk, F)[1].to(tl.int32)
        found = tl.sum(here)
    else:
        found = tl.minimum(F.s - first, F.chunks * F.columns)
    count(work, run, SERVERS, found, F)


@triton.jit
def add_rows(work, row, experts, sums, wanted, F: tl.constexpr):
    """Add a tile's part of each expert's sum. Whole numbers add up to the same in any order."""
    add_to(at(work, F.sums, row) + experts, sums.to(tl.float64), wanted & (sums != 0))


@triton.jit
def _as_unsigned(values):
    return values.to(tl.uint64 if values.dtype == tl.float64 else tl.uint32, bitcast=True)


@triton.jit
def oddness(cells, F: tl.constexpr):
    """An integer that rises with a cost, and then on through infinity, NaN and the wrong sign."""
    return _as_unsigned(tl.abs(cells) if F.signed else cells + 0.0)  # That turns -0 into 0.


@triton.jit
def note_suspects(odd, state, work, day, F: tl.constexpr):
    """Lower `first_bad_day`, and mark the day, if any cell is as odd as the `limit`."""
    found = tl.max((odd >= _as_unsigned(number(state, F.limit).to(F.cost))).to(tl.int32)) > 0
    tl.atomic_min(at(state, F.first_bad_day, 0), day, found, sem="relaxed")
    tl.store(at(work, F.bad, 0), day + 1, found)


@triton.jit
def check(costs, present, state, work, day, tile, F: tl.constexpr):
    """The check as a pass of its own, for a protocol that samples, or that keeps what it reads."""
    experts, first = tile_at(tile, F)
    awake = are_awake(state, experts, experts < F.slots, F)[:, None]
    servers, here = chunk_at(present, first, 0, F)
    cells = read(costs, experts[:, None], servers, awake & here, F)
    note_suspects(oddness(cells, F), state, work, day, F)


@triton.jit
def levels(costs, state, run, servers, here, F: tl.constexpr):
    """Each server's lower median over the anchors that are awake: `[1, columns]`.

    There are at most 7, so the median is among the least 4, which are kept in order.
    """
    first = tl.full(servers.shape, INFINITY, F.cost)
    second = first
    third = first
    fourth = first
    anchors = 0
    for k in tl.static_range(F.anchor_count):
        if F.reads_daily:
            expert = tl.load(at(state, F.anchors, run) + k)
        else:
            expert = (tl.load(at(state, F.pick, run)) + k * F.spacing) % F.n
        awake = tl.load(at(state, F.awake, 0) + expert) != 0
        anchors += awake.to(tl.int32)
        cost = tl.where(awake, read(costs, expert, servers, here & awake, F), INFINITY)
        fourth = tl.minimum(fourth, tl.maximum(third, cost))
        third = tl.minimum(third, tl.maximum(second, cost))
        second = tl.minimum(second, tl.maximum(first, cost))
        first = tl.minimum(first, cost)
    return tl.where(
        anchors > 4, tl.where(anchors > 6, fourth, third), tl.where(anchors > 2, second, first)
    )
