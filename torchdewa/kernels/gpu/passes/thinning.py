"""DEWA-S. `protocols.Thinning` is the definition."""

import triton
import triton.language as tl

from ..common import (
    COIN,
    COIN_SIDES,
    INDEX,
    PAIR,
    SAMPLE,
    coin,
    count,
    distinct,
    key_of,
    offsets_of,
)
from ..form import number
from .tiles import add_rows, are_awake, chunk_at, note_suspects, oddness, read


@triton.jit
def report(costs, present, state, work, day, run, lane, slots, first, F: tl.constexpr):
    rate = number(state, F.rate).to(F.cost)
    coins = key_of(state, COIN, run, lane, day, F)
    inside = (slots < F.slots)[:, None]
    if F.samples:
        sample = key_of(state, SAMPLE, run, lane, day, F)
        offsets = offsets_of(sample, slots, F)[:, None]
    else:
        experts = slots[:, None]
        awake = are_awake(state, experts, inside, F)
    sums = tl.zeros((F.rows, F.columns), F.real)
    # A cell sends 0, 1 or 2 numbers. The sums of that and of its square count both kinds of report,
    # in fewer instructions than two comparisons would.
    numbers = tl.zeros(sums.shape, F.cost)
    squares = numbers
    odd = oddness(numbers, F)
    for chunk in tl.static_range(F.chunks):
        servers, here = chunk_at(present, first, chunk, F)
        if F.samples:
            experts = distinct(sample, offsets, servers, F)
            awake = are_awake(state, experts, inside, F)
        cells = read(costs, experts, servers, awake & here, F)
        units = cells * rate
        whole = tl.floor(units)
        rounds_up = coin(coins, experts * F.s + servers) < ((units - whole) * COIN_SIDES).to(
            tl.int32
        )
        beta = tl.where(rounds_up, whole + 1, whole)
        sent = tl.minimum(tl.abs(beta), 2)
        numbers += sent
        squares = tl.fma(sent, sent, squares)
        if F.samples:
            add_rows(work, run * F.lanes + lane, experts, beta, inside, F)
        else:
            sums += beta.to(F.real)
        if F.checks:
            odd = tl.maximum(odd, oddness(cells, F))
    if not F.samples:
        add_rows(work, run * F.lanes + lane, slots, tl.sum(sums, 1), slots < F.slots, F)
    count(work, run, INDEX, tl.sum(2 * numbers - squares), F)
    count(work, run, PAIR, tl.sum(squares - numbers) * 0.5, F)
    if F.checks:
        note_suspects(odd, state, work, day, F)
