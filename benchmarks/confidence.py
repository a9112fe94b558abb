"""How often a Selector says `decided` of equal models, if it is asked after every round."""

import argparse
import functools
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from common import show

import torchdewa as td


class Case(NamedTuple):
    """`score(generator, model, shard)` has the same weighted mean for each model."""

    score: Callable[[np.random.Generator, int, int], float]
    s: int = 4
    n: int = 2
    weights: Any = None


def coin(rate: float) -> Callable[..., float]:
    return lambda g, i, j: g.random() < rate


CASES = {
    "Gaussian noise": Case(lambda g, i, j: j + g.normal()),
    "Gaussian noise, 8 models": Case(lambda g, i, j: j + g.normal(), n=8),
    "Gaussian noise, one shard": Case(lambda g, i, j: g.normal(), 1),
    "0 or 1, at 1%": Case(coin(0.01), 50),
    "0 or 1, at 2%": Case(coin(0.02), 50),
    "0 or 1, at 10%": Case(coin(0.1), 10),
    "0 or 1, at 50%": Case(coin(0.5)),
    "log-normal": Case(lambda g, i, j: g.lognormal(0, 2)),
    "exponential against constant": Case(lambda g, i, j: g.exponential() if i else 1.0),
    "log-normal against constant": Case(lambda g, i, j: g.lognormal(-0.5, 1) if i else 1.0),
    "unequal weights, opposed shards": Case(
        lambda g, i, j: g.normal(i * (1 if j else -0.25), 0.3), weights=[20, 3, 1, 1]
    ),
    "5% NaN": Case(lambda g, i, j: np.nan if g.random() < 0.05 else g.normal()),
    "0 or 1 at 2%, against constant": Case(lambda g, i, j: g.random() < 0.02 if i else 0.02),
    "0.1, and 5.1 at 2%, against constant": Case(
        lambda g, i, j: 0.1 + 5 * (g.random() < 0.02) if i else 0.2
    ),
}


def ever_decided(
    name: str, half_life: float | None, seed: int, rounds: int = 200, confidence: float = 0.95
) -> bool:
    score, s, n, weights = CASES[name]
    generator = np.random.default_rng(seed)
    options = {"weights": weights, "half_life": half_life, "seed": seed, "confidence": confidence}
    selector = td.Selector(range(n), range(s), lambda i, j: score(generator, i, j), 0.5, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        selector.run(rounds, progress=False)
    return selector.decided


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs = parser.parse_args().runs
    settings = [(None, 0.95), (10, 0.95), (None, 0.5)]
    rows = []
    with ProcessPoolExecutor() as pool:
        for name in CASES:
            trials = [
                functools.partial(ever_decided, name, half_life, confidence=confidence)
                for half_life, confidence in settings
            ]
            rows.append([name, *(sum(pool.map(one, range(runs), chunksize=10)) for one in trials)])
    title = f"Runs of {runs} that were ever decided, in 200 rounds on half of the pairs"
    show(
        title, ["scores of equal models", "no half-life", "half-life 10", "`confidence=0.5`"], rows
    )


if __name__ == "__main__":
    main()
