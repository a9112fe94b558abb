"""The Race on real test sets, beside what a user would write; its overhead; and grid searches."""

import argparse
import heapq
import math
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import sources
from common import machine, show
from sklearn import datasets
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import torchdewa as td
from torchdewa.integrations.sklearn import RaceSearchCV

BUDGETS = (0.02, 0.05, 0.1)


def by_subset(costs: np.ndarray, scores: int) -> int:
    return int(costs[:, : max(scores // len(costs), 1)].sum(1).argmin())


def by_ucb_e(costs: np.ndarray, scores: int) -> int:
    """With a = 1 on costs scaled to [0, 1], as in Zhou et al.'s banditeval."""
    n, size = costs.shape
    totals = (costs / costs.max()).cumsum(1)
    depths = np.ones(n, int)
    queue = sorted((totals[i, 0] - 1, i) for i in range(n))
    for _ in range(scores - n):
        i = heapq.heappop(queue)[1]
        depths[i] = depth = depths[i] + 1
        if depth < size:
            heapq.heappush(queue, (totals[i, depth - 1] / depth - depth**-0.5, i))
    return int((totals[range(n), depths - 1] / depths).argmin())


def by_halving(costs: np.ndarray, scores: int) -> int:
    """Its strongest form: one order for all, no score thrown away, and the budget known."""
    n, size = costs.shape
    totals = costs.cumsum(1)
    depth = 0
    alive = np.arange(n)
    for left in range(math.ceil(math.log2(n)), 0, -1):
        step = min(max(scores // left // len(alive), depth == 0), size - depth)
        depth = depth + step
        scores = scores - step * len(alive)
        alive = alive[totals[alive, depth - 1].argsort(kind="stable")][: -(-len(alive) // 2)]
    return int(alive[0])


RULES = {"a random subset": by_subset, "UCB-E": by_ucb_e, "successive halving": by_halving}


def trial(costs: np.ndarray, seed: int, to_the_end: bool) -> list[float]:
    """Whether each rule ends on a best model at each budget; the share to certify; if wrongly."""
    generator = np.random.default_rng(seed)
    costs = costs[generator.permutation(len(costs))][:, generator.permutation(costs.shape[1])]
    is_best = costs.mean(1) <= costs.mean(1).min() + 1e-12
    race = td.Race(*map(range, costs.shape), costs.item, seed=seed)
    picks = [rule(costs, int(b * costs.size)) for rule in RULES.values() for b in BUDGETS]
    hits = is_best[picks + [race.run(budget, progress=False) for budget in BUDGETS]].tolist()
    if not to_the_end:
        return [*hits, math.nan, math.nan]
    wrong = not is_best[race.run(progress=False)]
    return [*hits, race.scored / costs.size, wrong]


def testsets(given: argparse.Namespace) -> None:
    rows = []
    seeds = range(given.seeds)
    ends = [k < given.seeds / 4 for k in range(given.seeds)]
    for name in ("language-models", "translation"):
        with np.load(given.data / f"testsets/{name}.npz") as file, ProcessPoolExecutor() as pool:
            tables = [(~t if t.dtype == bool else t).astype(float) for t in file.values()]
            found = np.vstack([list(pool.map(trial, [t] * len(ends), seeds, ends)) for t in tables])
        hits = (100 * found[:, :-2].mean(0)).reshape(-1, len(BUDGETS))
        proofs = found[np.isfinite(found[:, -1]), -2:]
        rows.append([name, *(" / ".join(f"{x:.0f}" for x in rule) for rule in hits)])
        rows[-1] += [f"{proofs[:, 0].mean():.1%}", f"{proofs[:, 1].sum():.0f} of {len(proofs)}"]
    title = f"Percent of {given.seeds} runs a table that end on a best model, at 2% / 5% / 10%"
    show(title, ["tables", *RULES, "Race", "pairs until certified", "wrong certificates"], rows)


def overhead(given: argparse.Namespace) -> None:
    def race(n: int, size: int, spread: float, budget: float, **options: Any) -> td.Race:
        def is_wrong(i: int, j: int) -> bool:
            return (j * 7919 + i * j * 31) % 1009 < 200 + 300 * (i / n) ** 0.5 * spread

        def score(i: int, data: Any) -> Any:
            return [is_wrong(i, j) for j in data] if options["batch_size"] else is_wrong(i, data)

        made = td.Race(range(n), range(size), score, maximize=False, seed=0, **options)
        made.run(budget, progress=False)
        return made

    def timed(*case: Any, **options: Any) -> tuple[float, int]:
        start = time.perf_counter()
        scored = race(*case, **options).scored
        return time.perf_counter() - start, scored

    warnings.filterwarnings("ignore", "`run` scored nothing")
    rows = []
    # Models with a small spread are close, and take many scores.
    for case in [(3, 20_000, 0.05, 1.0), (400, 5000, 1.0, 1.0), (1000, 20_000, 0.05, 0.05)]:
        n, size, _, _ = case
        row: list[object] = [f"{n:,} × {size:,}"]
        for batch_size in (None, 32):
            with tempfile.TemporaryDirectory() as folder:
                stored = {"batch_size": batch_size, "checkpoint": Path(folder) / "race.db"}
                times = [timed(*case, batch_size=batch_size)]
                times.append(timed(*case, **stored))
                resuming, scored = timed(*case, **stored)
            row.append(" / ".join(f"{1e6 * taken / count:.0f}" for taken, count in times))
        tracemalloc.start()
        race(*case, batch_size=32)
        rows.append([*row, scored, resuming, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
    print(machine())
    header = ["models × examples", "one at a time", "in batches of 32", "scored"]
    header += ["seconds to resume", "peak MB"]
    show("µs a score without / with a checkpoint, if `score` does next to no work", header, rows)


def grids(given: argparse.Namespace) -> None:
    warnings.simplefilter("ignore")
    svc = {"C": np.logspace(-2, 2, 5), "gamma": np.logspace(-6, 1, 8)}
    scaled = make_pipeline(StandardScaler(), SVC()), {f"svc__{k}": v for k, v in svc.items()}
    near = {"n_neighbors": range(1, 11), "weights": ["uniform", "distance"], "p": [1, 2]}
    trees = {"min_samples_leaf": range(1, 11), "max_features": [0.3, 0.5, 0.7, 1.0]}
    searches = {
        "SVC, digits": (SVC(), svc, datasets.load_digits),
        "SVC, breast cancer": (*scaled, datasets.load_breast_cancer),
        "neighbours, digits": (KNeighborsClassifier(), near, datasets.load_digits),
        "trees, diabetes": (ExtraTreesRegressor(20, random_state=0), trees, datasets.load_diabetes),
    }
    rows = []
    for name, (model, grid, load) in searches.items():
        row = [name]
        truth = None
        for kind in (GridSearchCV, RaceSearchCV, HalvingGridSearchCV):
            seed = {} if truth is None else {"random_state": 0}
            start = time.perf_counter()
            search = kind(model, grid, cv=10, refit=False, **seed).fit(*load(return_X_y=True))
            taken = time.perf_counter() - start
            results = search.cv_results_
            truth = truth or results
            score = truth["mean_test_score"][truth["params"].index(search.best_params_)]
            fits = sum(results.get("n_folds", [10] * len(results["params"])))
            row.append(f"{score:.4f}, {fits} fits, {taken:.1f} s")
        rows.append(row)
    title = "The chosen candidate's mean score on all 10 folds, of 40 candidates"
    show(title, ["search", "GridSearchCV", "RaceSearchCV", "HalvingGridSearchCV"], rows)


PARTS = {part.__name__: part for part in (testsets, overhead, grids)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sources.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=60)
    given = parser.parse_args()
    for name in given.only:
        PARTS[name](given)


if __name__ == "__main__":
    main()
