"""The Mixture on real forecasts: its loss, its words and its speed, beside what a user would do."""

import argparse
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import forecasts
import numpy as np
import sources
import torch
from common import machine, seconds, show
from torch import Tensor

import torchdewa as td

Data = tuple[Tensor, Tensor]
POWERS = {"squared": 2, "absolute": 1}


def error(blend: Tensor, targets: Tensor, loss: str) -> float:
    return float(((blend - targets).abs() ** POWERS[loss]).nanmean())


def rivals(data: Data, loss: str) -> dict[str, float]:
    """Each one's loss, over the mean's."""
    predictions, targets = data
    _, n, s = predictions.shape
    plain = td.Mixture(n, s, loss, rule=td.rules.MLPoly())
    table = plain.summary(plain.run(*data), *data)
    shares = table["over the mean's"]
    default = error(td.Mixture(n, s, loss).run(*data), targets, loss)
    return {
        "median": shares["median"],
        "best expert": shares[table["kind"] == "expert"].min(),
        "best fixed blend": shares["best fixed blend"],
        "shared ML-Poly": shares["Mixture"],
        "the default": default / table["loss"]["mean"],
    }


def made_up(first_error: float) -> Data:
    """Eight experts with independent errors of size 1, but for the first."""
    generator = torch.Generator().manual_seed(0)
    targets = 20 + torch.randn(300, 20, generator=generator).cumsum(0)
    errors = torch.randn(300, 8, 20, generator=generator)
    errors[:, 0] *= first_error
    return (targets[:, None] + errors).double(), targets.double()


def losses(tables: dict[str, Data]) -> None:
    flu, bus = tables.values()
    cases = {
        "FluSight": flu,
        "FluSight, held back": tuple(part[..., 1::2] for part in flu),
        "bus": bus,
        "bus, held back": tuple(part[..., torch.arange(675) % 6 > 0] for part in bus),
        "made up: all alike": made_up(1),
        "made up: one far ahead": made_up(0.1),
    }
    rows = []
    for name, data in cases.items():
        for loss in POWERS:
            found = rivals(data, loss)
            rows.append([name, loss, *found.values()])
    show("The loss, as a share of the plain mean's", ["table", "loss", *found], rows)


def wild(tables: dict[str, Data]) -> None:
    rows = []
    for name, (predictions, targets) in tables.items():
        _, n, s = predictions.shape
        for loss in POWERS:
            worst = torch.zeros(2)
            for expert in range(n):
                changed = forecasts.with_a_wild_expert(predictions, expert, seed=expert)
                median = error(changed.nanquantile(0.5, 1), targets, "absolute")
                mixtures = [td.Mixture(n, s, loss, rule=rule) for rule in (td.rules.MLPoly(), None)]
                found = [error(mix.run(changed, targets), targets, "absolute") for mix in mixtures]
                worst = worst.maximum(torch.tensor(found) / median)
            rows.append([name, loss, *worst.tolist()])
    header = ["table", "learnt under", "shared ML-Poly", "the default"]
    show("With a wild expert: the absolute error over the median's, at worst", header, rows)


def words(tables: dict[str, Data]) -> None:
    rows = []
    for name, (predictions, targets) in tables.items():
        _, n, s = predictions.shape
        centered = {"center": True, "reports": s / 4, "server_initiated": True}
        mixtures = {
            "everything, daily": td.Mixture(n, s, learner=td.EWA(n, s), drift=0),
            "DEWA-T": td.Mixture(n, s, learner=td.DEWA_T(n, s, seed=0)),
            "centered DEWA-S": td.Mixture(n, s, learner=td.DEWA_S(n, s, n, seed=0, **centered)),
        }
        for every in (5, 10, 14, 20, 40):
            sync = td.DEWA_C(n, s, n, every=every)
            mixtures[f"a sync every {every} days"] = td.Mixture(n, s, learner=sync)
        found = {
            label: (error(mix.run(predictions, targets), targets, "squared"), mix.accountant.words)
            for label, mix in mixtures.items()
        }
        least, most = found["everything, daily"]
        rows += [
            [name, k, 100 * sent / most, f"{loss / least:.3f}"] for k, (loss, sent) in found.items()
        ]
    header = ["table", "through", "% of the words", "squared error, over that of everything"]
    show("One vector of weights, with the words of both directions", header, rows)


def numpy_loop(predictions: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Shared ML-Poly under the squared loss, as a user would write it."""
    blends = np.empty_like(targets)
    regrets = np.zeros(predictions.shape[1])
    squares = np.zeros_like(regrets)
    largest = 1e-300
    for t, (today, target) in enumerate(zip(predictions, targets, strict=True)):
        has = ~np.isnan(today)
        known = np.where(has, today, 0)
        weights = np.maximum(regrets, 0) / (largest + squares)
        weights = weights / (weights.sum() or 1) + 1e-14
        blends[t] = blend = weights @ known / (weights @ has)
        regret = ((blend - known) * has) @ np.nan_to_num(2 * (blend - target))
        regrets += regret
        squares += regret**2
        largest = max(largest, (regret**2).max())
    return blends


def peak_bytes(job: Callable[[], object]) -> int:
    """What NumPy and torch allocate at most, each at its own peak."""
    activities = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=activities, profile_memory=True) as profile:
        tracemalloc.start()
        job()
        of_numpy = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    return of_numpy + int(np.cumsum([event.self_cpu_memory_usage for event in events]).max())


def speed(tables: dict[str, Data]) -> None:
    predictions, targets = tables["bus"]
    tables = tables | {
        "bus, one stop": (predictions[..., :1].clone(), targets[..., :1].clone()),
        "bus, ten times the stops": (predictions.repeat(1, 1, 10), targets.repeat(1, 10)),
    }
    rows = []
    for name, data in tables.items():
        days, n, s = data[0].shape

        def run(backend: str, **options: object) -> Tensor:
            return td.Mixture(n, s, backend=backend, **options).run(*data)

        one = {"rule": td.rules.MLPoly()}
        jobs = {
            "NumPy": partial(numpy_loop, *(part.numpy() for part in data)),
            "ML-Poly": partial(run, "fused", **one),
            "the default": partial(run, "fused"),
            "ML-Poly, torch ops": partial(run, "torch", **one),
            "the default, torch ops": partial(run, "torch"),
        }
        loop, *others = seconds(jobs, 3).values()
        memory = peak_bytes(jobs["the default"]) / 1e6
        rows.append([name, 1e6 * loop / days, *(taken / loop for taken in others), memory])
    header = ["table", "NumPy, µs a day", *list(jobs)[1:], "the default's MB"]
    print(machine())
    show("The time of `run`, over that of a NumPy loop of shared ML-Poly", header, rows)


PARTS = {part.__name__: part for part in (losses, wild, words, speed)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sources.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    given = parser.parse_args()
    folder: Path = given.data
    tables = {"FluSight": forecasts.flusight(folder), "bus": forecasts.bus(folder)}
    for name in given.only:
        PARTS[name](tables)


if __name__ == "__main__":
    main()
