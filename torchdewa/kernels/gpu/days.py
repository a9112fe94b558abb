"""The three kernels that are launched. They put a day together from the passes and the weights.

All take the same arguments. Of a block of `days` days, a launch plays `count`, from the day
`first`. Each day has its own part of `work`, whose sums and counts are 0 before and after it.
"""

import triton
import triton.language as tl

from .common import POLL, SERVERS, add_to, clamp, is_fine, talks
from .form import at, constant, number
from .passes import centering, exact, thinning, tracking, walk
from .passes.tiles import are_awake, check, count_servers, tile_at
from .weights.hedge import update
from .weights.rate import ceiling

THINNING, CENTERING, TRACKING, WALK, EXACT = map(constant, range(5))

_kernel = triton.jit(
    do_not_specialize=["first", "count", "days"], do_not_specialize_on_alignment=["present"]
)


@triton.jit
def _on_day(costs, present, work, t, run, F: tl.constexpr):
    """These three pointers, for one run on one day of the block."""
    t = tl.cast(t, tl.int64)
    costs += t * F.by_day + tl.cast(run, tl.int64) * F.by_run
    return costs, present + t * F.s, work + t * F.work_size


@triton.jit
def _measure(costs, present, state, work, day, run, tile, F: tl.constexpr):
    slots, first = tile_at(tile, F)
    centering.measure(costs, present, state, work, day, run, slots, first, F)


@triton.jit
def _report(costs, present, state, work, day, run, lane, tile, F: tl.constexpr):
    slots, first = tile_at(tile, F)
    is_talking = talks(state, run, day, F)
    if not F.queries:
        if is_talking & (lane == 0) & (tile < F.across):
            count_servers(present, work, run, first, F)
    if F.protocol == TRACKING:
        tracking.report(costs, present, state, work, day, run, slots, first, F)
    elif is_talking:
        if F.protocol == THINNING:
            thinning.report(costs, present, state, work, day, run, lane, slots, first, F)
        elif F.protocol == CENTERING:
            centering.report(costs, present, state, work, day, run, slots, first, F)
        elif F.protocol == WALK:
            walk.report(costs, present, state, work, day, run, lane, slots, F)
        else:
            exact.report(costs, present, state, work, day, run, slots, first, F)


@triton.jit
def _merged(state, work, vector, experts, F: tl.constexpr):
    """A copy's estimates are the product of its lanes, or for a norm their geometric mean."""
    losses = tl.full((F.width,), 1, F.real)
    for lane in range(F.merged):
        sums = tl.load(at(work, F.sums, vector * F.merged + lane) + experts, experts < F.n, 0)
        estimates = sums.to(F.real) * number(state, F.gain).to(F.real)
        if F.is_norm and F.merged > 1:
            estimates = tl.exp(tl.log(estimates) / F.merged)
        for _ in tl.static_range(F.power):
            losses *= estimates
    return losses


@triton.jit
def _weigh(state, work, day, vector, F: tl.constexpr):
    """The coordinator's part, for this program's tile of one vector of weights."""
    run = vector // F.vectors
    experts = tl.program_id(1) * F.width + tl.arange(0, F.width)
    inside = experts < F.n
    awake = inside
    if not F.queries:
        awake = are_awake(state, experts, inside, F)
    is_heard = (tl.load(at(work, F.sent, run) + SERVERS) > 0) & is_fine(work, day, F)
    sums = at(work, F.sums, vector * F.merged) + experts
    chatter = 0
    if F.protocol == TRACKING:
        steps = tl.load(at(state, F.steps, run) + experts, inside, 0)
        losses = tl.load(sums, inside, 0).to(F.real) * tracking.unit_of(steps)
        if F.adapts:
            chatter = tracking.chatter(steps, state, work, run, experts, F)
    elif F.protocol == CENTERING:
        losses = tl.load(sums, inside, 0).to(F.real)
        losses = centering.estimates(losses, state, run, experts, F) * F.every
    else:
        losses = _merged(state, work, vector, experts, F) * F.every
    most = ceiling(state, F)
    losses = tl.where(is_heard, tl.where(losses == losses, clamp(losses, most), most), 0)

    if F.writes_rest:
        tl.store(at(work, F.played, vector), tl.load(at(state, F.pick, vector)))
    behind, temperature = update(losses, chatter, state, day, vector, experts, awake, F)
    if F.writes_tile:
        for lane in range(F.merged):
            tl.store(sums + lane * F.n, 0, inside)
    if F.protocol == TRACKING:
        tracking.respond(
            steps, behind, temperature, is_heard, state, work, day, run, experts, awake, F
        )
    if F.tunes and F.writes_rest:
        centering.respond(state, work, run, is_heard, F)


@triton.jit
def _finish(state, work, played, day, run, F: tl.constexpr):
    """Write out the pick that was played, and add up the day's messages."""
    kinds = tl.arange(0, 8)
    sent = at(work, F.sent, run)
    servers = tl.load(sent + SERVERS)
    counts = tl.where(kinds == POLL, servers * F.polls, tl.load(sent + kinds, kinds < SERVERS, 0))
    counts = tl.where((servers > 0) & is_fine(work, day, F), counts, 0)
    copy = 0
    if F.queries:
        copy = tl.load(at(work, F.played, run))
    tl.store(played, tl.load(at(work, F.picks, run * F.copies + copy)))
    tl.debug_barrier()
    tl.store(sent + kinds, 0, kinds <= SERVERS)
    tl.store(at(work, F.tallies, run) + kinds, counts, kinds < SERVERS)
    add_to(at(state, F.tally, run) + kinds, counts, kinds < SERVERS)


@_kernel
def survey(costs, present, state, work, played, first, count, days, F: tl.constexpr):
    """What has to be known of all the cells before any report. `F.all` has the tiles of a check."""
    t = first + tl.program_id(0) // F.programs
    program = tl.program_id(0) % F.programs
    day = tl.load(at(state, F.clock, 0)) + t
    if F.checks:
        if program < F.all.programs:
            today, here, scratch = _on_day(costs, present, work, t, program // F.all.cell_tiles, F)
            check(today, here, state, scratch, day, program % F.all.cell_tiles, F.all)
    if F.tunes:
        if program < F.runs * F.cell_tiles:
            run = program % F.runs
            today, here, scratch = _on_day(costs, present, work, t, run, F)
            _measure(today, here, state, scratch, day, run, program // F.runs, F)


@_kernel
def cells(costs, present, state, work, played, first, count, days, F: tl.constexpr):
    """A program for each day, tile, run and lane. Those that read the same costs are neighbours."""
    t = first + tl.program_id(0) // F.programs
    program = tl.program_id(0) % F.programs
    lane = program % F.pass_lanes
    run = program // F.pass_lanes % F.runs
    day = tl.load(at(state, F.clock, run)) + t
    today, here, scratch = _on_day(costs, present, work, t, run, F)
    _report(today, here, state, scratch, day, run, lane, program // (F.pass_lanes * F.runs), F)


@triton.jit
def _learn_a_day(costs, present, state, work, played, day, t, days, F: tl.constexpr):
    vector = tl.program_id(0)
    run = vector // F.vectors
    today, here, scratch = _on_day(costs, present, work, t, run, F)
    if F.fused:
        if F.tunes:
            for tile in range(F.cell_tiles):
                _measure(today, here, state, scratch, day, run, tile, F)
            tl.debug_barrier()
        for k in range(F.lanes * F.cell_tiles):
            _report(today, here, state, scratch, day, run, k % F.lanes, k // F.lanes, F)
        tl.debug_barrier()
    _weigh(state, scratch, day, vector, F)
    tl.debug_barrier()
    if F.finishes and F.writes_rest:
        _finish(state, scratch, played + t.to(tl.int64) * F.runs + run, day, run, F)
        tl.store(at(state, F.clock, run), day + 1, t == days - 1)


@_kernel
def learn(costs, present, state, work, played, first, count, days, F: tl.constexpr):
    """A program for each vector and tile of the weights. If `F.fused`, it reads the cells too."""
    first_day = tl.load(at(state, F.clock, tl.program_id(0) // F.vectors))
    t = first
    if F.one_day:  # A loop would keep its constants in registers, which are short.
        _learn_a_day(costs, present, state, work, played, first_day + t, t, days, F)
    else:
        while t < first + count:
            _learn_a_day(costs, present, state, work, played, first_day + t, t, days, F)
            t += 1
