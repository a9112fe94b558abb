"""Synthetic costs, made in chunks of days so that a long stream takes little memory.

Each function takes `(days, n, s)`, a `seed`, and these two:

- `aggregation`: what the costs are meant for. It keeps each expert's true cost within [0, 1].
- `sparse`: one random server holds each expert's whole cost for the day.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..primitives.exponents import Aggregation, exponent
from ..support.arguments import flag, integer

_CHUNK_CELLS = 1 << 22

# From a generator, day numbers and a width, float32 draws in [0, 1]: `[days, n, width]`.
Draw = Callable[[np.random.Generator, np.ndarray, int], np.ndarray]


@dataclass(frozen=True)
class Stream:
    """Costs that `simulate` can play. Each pass over it gives the same `[chunk, n, s]` tensors.

    Examples:
        >>> torchdewa.streams.gaussian(days=100, n=10, s=4).tensor().shape
        torch.Size([100, 10, 4])
    """

    days: int
    n: int
    s: int
    seed: int
    make: Callable[[np.random.Generator, np.ndarray], np.ndarray]

    def __post_init__(self) -> None:
        for name in ("days", "n", "s"):
            integer(name, getattr(self, name))
        integer("seed", self.seed, 0)

    def __iter__(self) -> Iterator[Tensor]:
        generator = np.random.default_rng([self.seed, 0])
        span = max(1, _CHUNK_CELLS // (self.n * self.s))
        for start in range(0, self.days, span):
            yield torch.from_numpy(
                self.make(generator, np.arange(start, min(start + span, self.days)))
            )

    def tensor(self) -> Tensor:
        """All the days at once: `[days, n, s]`."""
        return torch.cat(list(self))


def lay_out(
    days: int, n: int, s: int, draw: Draw, aggregation: Aggregation, sparse: bool, seed: int
) -> Stream:
    """The stream that spreads draws over the servers."""
    p = exponent(aggregation)
    sparse = flag("sparse", sparse)
    if sparse and p < 0:
        raise ValueError("`sparse` costs have a minimum of 0: use dense ones for 'min'.")

    def make(generator: np.random.Generator, numbers: np.ndarray) -> np.ndarray:
        shape = (len(numbers), n, s)
        if not sparse and math.isfinite(p):
            return draw(generator, numbers, s) * np.float32(s ** (-1 / p))
        # A draw on each server would make nearly every maximum 1. So one server holds the draw,
        # and the others hold less (or, for the minimum, more).
        held = draw(generator, numbers, 1)
        if sparse:
            costs = np.zeros(shape, np.float32)
        else:
            costs = generator.random(shape, np.float32)
            costs = costs * held if p > 0 else held + costs * (1 - held)
        np.put_along_axis(costs, generator.integers(s, size=held.shape), held, axis=2)
        return costs

    return Stream(days, n, s, seed, make)


def _means(n: int, means: Sequence[float] | Tensor | None, best: float, rest: float) -> np.ndarray:
    if means is None:
        means = [best] + [rest] * (integer("n", n) - 1)
    column = np.asarray(means, np.float32)
    if column.shape != (n,) or not np.isfinite(column).all():
        raise ValueError(f"`means` must hold {n} finite numbers, one for each expert.")
    return column[:, None]


def gaussian(
    days: int,
    n: int,
    s: int,
    *,
    means: Sequence[float] | Tensor | None = None,
    aggregation: Aggregation = "sum",
    sparse: bool = False,
    seed: int = 0,
) -> Stream:
    """`N(mean, 1)` clipped to [0, 1]. As in the paper, expert 0 has mean 0.2 and the rest 0.6."""
    centres = _means(n, means, 0.2, 0.6)

    def draw(generator: np.random.Generator, numbers: np.ndarray, width: int) -> np.ndarray:
        draws = generator.standard_normal((len(numbers), n, width), np.float32)
        draws += centres
        return draws.clip(0, 1, out=draws)

    return lay_out(days, n, s, draw, aggregation, sparse, seed)


def bernoulli(
    days: int,
    n: int,
    s: int,
    *,
    means: Sequence[float] | Tensor | None = None,
    aggregation: Aggregation = "sum",
    sparse: bool = False,
    seed: int = 0,
) -> Stream:
    """Costs of 0 or 1. As in the paper, expert 0 has mean 0.25 and the rest 0.5."""
    chances = _means(n, means, 0.25, 0.5)

    def draw(generator: np.random.Generator, numbers: np.ndarray, width: int) -> np.ndarray:
        return (generator.random((len(numbers), n, width), np.float32) < chances).astype(np.float32)

    return lay_out(days, n, s, draw, aggregation, sparse, seed)


def switching(
    days: int,
    n: int,
    s: int,
    *,
    period: int = 2000,
    aggregation: Aggregation = "sum",
    sparse: bool = False,
    seed: int = 0,
) -> Stream:
    """Costs of 0 or 1, with mean 0.2 for expert `day // period % n` and 0.6 for the rest."""
    period = integer("period", period)

    def draw(generator: np.random.Generator, numbers: np.ndarray, width: int) -> np.ndarray:
        chances = np.where((numbers // period % n)[:, None] == np.arange(n), 0.2, 0.6)
        return (generator.random((len(numbers), n, width)) < chances[..., None]).astype(np.float32)

    return lay_out(days, n, s, draw, aggregation, sparse, seed)


def bursts(
    days: int,
    n: int,
    s: int,
    *,
    period: int = 100,
    aggregation: Aggregation = "sum",
    sparse: bool = False,
    seed: int = 0,
) -> Stream:
    """Each expert's cost is 0 or 1 at random, for `period` days at a time."""
    period = integer("period", period)

    def draw(generator: np.random.Generator, numbers: np.ndarray, width: int) -> np.ndarray:
        # Seeded by the period, since one may span two chunks.
        periods, which = np.unique(numbers // period, return_inverse=True)
        levels = np.stack(
            [np.random.default_rng([seed, 1, k]).integers(2, size=n) for k in periods]
        )
        return levels.astype(np.float32)[which, :, None].repeat(width, 2)

    return lay_out(days, n, s, draw, aggregation, sparse, seed)
