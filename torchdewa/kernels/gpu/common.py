"""What all the kernels share: the draws of `primitives.random`, the tally, and some arithmetic."""

import triton
import triton.language as tl

from ...primitives import accountant, random
from .form import at, constant

PICK, META, TALK, SAMPLE, COIN, TIMER, FACTOR = map(constant, random.PURPOSES)
# The places in a day's counts, `F.sent`. After the tally's comes that of the servers that spoke.
POLL, INDEX, VALUE, PAIR, UPDATE, SERVERS = map(constant, range(len(accountant.KINDS) + 1))
COIN_SIDES = constant(random.COIN_SIDES)
INFINITY = constant(float("inf"))
LAST = constant(2**63 - 1)
_GOLDEN, _MIX_A, _MIX_B = (constant(random.signed(c)) for c in (random.GOLDEN, *random.MIX_64))
_GOLDEN_32, _MIX_C, _MIX_D = map(constant, (random.GOLDEN_32, *random.MIX_32))


@triton.jit
def add_to(counters, amounts, mask):
    """A counter is read only after a barrier or a launch, so no order is needed here."""
    tl.atomic_add(counters, amounts, mask, sem="relaxed")


@triton.jit
def count(work, run, KIND: tl.constexpr, amount, F: tl.constexpr):
    add_to(at(work, F.sent, run) + KIND, amount.to(tl.int64), amount != 0)


@triton.jit
def clamp(values, limit):
    return tl.minimum(tl.maximum(values, -limit), limit)


@triton.jit
def divide(above, below):
    """Rounded as torch does. Triton's own division of float32 may be off in the last bit."""
    return (tl.cast(above, tl.float64) / below.to(tl.float64)).to(below.dtype)


@triton.jit
def _shift(x, by: tl.constexpr):
    return (x >> by) & ((1 << (64 - by)) - 1)


@triton.jit
def bits(key, index):
    x = key + (tl.cast(index, tl.int64) + 1) * _GOLDEN
    x = (x ^ _shift(x, 30)) * _MIX_A
    x = (x ^ _shift(x, 27)) * _MIX_B
    return x ^ _shift(x, 31)


@triton.jit
def key_of(state, PURPOSE: tl.constexpr, run, lane, day, F: tl.constexpr):
    return bits(tl.load(at(state, F.streams, PURPOSE * F.runs + run) + lane), day)


@triton.jit
def uniform(drawn, F: tl.constexpr):
    return (_shift(drawn, 12).to(F.real) + 0.5) * 2.0**-52


@triton.jit
def below(drawn, BOUND: tl.constexpr, SPARE: tl.constexpr):
    """`SPARE` is one more than the bits that the bound has."""
    return ((_shift(drawn, SPARE) * BOUND) >> (64 - SPARE)).to(tl.int32)


@triton.jit
def fraction(drawn):
    """A float32 in [0, 1), on a grid of 2**-24."""
    return below(drawn, 1 << 24, 26).to(tl.float32) * 2.0**-24


@triton.jit
def coin(key, cell):
    x = cell.to(tl.uint32) * _GOLDEN_32 + key.to(tl.uint32)
    x = (x ^ (x >> 16)) * _MIX_C + (key >> 32).to(tl.uint32)
    x = (x ^ (x >> 13)) * _MIX_D
    return ((x ^ (x >> 16)) & (COIN_SIDES - 1)).to(tl.int32)


@triton.jit
def offsets_of(key, slots, F: tl.constexpr):
    """How far each slot of `random.distinct` is from its drawer's start, among `F.pool` experts."""
    stride = below(bits(key, 0), F.pool, F.pool_spare)
    divisor = stride * 0 + F.pool
    rest = stride
    while rest > 0:
        divisor, rest = rest, divisor % rest
    return ((slots.to(F.product) * stride + slots // (F.pool // divisor)) % F.pool).to(tl.int32)


@triton.jit
def distinct(key, offsets, drawers, F: tl.constexpr):
    """`random.distinct`, from what `offsets_of` gave."""
    places = below(bits(key, drawers + 1), F.pool, F.pool_spare) + offsets
    return tl.where(places >= F.pool, places - F.pool, places)


@triton.jit
def talks(state, run, day, F: tl.constexpr):
    if F.every == 1:
        is_talking = True
    elif F.reads_daily:
        is_talking = (day + 1) % F.every == 0
    else:
        is_talking = below(key_of(state, TALK, run, 0, day, F), F.every, F.every_spare) == 0
    return is_talking


@triton.jit
def is_fine(work, day, F: tl.constexpr):
    """Whether `validate="later"` has found nothing wrong with this day."""
    if F.checks_later:
        fine = tl.load(at(work, F.bad, 0)) != day + 1
    else:
        fine = True
    return fine
