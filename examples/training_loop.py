"""Train a population of models, and serve the best so far while scoring few of them.

The validation data lies on shards of uneven size. Fast learners lead at first and steadier ones
later, so old costs must fade. This needs scikit-learn, for its digits.
"""

import argparse
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchdewa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=400)
parser.add_argument("--out", type=Path, default=Path("runs/training_loop"))
options = parser.parse_args()
torch.manual_seed(0)
torch.set_num_threads(1)  # These models are too small to gain from more.

pixels, digits = load_digits(return_X_y=True)
x, y = torch.tensor(pixels, dtype=torch.float32) / 16, torch.tensor(digits)
train, test, *shards = torch.randperm(len(x)).split([897, 300, 300, 150, 80, 45, 25])

recipes = [(width, rate) for width in (4, 12, 32, 96) for rate in (0.001, 0.004, 0.015, 0.06, 0.25)]
models = [nn.Sequential(nn.Linear(64, w), nn.ReLU(), nn.Linear(w, 10)) for w, _ in recipes]
optimizer = torch.optim.Adam(
    {"params": model.parameters(), "lr": rate}
    for model, (_, rate) in zip(models, recipes, strict=True)
)
n, s = len(models), len(shards)


@torch.no_grad()
def error(expert: int, rows: Tensor) -> Tensor:
    return (models[expert](x[rows]).argmax(1) != y[rows]).float().mean()


def score(experts: Tensor, shard: int) -> Tensor:
    """One forward pass for each expert. Over the shards, these add up to its error rate."""
    share = len(shards[shard]) / sum(map(len, shards))
    return torch.stack([error(expert, shards[shard]) for expert in experts]) * share


passes = 0


def counted_score(experts: Tensor, shard: int) -> Tensor:
    global passes
    passes += len(experts)
    return score(experts, shard)


lazy = torchdewa.DEWA_S(n, s, b_e=5, scale=0.1, half_life=40)
eager = torchdewa.EWA(n, s, half_life=40)
names = [f"width={width} rate={rate}" for width, rate in recipes]
served = []

with (
    torchdewa.RegretMeter(lazy, log_dir=options.out / "DEWA-S", names=names) as lazy_meter,
    torchdewa.RegretMeter(eager, log_dir=options.out / "EWA", names=names) as eager_meter,
):
    for _ in range(options.steps):
        batch = train[torch.randint(len(train), (32,))]
        optimizer.zero_grad()
        sum(nn.functional.cross_entropy(model(x[batch]), y[batch]) for model in models).backward()
        optimizer.step()

        served.append([1 - error(learner.expert, test) for learner in (lazy, eager)])
        played = lazy.step(counted_score)

        # Only the comparison needs the rest: it scores every model on every shard.
        costs = torch.stack([score(torch.arange(n), shard) for shard in range(s)], 1)
        lazy_meter.update(costs, played)
        eager_meter.update(costs, eager.step(costs))

everything, accuracy = options.steps * n * s, torch.tensor(served).mean(0)
print(f"Scoring everything: {everything:,} forward passes, {accuracy[1]:.1%} accuracy served")
print(f"DEWA-S:             {passes:,} forward passes, {accuracy[0]:.1%} accuracy served")
print(f"It saved {1 - passes / everything:.0%} of them, and ends on {names[lazy.expert]}.")
print(f"Curves: tensorboard --logdir {options.out}")
