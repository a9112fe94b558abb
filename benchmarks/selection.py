"""Choosing a model on a budget of evaluations, beside what a user would write."""

import argparse
import contextlib
import math
import statistics
import time
from collections.abc import Callable

import numpy as np
import sources
import torch
from common import machine, show
from sklearn.datasets import load_digits
from sources import Data
from torch import Tensor, nn

import torchdewa as td

RUNS = 200
# From a round, a model and a shard, the error on one batch.
Batch = Callable[[int, int, int], float]


def total_regret(learner: td.Learner, data: Data, seen: Tensor | None = None) -> float:
    """Expected over the picks, if the learner is shown `seen`."""
    picks = learner.run(data.costs if seen is None else seen, present=data.present)
    true = data.costs.sum(2)
    return float(true.gather(1, picks).sum(0).mean() - true.sum(0).min())


def periodic_regret(data: Data, period: int) -> float:
    """Everything is scored on the first day and once in each period, averaged over the phases."""
    days, n, s = data.costs.shape
    regrets = []
    for phase in range(period):
        gains = (torch.arange(days) % period == phase) * float(period)
        gains[0] = 1
        learner = td.EWA(n, s, runs=RUNS, seed=phase, half_life=data.half_life)
        regrets.append(total_regret(learner, data, data.costs * gains[:, None, None]))
    return statistics.mean(regrets)


def leader_regret(data: Data, period: int) -> float:
    """The same evaluations, for a user who just plays the leader."""
    true = data.costs.sum(2)
    regrets = []
    for phase in range(period):
        totals = true[0].clone()
        paid = float(true[0].mean())
        for day in range(1, len(true)):
            paid += float(true[day, totals.argmin()])
            totals *= 0.5 ** (1 / (data.half_life or math.inf))
            totals += true[day] * period * (day % period == phase)
        regrets.append(paid - float(true.sum(0).min()))
    return statistics.mean(regrets)


def regret(given: argparse.Namespace) -> None:
    errors, shares = sources.training_errors(0)
    found = sources.real(given.data, "flusight-block", "bakeoff")
    found["the sample"] = Data(td.load_sample(normalize=False).costs.double() / 6)
    found["the training example"] = Data(errors * shares, half_life=40)
    rows = []
    for name, data in found.items():
        _, n, s = data.costs.shape
        options = {"runs": RUNS, "seed": 0, "half_life": data.half_life}
        everything = total_regret(td.EWA(n, s, **options), data)
        scale = float(data.costs.mean()) * s
        for period in (10, 4):
            b_e = max(1, round(n / period))
            paper = total_regret(td.DEWA_S(n, s, b_e, scale, validate=False, **options), data)
            ours = total_regret(td.DEWA_F(n, s, n / period, **options), data)
            periodic = periodic_regret(data, period)
            leader = leader_regret(data, period)
            figures = everything, paper, periodic, leader, ours
            rows.append([name, f"{1 / period:.0%}", *(f"{figure:.2f}" for figure in figures)])
    header = ["costs", "cells", "everything", "DEWA-S", "periodic", "periodic leader", "DEWA-F"]
    show("Total regret", header, rows)


def fixed_models(seed: int, n: int, s: int) -> np.ndarray:
    """Whether each of n small trained networks is wrong on each row: `[n, s, rows]`."""
    torch.manual_seed(seed)
    pixels, digits = load_digits(return_X_y=True)
    x = torch.tensor(pixels, dtype=torch.float32) / 16
    y = torch.tensor(digits)
    train, held = torch.randperm(len(x)).split([len(x) - 1200, 1200])
    wrong = []
    for k in range(n):
        model = nn.Sequential(nn.Linear(64, 6 + 2 * k), nn.ReLU(), nn.Linear(6 + 2 * k, 10))
        optimizer = torch.optim.Adam(model.parameters(), (0.005, 0.01, 0.03)[k % 3])
        for _ in range(60):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[train]), y[train]).backward()
            optimizer.step()
        wrong.append((model(x[held]).argmax(1) != y[held]).view(s, -1).numpy())
    return np.stack(wrong)


def by_selector(batch: Batch, n: int, s: int, batches: int, seed: int) -> int:
    selector = td.Selector(range(n), range(s), lambda i, j: batch(selector.rounds, i, j), seed=seed)
    while selector.scored + 0.1 * n * s <= batches:
        selector.step()
    return selector.best


def by_everything(batch: Batch, n: int, s: int, batches: int, seed: int) -> int:
    days = range(batches // (n * s))
    return min(range(n), key=lambda i: sum(batch(t, i, j) for t in days for j in range(s)))


def by_halving(batch: Batch, n: int, s: int, batches: int, seed: int) -> int:
    alive = list(range(n))
    totals = np.zeros(n)
    stages = math.ceil(math.log2(n))
    day = 0
    for _ in range(stages):
        for day in range(day + 1, day + 1 + batches // (stages * len(alive) * s)):  # noqa: B020
            totals[alive] += [sum(batch(day, i, j) for j in range(s)) for i in alive]
        alive = sorted(alive, key=totals.__getitem__)[: -(-len(alive) // 2)]
    return alive[0]


def by_fedex(batch: Batch, n: int, s: int, batches: int, seed: int) -> int:
    """Each shard scores one model drawn from the weights, as in FedEx (Khodak et al., 2021)."""
    generator = np.random.default_rng(seed)
    logits = np.zeros(n)
    baseline = 0.0
    squares = 1e-12
    for day in range(batches // s):
        probs = np.exp(logits - logits.max())
        probs /= probs.sum()
        drawn = generator.choice(n, s, p=probs)
        errors = np.array([batch(day, i, j) for j, i in enumerate(drawn)])
        baseline += (errors.mean() - baseline) / (day + 1)
        gradient = np.bincount(drawn, (errors - baseline) / probs[drawn], n) / s
        squares += np.abs(gradient).max() ** 2
        logits -= math.sqrt(2 * math.log(n) / squares) * gradient
    return int(logits.argmax())


def by_dewa_s(batch: Batch, n: int, s: int, batches: int, seed: int) -> int:
    learner = td.DEWA_S(n, s, 1, scale=0.1, seed=seed, validate=False)
    for _ in range(batches // s):
        learner.step(lambda experts, j: [batch(learner.day, i, j) for i in experts.tolist()])
    return int(learner.probs.argmax())


def identification(given: argparse.Namespace, n: int = 12, s: int = 4, trials: int = 300) -> None:
    populations = [fixed_models(seed, n, s) for seed in range(10)]
    batches = 1200
    ways = {"Selector": by_selector, "scoring everything": by_everything}
    ways |= {"successive halving": by_halving, "FedEx-style": by_fedex, "DEWA-S": by_dewa_s}
    rows = []
    for shared in (False, True):
        hits = dict.fromkeys(ways, 0)
        for trial in range(trials):
            wrong = populations[trial % len(populations)]
            generator = np.random.default_rng(trial)
            shape = (batches, 1 if shared else n, s, 32)
            errors = np.take_along_axis(
                wrong[None], generator.integers(wrong.shape[2], size=shape), 3
            )
            table = errors.mean(3)
            true = wrong.mean((1, 2))
            for name, way in ways.items():
                hits[name] += true[way(table.item, n, s, batches, trial)] == true.min()
        kind = "one for all the models in a round" if shared else "a new one for each score"
        rows.append([kind, *(f"{count / trials:.0%}" for count in hits.values())])
    title = f"Ends on the best of {n} networks after {batches:,} batches of 32, in {trials} trials"
    show(title, ["batches", *ways], rows)


def quick(i: int, j: int) -> float:
    return i * 0.37 % 1 + j


def timed(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def overhead(given: argparse.Namespace, rounds: int = 40) -> None:
    rows = []
    sizes = [(20, 5, 0.1), (1000, 10, 0.1), (1000, 100, 0.01)]
    for n, s, budget in [*sizes, (10_000, 100, 0.001), (10_000, 100, 0.01)]:
        rows.append([f"{n:,} × {s}", round(n * s * budget)])
        for half_life in (None, 20):
            selector = td.Selector(range(n), range(s), quick, budget, half_life=half_life, seed=0)
            rows[-1].append(1e3 * statistics.median(timed(selector.step) for _ in range(rounds)))
    header = ["models × shards", "scored", "ms", "ms with a half-life"]
    show("A round with a `score` that does no work", header, rows)

    def sleepy(workers: int) -> float:
        def score(i: int, j: int) -> float:
            time.sleep(0.02)
            return quick(i, j)

        selector = td.Selector(range(20), range(10), score, 0.2, seed=0, workers=workers)
        return timed(lambda: [selector.step() for _ in range(5)])

    def calls(rate: float, seed: int) -> int:
        def score(i: int, j: int) -> float:
            made.append(generator.random() < rate)
            return 1 / (not made[-1]) * quick(i, j)

        generator = np.random.default_rng(seed)
        made = []
        selector = td.Selector(range(20), range(50), score, seed=seed)
        while selector.rounds < 5:
            with contextlib.suppress(ZeroDivisionError):
                selector.step()
        return len(made)

    flaky = statistics.mean(calls(0.02, seed) / calls(0, seed) for seed in range(5))
    rows = [
        ["Speed of 8 workers over 1, on a `score` that sleeps 20 ms", sleepy(1) / sleepy(8)],
        ["Calls in five rounds if 2% of them raise, over a clean run's", flaky],
        [
            "Seconds to set up 100,000 shards",
            timed(lambda: td.Selector(range(2), range(10**5)).best),
        ],
    ]
    show("Other costs", ["what", "measured"], rows)


PARTS = {part.__name__: part for part in (regret, identification, overhead)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sources.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    given = parser.parse_args()
    if "overhead" in given.only:
        print(machine())
    torch.set_num_threads(1)
    for name in given.only:
        PARTS[name](given)


if __name__ == "__main__":
    main()
