"""Choose among models by their errors on private shards, one on each rank.

    torchrun --nproc-per-node 4 examples/distributed_selection.py

This needs scikit-learn, for its digits.
"""

import os
import sys

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import Tensor

import torchdewa

DAYS = 500
BATCH = 32

if os.environ["LOCAL_WORLD_SIZE"] == os.environ["WORLD_SIZE"]:  # One machine: keep to loopback.
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
dist.init_process_group("gloo")
rank = dist.get_rank()
ranks = dist.get_world_size()

# Every rank has the same public rows, and keeps one private shard of the rest.
torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
x = torch.tensor(pixels) / 16
y = torch.tensor(digits)
public, private = torch.randperm(len(x)).tensor_split([300])
shard = private.tensor_split(ranks)[rank]

# The candidates: kernel ridge classifiers, fitted to the public rows.
recipes = [(2.0**i, 10.0**j) for i in range(-13, 7, 2) for j in range(-2, 2)]
labels = torch.nn.functional.one_hot(y[public]).double()


def kernel(rows: Tensor, gamma: float) -> Tensor:
    return (-gamma * torch.cdist(x[rows], x[public]) ** 2).exp()


fits = [
    torch.linalg.solve(kernel(public, gamma) + ridge * torch.eye(len(public)), labels)
    for gamma, ridge in recipes
]


def error(expert: int, rows: Tensor) -> Tensor:
    return ((kernel(rows, recipes[expert][0]) @ fits[expert]).argmax(1) != y[rows]).double().mean()


scored = 0


def score(experts: Tensor, server: int) -> Tensor:
    """The errors, on a batch of this rank's shard, of just the models that it is asked about."""
    global scored
    scored += len(experts)
    batch = shard[torch.randint(len(shard), (BATCH,))]
    return torch.stack([error(expert, batch) for expert in experts])


learner = torchdewa.DEWA_S(len(recipes), ranks, b_e=4, scale=0.25)
learner = torchdewa.distributed.Distributed(learner, timeout=120)
for _ in range(DAYS):
    learner.step(score)

pick = int(learner.expert)
errors = torch.stack([error(expert, shard) for expert in range(len(recipes))])
report = (
    f"rank {rank} serves model {pick} and scored {scored / (DAYS * len(recipes)):.0%} of them. "
    f"Error on its shard: {errors[pick]:.1%} (best {errors.min():.1%}, mean {errors.mean():.1%})\n"
)
print(report + (f"{learner.accountant}\n" if rank == 0 else ""), end="", flush=True)
dist.destroy_process_group()
