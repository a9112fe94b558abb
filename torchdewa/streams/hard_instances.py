"""The streams behind the paper's lower bounds."""

import numpy as np

from ..support.arguments import choice, flag, integer, positive
from .synthetic import Stream, bernoulli


def diffdist(days: int, n: int, s: int, *, epsilon: float, case: str, seed: int = 0) -> Stream:
    """ε-DIFFDIST: fair coins, but in case "B" one random expert's has mean `1/2 - epsilon`.

    One random server holds all of a day's costs, so the sum, maximum and every norm agree.
    """
    if positive("epsilon", epsilon) > 0.5:
        raise ValueError(f"`epsilon` must be at most 1/2, but got {epsilon}.")
    means = [0.5] * integer("n", n)
    if choice("case", case, "A", "B") == "B":
        means[np.random.default_rng([seed, 1]).integers(n)] -= epsilon
    coins = bernoulli(days, n, 1, means=means)

    def make(generator: np.random.Generator, numbers: np.ndarray) -> np.ndarray:
        holder = generator.integers(s, size=(len(numbers), 1, 1))
        return np.where(holder == np.arange(s), coins.make(generator, numbers), np.float32(0))

    return Stream(days, n, s, seed, make)


def disjointness(days: int, n: int, s: int, *, intersecting: bool, seed: int = 0) -> Stream:
    """Set disjointness, for the maximum: the same costs every day.

    A server's set is the experts that cost it 0. Each expert is missing from one random server's
    set, so its maximum is 1; but if `intersecting`, one random expert is in them all.
    """
    generator = np.random.default_rng([integer("seed", seed, 0), 1])
    day = np.zeros((integer("n", n), integer("s", s)), np.float32)
    day[np.arange(n), generator.integers(s, size=n)] = 1
    if flag("intersecting", intersecting):
        day[generator.integers(n)] = 0
    return Stream(days, n, s, seed, lambda _, numbers: np.tile(day, (len(numbers), 1, 1)))
