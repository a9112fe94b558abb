"""`Hedge.update`, the charge of the sleepers, and the draw of the next pick."""

import triton
import triton.language as tl

from ..common import bits, uniform
from ..form import at, number
from .meetings import (
    AWAKE_LEAD,
    CHARGE,
    CHARGED_MASS,
    DAY_RISE,
    LEAD,
    LEAST_LOSS,
    MIXED_LEAD,
    MOST_LOSS,
    OLD_LEAD,
    OPENING_LEAD,
    draw,
    smallest,
    total,
)
from .rate import adaptive_rate, add_to_block, ceiling, mass_of, review, rise_of


@triton.jit
def _kahan_add(whole, term, lost):
    term = term + lost
    new = whole + term
    return new, term - (new - whole)


@triton.jit
def _rate(gap, state, F: tl.constexpr):
    if F.adapts:
        eta = adaptive_rate(gap, state, F)
    else:
        eta = tl.minimum(number(state, F.eta), number(state, F.largest)).to(F.real)
    return eta


@triton.jit
def _sums(lag, excess, carried, state, F: tl.constexpr):
    if F.compensates:
        sums = lag + (excess + carried)
    else:
        sums = lag * number(state, F.decay).to(F.real) + excess
    return tl.minimum(sums, ceiling(state, F))


@triton.jit
def update(losses, chatter, state, day, vector, experts, awake, F: tl.constexpr):
    """Returns how far each expert is now behind the best one awake, and `Hedge._temperature`."""
    inside = experts < F.n
    decay = number(state, F.decay).to(F.real)
    most = ceiling(state, F)
    sleeps = number(state, F.sleeps) > 0
    lost = at(state, F.lost, vector)
    lag = tl.load(at(state, F.lag, vector) + experts, inside, 0)
    mass = tl.load(at(state, F.mass, vector) + experts, inside, 0)
    floor = tl.load(at(state, F.floor, vector))
    gap = tl.load(at(state, F.gap, vector))
    carried = lag  # What float32 has rounded off the lags, or the lags when the block began.
    if F.compensates or F.longest_block > 0:
        carried = tl.load(lost + experts, inside, 0)
    prior = awake.to(F.real)
    if F.has_prior:
        prior *= tl.load(at(state, F.prior, vector) + experts, inside, 0)

    # The totals. A sleeper is charged the learner's own loss.
    least = smallest(losses, awake, state, LEAST_LOSS, F)
    spread = -smallest(-losses, awake, state, MOST_LOSS, F) - least
    excess = tl.where(awake, losses - least, 0)
    charged = mass
    if F.longest_block > 0:
        opening_lead = smallest(carried, awake, state, OPENING_LEAD, F)
        charged = mass_of(carried - opening_lead, _rate(gap, state, F), prior)
    sums = _sums(lag, excess, carried, state, F)
    awake_lead = smallest(sums, awake, state, AWAKE_LEAD, F)
    behind = sums - awake_lead
    lead = awake_lead
    old_lead = lead * 0
    if sleeps:
        charge = total(charged * excess, state, CHARGE, F) / total(charged, state, CHARGED_MASS, F)
        excess = tl.where(awake, excess, (least + tl.minimum(charge, spread)) - least)
        sums = _sums(lag, excess, carried, state, F)
        lead = smallest(sums, inside, state, LEAD, F)
        old_lead = smallest(lag, awake, state, OLD_LEAD, F)
    new_lag = sums - lead
    if F.compensates:
        carried = (excess + carried - lead) - (new_lag - lag)
        floor, first_sum = _kahan_add(floor, least + lead, tl.load(lost + F.n))
        second_sum = tl.load(lost + F.n + 1)
    else:
        floor = least + lead + floor * decay

    # The rate. At a fixed one, blocks are kept only for the charge of the sleepers.
    if F.adapts or F.longest_block > 0:
        mixed_lead = smallest(lag + excess, awake, state, MIXED_LEAD, F)
        own = excess - (mixed_lead - old_lead)
        rise = rise_of(mass, own, lag + excess - mixed_lead, gap, prior, state, DAY_RISE, F)
    if F.longest_block > 0:
        before = carried * decay - opening_lead * decay
        ends, first_sum, second_sum, rise, spread = add_to_block(
            rise, chatter, before, behind, spread > 0, gap * decay, prior, state, day, vector, F
        )
        carried = tl.where(ends, new_lag, carried * decay)
    if F.adapts:
        usual, forgiven, will_be = review(spread, rise, state, day, vector, F)
        old_part = tl.where(forgiven, 0, gap)
        rise = tl.where(forgiven, usual, rise)
        gap = tl.minimum(rise + old_part * decay, most)
        temperature = (tl.where(will_be, usual, gap) / number(state, F.log_n)).to(F.real)
    else:
        temperature = (1 / number(state, F.eta)).to(F.real)
    mass = mass_of(behind, _rate(gap, state, F), prior)
    if F.adapts and F.compensates:
        old_part = tl.minimum(old_part, most - rise)
        gap, second_sum = _kahan_add(old_part, rise, tl.where(forgiven, 0, second_sum))

    stream = at(state, F.streams, F.purpose * F.runs + vector // F.vectors) + vector % F.vectors
    pick = draw(mass, uniform(bits(tl.load(stream), day + 1), F), state, vector, F)
    tl.debug_barrier()  # Some threads may not have loaded the old values yet.
    if F.writes_tile:
        tl.store(at(state, F.lag, vector) + experts, new_lag, inside)
        tl.store(at(state, F.mass, vector) + experts, mass, inside)
    if F.writes_rest:
        tl.store(at(state, F.floor, vector), floor)
        tl.store(at(state, F.gap, vector), gap)
        tl.store(at(state, F.pick, vector), pick)
    if F.compensates or F.longest_block > 0:
        if sleeps | (F.adapts or F.compensates):
            if F.writes_tile:
                tl.store(lost + experts, carried, inside)
            if F.writes_rest:
                tl.store(lost + F.n, first_sum)
                tl.store(lost + F.n + 1, second_sum)
    return behind, temperature
