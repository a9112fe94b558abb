"""Train a population of models, and serve the best so far while scoring few of them.

The validation data lies on shards of uneven size. Fast learners lead at first and steadier ones
later, so old scores must fade. This needs scikit-learn, for its digits.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torchdewa

SIZES = [300, 150, 80, 45, 25]
SHARES = torch.tensor(SIZES) / sum(SIZES)
BUDGETS = (0.025, 0.1, 0.25)

pixels, digits = load_digits(return_X_y=True)
x = torch.tensor(pixels, dtype=torch.float32) / 16
y = torch.tensor(digits)


def population(seed: int) -> tuple[dict[str, nn.Module], list[Tensor], Iterator[None]]:
    """The models by name, the shards of validation rows, and endless steps of training."""
    torch.manual_seed(seed)
    train, *shards = torch.randperm(len(x)).split([len(x) - sum(SIZES), *SIZES])
    models = {}
    groups = []
    for width in (4, 12, 32, 96):
        for rate in (0.001, 0.004, 0.015, 0.06, 0.25):
            model = nn.Sequential(nn.Linear(64, width), nn.ReLU(), nn.Linear(width, 10))
            models[f"width={width} rate={rate}"] = model
            groups.append({"params": model.parameters(), "lr": rate})
    optimizer = torch.optim.Adam(groups)

    def training() -> Iterator[None]:
        while True:
            rows = train[torch.randint(len(train), (32,))]
            optimizer.zero_grad()
            losses = [cross_entropy(m.train()(x[rows]), y[rows]) for m in models.values()]
            torch.stack(losses).sum().backward()
            optimizer.step()
            yield

    return models, shards, training()


@torch.no_grad()
def error(model: nn.Module, rows: Tensor) -> Tensor:
    """One forward pass."""
    return (model.eval()(x[rows]).argmax(1) != y[rows]).float().mean()


def by_period(errors: Tensor, budget: float) -> Tensor:
    """Each step's choice, from `[steps, models, shards]`: the last full evaluation's winner."""
    period = round(1 / budget)
    return (errors @ SHARES).argmin(1)[torch.arange(len(errors)) // period * period]


def by_rotation(errors: Tensor, budget: float) -> Tensor:
    """All the models on the next shards of a cycle. Each pair keeps its last score."""
    last = errors[0].clone()
    chosen = []
    s = len(SIZES)
    for step, today in enumerate(errors):
        for turn in range(int(max(step - 1, 0) * budget * s), int(step * budget * s)):
            last[:, turn % s] = today[:, turn % s]
        chosen.append((last @ SHARES).argmin())
    return torch.stack(chosen)


def main(steps: int, seed: int, out: Path) -> None:
    models, shards, training = population(seed)
    options = {"weights": SIZES, "half_life": 40, "seed": seed}
    selectors = [
        torchdewa.Selector(models, shards, error, budget, log_dir=out / str(budget), **options)
        for budget in BUDGETS
    ]
    chosen = []
    errors = []
    for _ in range(steps):
        next(training)
        chosen.append([selector.step() for selector in selectors])  # A real loop serves this one.
        # Only the comparison needs every model's error on every shard.
        errors.append([[float(error(model, rows)) for rows in shards] for model in models.values()])

    table = torch.tensor(errors)
    days = torch.arange(steps)
    names = list(models)
    truth = table @ SHARES
    print(f"Mean validation error of the model served, over {steps} steps")
    print(f"Scoring everything: {truth.amin(1).mean():.2%}, for {table.numel():,} passes")
    for k, (budget, selector) in enumerate(zip(BUDGETS, selectors, strict=True)):
        ours = truth[days, [names.index(round[k]) for round in chosen]].mean()
        periodic, rotation = (
            truth[days, by(table, budget)].mean() for by in (by_period, by_rotation)
        )
        print(
            f"At {budget:5.1%} of the passes: Selector {ours:.2%} ({selector.scored:,} passes), "
            f"a full evaluation now and then {periodic:.2%}, a rotation {rotation:.2%}"
        )
    print(
        f"\n{selectors[1].leaderboard().head(5).to_string()}\n\nCurves: tensorboard --logdir {out}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/training_loop"))
    torch.set_num_threads(1)  # These models are too small to gain from more.
    main(**vars(parser.parse_args()))
