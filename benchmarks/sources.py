"""The real costs that the benchmarks share. Each is scaled to a true cost of about [0, 1]."""

import argparse
import runpy
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchdewa as td

EXAMPLE = Path(__file__).parents[1] / "examples" / "training_loop.py"


class Data(NamedTuple):
    costs: Tensor
    present: Tensor | None = None
    half_life: float | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, help="a folder with hpob/, benchmarks/ and testsets/")


def real(folder: Path, *names: str) -> dict[str, Data]:
    """HPO-B, and the tables of these names."""
    block = td.load_hpob(folder / "hpob", align="position", servers=6, days=200, normalize=False)
    found = {"HPO-B": block} | {k: td.load_costs(folder / f"benchmarks/{k}.npz") for k in names}
    return {name: Data(d.costs.double() / len(d.servers), d.present) for name, d in found.items()}


def training_errors(seed: int, steps: int = 400) -> tuple[Tensor, Tensor]:
    """The training example's errors, `[steps, models, shards]`, and each shard's share."""
    example = runpy.run_path(str(EXAMPLE))
    models, shards, training = example["population"](seed)
    x = example["x"]
    y = example["y"]
    sizes = torch.tensor(example["SIZES"], dtype=torch.float64)
    rows = torch.cat(shards)
    errors = []
    for _ in range(steps):
        next(training)
        with torch.no_grad():
            wrong = torch.stack([model(x[rows]).argmax(1) != y[rows] for model in models.values()])
        errors.append(
            torch.stack([part.double().mean(1) for part in wrong.split(example["SIZES"], 1)], 1)
        )
    return torch.stack(errors), sizes / sizes.sum()
