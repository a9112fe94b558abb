"""Total regret against traffic, for every protocol on five kinds of costs."""

import argparse
import math
import re
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from common import show
from torch import Tensor

import torchdewa as td
from torchdewa import streams
from torchdewa.aggregation import Aggregation, exponent
from torchdewa.evaluation import plots
from torchdewa.evaluation.lineups import budget_lineup
from torchdewa.learners import budget

N, S, DAYS, RUNS = 100, 50, 10_000, 10
ADVERSARY_DAYS, ADVERSARY_RUNS = 3000, 3
BUDGETS, HPOB_BUDGETS = (5, 15, 50, 150, 500), (2, 4, 6, 12, 30)
PARTS = ("sum", "max", "l2", "equal", "bursts")

Build = Callable[..., td.Learner]


class Point(NamedTuple):
    words: float
    bytes: float
    regret: float
    error: float  # The standard error of the regret.


def on_costs(costs: Tensor, build: Build, runs: int = RUNS) -> Point:
    days, n, s = costs.shape
    learner = build(n, s, runs=runs, seed=0)
    regret = td.simulate(learner, costs).regret[-1] * days
    traffic = learner.accountant.words, learner.accountant.bytes
    words, size = (float(torch.as_tensor(total).double().mean()) / days for total in traffic)
    return Point(words, size, float(regret.mean()), float(regret.std()) / runs**0.5)


def on_adversary(build: Build) -> Point:
    outcomes = []
    for seed in range(ADVERSARY_RUNS):
        learner = build(N, S, seed=seed)
        adversary = streams.leader_adversary(S, learner.aggregation)
        result = td.simulate(learner, adversary, days=ADVERSARY_DAYS)
        count, regret = learner.accountant, float(result.regret[-1]) * ADVERSARY_DAYS
        outcomes.append((count.words / ADVERSARY_DAYS, count.bytes / ADVERSARY_DAYS, regret))
    words, size, regrets = zip(*outcomes, strict=True)
    error = statistics.stdev(regrets) / ADVERSARY_RUNS**0.5
    return Point(*map(statistics.mean, (words, size, regrets)), error)


def contenders(n: int, s: int, p: float, budgets: tuple[int, ...]) -> dict[str, list[Build]]:
    """Each protocol at each budget; then the paper's settings, which talk every day."""
    found: dict[str, list[Build]] = {}
    for words in budgets:
        for label, build in budget_lineup(n, s, p, 1.0, words).items():
            found.setdefault(re.split(r" \w+=", label)[0], []).append(build)
    name = list(found)[2]
    kind = getattr(td, name.replace("-", "_"))
    if name == "DEWA-L":
        kind = partial(kind, p=p)
    found[f"{name} as in the paper"] = [partial(kind, b_e=b_e) for b_e in (1, n // 4, n)]
    if p > 1:
        found[f"{name}, threshold=0.3"] = [partial(build, threshold=0.3) for build in found[name]]
    return found


def hpob_costs(path: Path, p: float) -> Tensor:
    """The 12 by 6 block, with true costs in [0, 1]."""
    data = td.load_hpob(path, align="position", servers=6, days=200, normalize=False)
    return data.costs / 6 ** (1 / p)


def curves(aggregation: Aggregation, hpob: Path, picture: Path) -> None:
    p, shape = exponent(aggregation), (DAYS, N, S)
    sources = {
        "steady": streams.gaussian(*shape, aggregation=aggregation).tensor(),
        "sparse": streams.gaussian(*shape, aggregation=aggregation, sparse=True).tensor(),
        "bursty": streams.bursts(*shape, aggregation=aggregation).tensor(),
        "adversarial": None,
        "HPO-B": hpob_costs(hpob, p),
    }
    over = aggregation if isinstance(aggregation, str) else f"l{p:g} norm"
    figure, axes = plots.panels(
        2, len(sources), f"Total regret against traffic: {over}", sharey="col"
    )
    rows: dict[str, list[object]] = {}
    for column, (source, costs) in enumerate(sources.items()):
        play = on_adversary if costs is None else partial(on_costs, costs)
        sizes = (12, 6, p, HPOB_BUDGETS) if source == "HPO-B" else (N, S, p, BUDGETS)
        pair = axes[column :: len(sources)]
        for panel, unit in zip(pair, ("words", "bytes"), strict=True):
            panel.set(xscale="log", yscale="log", xlabel=f"{unit} a day", ylabel="total regret")
        pair[0].set_title(source)
        for name, builds in contenders(*sizes).items():
            points = list(map(play, builds))
            words, size, regret, error = zip(*points, strict=True)
            for panel, traffic in zip(pair, (words, size), strict=True):
                panel.errorbar(traffic, regret, error, marker="o", markersize=4, label=name)
            chosen = points[0 if "paper" in name else 2]
            rows.setdefault(name, [name]).append(f"{chosen.regret:,.1f} ({chosen.words:.0f})")
    plots.save(figure, picture)
    title = f"Total regret (and words a day) near 50 words, or 6 on HPO-B: {over}"
    show(title, ["protocol", *sources], list(rows.values()))


def best_dewa_s(costs: Tensor, words: float, runs: int) -> Point:
    """The least regret over the ways to split the words between talking often and hearing much."""
    _, n, s = costs.shape
    mean, points = float(costs.mean()) * s, []
    for per_talk in (1.5 * s, 2 * s, 4 * s, 8 * s, 16 * s):
        every = budget.every_for(per_talk, words)
        signals = (words * every - s) / mean
        b_e = min(n, math.floor(signals))
        build = partial(td.DEWA_S, b_e=b_e, scale=b_e / signals, every=every, validate=False)
        points.append(on_costs(costs, build, runs))
    return min(points, key=lambda point: point.regret)


def equal_words(hpob: Path, runs: int = 50) -> None:
    steady = streams.gaussian(DAYS, N, S).tensor()
    spread = streams.gaussian(DAYS, N, S, means=torch.linspace(0.2, 0.8, N)).tensor()
    cases = [("steady", steady, 50), ("steady", steady, 10), ("spread", spread, 50)]
    cases += [("spread", spread, 10), ("HPO-B", hpob_costs(hpob, 1), 6)]
    rows = []
    for name, costs, words in cases:
        _, n, s = costs.shape
        builds = [
            partial(td.DEWA_C, b_e=3, every=budget.every_for(4 * s, words)),
            partial(td.DEWA_C, b_e=n, every=budget.every_for(n * s + s, words)),
            partial(td.for_budget, words_per_day=words),
        ]
        points = [on_costs(costs, build, runs) for build in builds]
        points.append(best_dewa_s(costs, words, runs))
        rows.append([name, words, *(f"{p.regret:.2f} ± {p.error:.2f}" for p in points)])
    header = ["costs", "words a day", "DEWA-C", "plain sync", "`for_budget`", "best DEWA-S"]
    show(f"Total regret at equal words, ± the standard error of {runs} seeds", header, rows)


def on_bursts(seeds: int = 8) -> None:
    """Regret on bursts differs much from one stream to the next, so each seed has its own."""
    builds: dict[str, Build] = {
        "plain sync": partial(td.DEWA_C, b_e=N, every=S * (N + 1) // 50),
        "DEWA-C": partial(td.DEWA_C, b_e=3, every=4),
        "DEWA-C, jitter=0.15": partial(td.DEWA_C, b_e=3, every=4, jitter=0.15),
        "`for_budget`": partial(td.for_budget, words_per_day=50),
    }
    regrets = torch.zeros(len(builds))
    for seed in range(seeds):
        costs = streams.bursts(DAYS, N, S, seed=seed).tensor()
        for k, build in enumerate(builds.values()):
            regrets[k] += td.simulate(build(N, S, seed=seed), costs).regret[-1] * DAYS / seeds
    show(
        f"Total regret at 50 words a day on {seeds} bursty streams",
        list(builds),
        [regrets.tolist()],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hpob", type=Path, help="HPO-B's test split, as `load_hpob` takes it")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("runs/tradeoff"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    for name in given.only:
        if name == "equal":
            equal_words(given.hpob)
        elif name == "bursts":
            on_bursts()
        else:
            curves(2.0 if name == "l2" else name, given.hpob, given.out / f"tradeoff-{name}.png")


if __name__ == "__main__":
    main()
