"""DEWA-T for a maximum, a minimum and norms, beside `for_budget` and a periodic sync."""

import argparse
import math
from functools import partial

import numpy as np
import sources
import torch
from common import show
from torch import Tensor

import torchdewa as td
from torchdewa import streams
from torchdewa.evaluation.regret import true_costs
from torchdewa.primitives.exponents import Aggregation, exponent

DAYS = 5000
N = 100
S = 50
RUNS = 8
AGGREGATIONS: dict[str, Aggregation] = {"max": "max", "min": "min", "ℓ2": 2, "ℓ3": 3}


def late_winner(days: int, n: int, s: int, **options: object) -> Tensor:
    """Expert 1 is as poor as the rest for two fifths of the days, and then far the best."""
    early = [0.4] + [0.6] * (n - 1)
    turn = 2 * days // 5
    first = streams.gaussian(turn, n, s, means=early, **options).tensor()
    rest = streams.gaussian(days - turn, n, s, means=[0.4, -0.2, *early[2:]], **options).tensor()
    return torch.cat([first, rest.flip(0)])


KINDS = {
    "dense": lambda *size, **own: streams.gaussian(*size, **own).tensor(),
    "sparse": lambda *size, **own: streams.gaussian(*size, sparse=True, **own).tensor(),
    "bursty": lambda *size, **own: streams.bursts(*size, **own).tensor(),
    "late winner": late_winner,
}


def play(learner: td.Learner, costs: Tensor, present: Tensor | None = None) -> tuple[float, float]:
    """The total regret and the words a day, over the runs."""
    true = true_costs(costs, present, exponent(learner.aggregation))
    paid = true.gather(1, learner.run(costs, present=present)).sum(0).mean()
    return float(paid - true.sum(0).min()), float(learner.accountant.words.double().mean()) / len(
        costs
    )


def contest(
    costs: Tensor, present: Tensor | None, over: Aggregation, runs: int, seed: int
) -> list[float]:
    """The regrets of EWA, DEWA-T, `for_budget` and a sync; and DEWA-T's share of EWA's words."""
    costs = costs / true_costs(costs, present, exponent(over)).max().to(costs.dtype)
    size = costs.shape[1:]
    options = {"aggregation": over, "runs": runs, "seed": seed}
    on = partial(play, costs=costs, present=present)
    ewa, most = on(td.EWA(*size, **options))
    ours, words = on(td.DEWA_T(*size, **options))
    fitted = on(td.for_budget(*size, words, **options))[0]
    sync = on(td.EWA(*size, every=math.ceil(most / words), **options))[0]
    return [ewa, ours, fitted, sync, words / most]


HEADER = ["costs", "EWA", "DEWA-T", "`for_budget`", "`EWA(every=k)`", "DEWA-T's share of the words"]


def synthetic(given: argparse.Namespace, seeds: int = 4) -> None:
    rows = []
    for label, over in AGGREGATIONS.items():
        for kind, make in KINDS.items():
            if (kind, label) != ("sparse", "min"):  # Its minimum is always 0.
                made = (make(DAYS, N, S, aggregation=over, seed=k) for k in range(seeds))
                *regrets, share = np.mean(
                    [contest(c, None, over, RUNS, k) for k, c in enumerate(made)], 0
                )
                rows.append([f"{kind}, {label}", *map(float, regrets), f"{share:.2%}"])
    show(f"Total regret at {N} × {S}, over {DAYS:,} days", HEADER, rows)


def real(given: argparse.Namespace) -> None:
    rows = []
    for name, data in sources.real(
        given.data, "flusight-block", "bakeoff", "atari", "pythia"
    ).items():
        for label in ("max", "ℓ2"):
            *regrets, share = contest(data.costs, data.present, AGGREGATIONS[label], 100, 0)
            rows.append([f"{name}, {label}", *regrets, f"{share:.0%}"])
    show("Total regret, with the true costs scaled to at most 1", HEADER, rows)


def adversary(given: argparse.Namespace, n: int = 20, s: int = 10, seeds: int = 4) -> None:
    rows = []
    for days in (500, 2000, 8000):
        rows.append([days])
        for kind in (td.EWA, td.DEWA_T):
            learners = [kind(n, s, aggregation="max", seed=seed) for seed in range(seeds)]
            results = [
                td.simulate(k, streams.leader_adversary(s, "max"), days=days) for k in learners
            ]
            rows[-1].append(days * float(np.mean([result.regret[-1] for result in results])))
        rows[-1].append(
            f"{np.mean([k.accountant.words for k in learners]) / days / (n * s + s):.0%}"
        )
    header = ["days", "EWA", "DEWA-T", "DEWA-T's share of the words"]
    show(f"Total regret against `leader_adversary`, for a maximum at {n} × {s}", header, rows)


PARTS = {part.__name__: part for part in (synthetic, real, adversary)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sources.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    given = parser.parse_args()
    for name in given.only:
        PARTS[name](given)


if __name__ == "__main__":
    main()
