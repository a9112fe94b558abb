"""The model that a Selector serves, beside three plain rules that score as many pairs."""

import argparse
import itertools
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import sources
import torch
from common import show

import torchdewa as td

BUDGETS = (0.025, 0.1, 0.25)
FLOOR = 1e-4  # Added to both sides of a ratio.


class Case(NamedTuple):
    costs: np.ndarray  # [rounds, n, s]
    half_life: float
    noise: float = 0.0
    weights: np.ndarray | None = None

    @property
    def shares(self) -> np.ndarray:
        s = self.costs.shape[2]
        return np.full(s, 1 / s) if self.weights is None else self.weights


def by_selector(case: Case, seen: np.ndarray, budget: float, seed: int) -> Iterator[int]:
    options = {"weights": case.shares, "half_life": case.half_life, "seed": seed}
    selector = td.Selector(*map(range, seen.shape[1:]), None, budget, **options)
    for day in seen:
        question = selector.ask()
        yield selector.tell({j: {i: day.item(i, j) for i in own} for j, own in question.items()})


def by_period(case: Case, seen: np.ndarray, budget: float, seed: int) -> Iterator[int]:
    """The winner of the last full evaluation. The seed sets the phase."""
    period = round(1 / budget)
    for day, costs in enumerate(seen):
        if day == 0 or day % period == seed % period:
            winner = (costs @ case.shares).argmin()
        yield winner


def by_rotation(
    case: Case, seen: np.ndarray, budget: float, seed: int, faded: bool = False
) -> Iterator[int]:
    """Every model on the next few shards of a cycle. Each pair keeps its last or faded score."""
    s = seen.shape[2]
    cycle = itertools.cycle(np.random.default_rng(seed).permutation(s))
    purse = 0.0
    table = seen[0].copy()
    counts = np.ones(s)
    visited = np.zeros(s)
    for day, costs in enumerate(seen):
        purse += budget * s * (day > 0)
        while purse > 1e-9:
            j = next(cycle)
            purse = purse - 1
            counts[j] = 1 + faded * counts[j] * 0.5 ** ((day - visited[j]) / case.half_life)
            table[:, j] += (costs[:, j] - table[:, j]) / counts[j]
            visited[j] = day
        yield (table @ case.shares).argmin()


def by_faded_rotation(case: Case, seen: np.ndarray, budget: float, seed: int) -> Iterator[int]:
    return by_rotation(case, seen, budget, seed, faded=True)


def excess(case: Case, budget: float, seeds: int) -> list[float]:
    """For each rule, the served model's true cost in the next round beyond that round's best."""
    true = case.costs[1:] @ case.shares
    found = []
    true -= true.min(1, keepdims=True)
    for seed in range(seeds):
        noise = np.random.default_rng([seed, 1]).normal(0, case.noise, case.costs.shape)
        rules = by_period, by_rotation, by_faded_rotation, by_selector
        served = [list(rule(case, (case.costs + noise)[:-1], budget, seed)) for rule in rules]
        found.append(true[range(len(true)), served].mean(1))
    return np.mean(found, 0).tolist()


def cases(given: argparse.Namespace) -> dict[str, Case]:
    tables = sources.real(given.data, "atari", "pythia", "flusight-block", "bakeoff")
    real = {k: np.nan_to_num(d.costs.numpy()) * d.costs.shape[2] for k, d in tables.items()}
    real["flusight-block"] *= tables["flusight-block"].present.numpy()[:, None]
    steady = np.tile(np.linspace(0.2, 0.42, 12)[:, None], (300, 1, 4))
    errors, shares = sources.training_errors(0)
    return {
        "Atari": Case(real["atari"], 20),
        "Atari, noise 0.03": Case(real["atari"], 20, 0.03),
        "Atari, noise 0.1": Case(real["atari"], 20, 0.1),
        "Atari, noise 0.3": Case(real["atari"], 20, 0.3),
        "Pythia": Case(real["pythia"], 3),
        "FluSight": Case(real["flusight-block"], 10),
        "bake-off": Case(real["bakeoff"], 10),
        "HPO-B": Case(real["HPO-B"], 30),
        "12 steady means, noise 0.1": Case(steady, 40, 0.1),
        "the training example": Case(errors.numpy(), 40, 0, shares.numpy()),
    }


def report(found: dict[str, Case], budgets: tuple[float, ...], seeds: int) -> None:
    jobs = [(case, budget, seeds) for case in found.values() for budget in budgets]
    with ProcessPoolExecutor() as pool:
        results = np.array(list(pool.map(excess, *zip(*jobs, strict=True))))
    results = results.reshape(len(found), len(budgets), -1)
    ratios = (results[..., -1] + FLOOR) / (results[..., :-1].min(-1) + FLOOR)
    rows = [
        [
            f"{name} ({case.half_life})",
            *(" / ".join(f"{1000 * x:.1f}" for x in rule) for rule in own.T),
            " / ".join(f"{x:.2f}" for x in ratio),
        ]
        for (name, case), own, ratio in zip(found.items(), results, ratios, strict=True)
    ]
    title = (
        f"Excess cost × 1,000 at {' / '.join(f'{b:.1%}' for b in budgets)} of the pairs, over "
        f"{seeds} seeds. The ratio's geometric mean is {np.exp(np.log(ratios).mean()):.2f}"
    )
    header = ["costs (half-life)", "periodic", "rotation, last", "rotation, faded", "Selector"]
    show(title, [*header, "ratio to the best rule"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sources.add_arguments(parser)
    parser.add_argument("--seeds", type=int, default=40)
    given = parser.parse_args()
    torch.set_num_threads(1)
    report(cases(given), BUDGETS, given.seeds)


if __name__ == "__main__":
    main()
