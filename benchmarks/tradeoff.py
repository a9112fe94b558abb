"""Total regret against traffic, for every protocol on seven kinds of costs."""

import argparse
import re
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import sources
import torch
from common import show
from torch import Tensor

import torchdewa as td
from torchdewa import streams
from torchdewa.evaluation import plots
from torchdewa.evaluation.lineups import budget_lineup
from torchdewa.primitives.exponents import Aggregation, exponent
from torchdewa.protocols import budget

N = 100
S = 50
DAYS = 10_000
# The pictures have many points, so each is a smaller job.
SMALL = (2000, 40, 20)
RUNS = 6
ADVERSARY_DAYS = 500
ADVERSARY_RUNS = 2
SHORT_DAYS = 50
BUDGETS = (5, 20, 80, 250)
HPOB_BUDGETS = (2, 6, 12, 30)
PARTS = ("tracking", "caps", "leads", "sum", "max", "l2")

Build = Callable[..., td.Learner]


class Point(NamedTuple):
    words: float
    regret: float
    error: float  # The standard error of the regret.


def on_costs(costs: Tensor, build: Build, runs: int = RUNS, present: Tensor | None = None) -> Point:
    days, n, s = costs.shape
    learner = build(n, s, runs=runs, seed=0)
    regret = td.simulate(learner, costs, present=present).regret[-1] * days
    words = float(torch.as_tensor(learner.accountant.words).double().mean()) / days
    return Point(words, float(regret.mean()), float(regret.std()) / runs**0.5)


def on_adversary(build: Build) -> Point:
    outcomes = []
    for seed in range(ADVERSARY_RUNS):
        learner = build(*SMALL[1:], seed=seed)
        adversary = streams.leader_adversary(SMALL[2], learner.aggregation)
        result = td.simulate(learner, adversary, days=ADVERSARY_DAYS)
        count = learner.accountant
        regret = float(result.regret[-1]) * ADVERSARY_DAYS
        outcomes.append((count.words / ADVERSARY_DAYS, regret))
    words, regrets = zip(*outcomes, strict=True)
    error = statistics.stdev(regrets) / ADVERSARY_RUNS**0.5
    return Point(*map(statistics.mean, (words, regrets)), error)


def contenders(n: int, s: int, p: float, budgets: tuple[int, ...]) -> dict[str, list[Build]]:
    """Each protocol at each budget; then the paper's settings, which talk every day."""
    found: dict[str, list[Build]] = {}
    for words in budgets:
        for label, build in budget_lineup(n, s, p, 1.0, words).items():
            found.setdefault(re.split(r" \w+=", label)[0], []).append(build)
    if p == 1:
        found["DEWA-T, capped"] = found.pop("DEWA-T")[1:3]
        centered = partial(td.DEWA_S, b_e=n, center=True, server_initiated=True)
        found["DEWA-S, centered"] = [partial(centered, reports=words) for words in budgets]
        found["DEWA-T"] = [partial(td.DEWA_T, tolerance=t) for t in (1, 0.25, 0.06)]
    name = list(found)[2]
    kind = getattr(td, name.replace("-", "_"))
    if name == "DEWA-L":
        kind = partial(kind, p=p)
    found[f"{name} as in the paper"] = [partial(kind, b_e=b_e) for b_e in (1, n // 4, n)]
    if p > 1:
        found[f"{name}, threshold=0.3"] = [partial(build, threshold=0.3) for build in found[name]]
    return found


def curves(aggregation: Aggregation, hpob: Tensor, picture: Path) -> None:
    p = exponent(aggregation)
    over = {"aggregation": aggregation}
    steady = streams.gaussian(*SMALL, **over).tensor()
    found = {
        "steady": steady,
        "sparse": streams.gaussian(*SMALL, **over, sparse=True).tensor(),
        "bursty": streams.bursts(*SMALL, **over).tensor(),
        "HPO-B": hpob * 6 ** (1 - 1 / p),
        "all experts tied": streams.gaussian(*SMALL, **over, means=[0.5] * SMALL[1]).tensor(),
        "an adversary": None,
        f"steady, for {SHORT_DAYS} days": steady[:SHORT_DAYS],
    }
    name = aggregation if isinstance(aggregation, str) else f"l{p:g} norm"
    figure, axes = plots.panels(2, 4, f"Total regret against traffic: {name}. Lower left is better")
    axes.pop().remove()
    rows: dict[str, list[object]] = {}
    for panel, (source, costs) in zip(axes, found.items(), strict=True):
        play = on_adversary if costs is None else partial(on_costs, costs)
        sizes = (12, 6, p, HPOB_BUDGETS) if source == "HPO-B" else (*SMALL[1:], p, BUDGETS)
        panel.set(
            xscale="log", yscale="log", xlabel="words a day", ylabel="total regret", title=source
        )
        everything = play(partial(td.EWA, **over))
        panel.axhline(everything.regret, color="0.3", linestyle=":", label="sending everything")
        rows.setdefault("", ["EWA"]).append(f"{everything.regret:,.1f} ({everything.words:.0f})")
        for k, (label, builds) in enumerate(contenders(*sizes).items()):
            points = list(map(play, builds))
            words, regret, error = zip(*points, strict=True)
            style = {"color": "black", "zorder": 9} if label == "DEWA-T" else {"color": f"C{k}"}
            panel.errorbar(
                words, regret, error, marker="os"[k // 10], markersize=4, label=label, **style
            )
            chosen = points[0 if "paper" in label or "capped" in label else 1]
            rows.setdefault(label, [label + ", `every=k`" * (label == "EWA")])
            rows[label].append(f"{chosen.regret:,.1f} ({chosen.words:.0f})")
    plots.save(plots.with_legend(figure), picture)
    title = f"Total regret (and words a day) near 20 words, or 6 on HPO-B: {name}"
    show(title, ["protocol", *found], list(rows.values()))


def expected_regret(learner: td.Learner, costs: Tensor) -> tuple[float, int]:
    """Without the noise of the picks, which hides all else on bursts. And the words."""
    true = costs.sum(2).double()
    paid = 0.0
    for day, cells in zip(true, costs, strict=True):
        paid += float(learner.probs @ day)
        learner.step(cells)
    return paid - float(true.sum(0).min()), int(learner.accountant.words)


def tracking(seeds: int = 8) -> None:
    """DEWA-T with its defaults, beside a plain periodic sync that gets as many words."""
    kinds = {
        "steady": streams.gaussian,
        "spread": partial(streams.gaussian, means=torch.linspace(0.2, 0.8, N)),
        "sparse": partial(streams.gaussian, sparse=True),
        "bursty": streams.bursts,
        "tied": partial(streams.gaussian, means=[0.5] * N),
    }
    rows = []
    for name, make in kinds.items():
        figures = []
        for seed in range(1 if name == "tied" else seeds):
            costs = make(DAYS, N, S, seed=seed).tensor()
            ours, words = expected_regret(td.DEWA_T(N, S, seed=seed), costs)
            every = budget.every_for(N * S + S, words / DAYS)
            sync = on_costs(costs, partial(td.DEWA_C, b_e=N, every=every), 50).regret
            ewa, _ = expected_regret(td.EWA(N, S, seed=seed), costs)
            figures.append([ewa, ours, sync, words / DAYS])
        ewa, ours, sync, daily = torch.tensor(figures).mean(0).tolist()
        rows.append([name, ewa, ours, ours / ewa, sync, daily, f"{daily / (N * S + S):.2%}"])
    header = ["costs", "EWA", "DEWA-T", "ratio", "plain sync", "words a day", "of EWA's"]
    show("Total regret", header, rows)


def caps() -> None:
    """What a hard limit on each day's words costs."""
    rows = []
    for name, make in {"steady": streams.gaussian, "bursty": streams.bursts}.items():
        costs = make(2000, N, S).tensor()
        found = (
            expected_regret(td.DEWA_T(N, S, max_words=cap, seed=0), costs)
            for cap in (None, 1000, 200)
        )
        rows.append([name, *(f"{regret:.1f} ({words / 2000:.0f})" for regret, words in found)])
    show("Total regret (and words a day) over 2,000 days", ["`max_words`", "None", 1000, 200], rows)


def leads(seeds: int = 4) -> None:
    """Uniform costs, of which one expert's are lower by a share that takes long to show."""
    rows = []
    for n, s, days, half_life in [(10, 5, 10**6, None), (32, 8, 10**5, None), (10, 5, 10**5, 2000)]:
        row: list[object] = [f"{n} × {s}", days, half_life or "none"]
        for lead in (0.003, 0.02, 0.3):
            regrets = []
            for seed in range(seeds):
                costs = torch.rand(days, n, s, generator=torch.Generator().manual_seed(seed)) / s
                costs[:, 0] *= 1 - lead
                kinds = (partial(k, half_life=half_life) for k in (td.EWA, td.DEWA_T))
                regrets.append([on_costs(costs, kind, 4).regret for kind in kinds])
            row.append("{:.3g} / {:.3g}".format(*torch.tensor(regrets).mean(0).tolist()))
        rows.append(row)
    header = ["n × s", "days", "half-life", "a lead of 0.3%", "2%", "30%"]
    show("Total regret of EWA / DEWA-T, on uniform costs", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sources.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("runs/tradeoff"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    real = sources.real(given.data)
    for name in given.only:
        if name == "tracking":
            tracking()
        elif name == "caps":
            caps()
        elif name == "leads":
            leads()
        else:
            picture = given.out / f"tradeoff-{name}.png"
            curves(2.0 if name == "l2" else name, real["HPO-B"].costs, picture)


if __name__ == "__main__":
    main()
