"""What a user would write: one vectorized day at a time, at a fixed rate and with no checks.

Each loop picks an expert, estimates the costs, counts the words and updates the weights.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

NumpyDay = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, int]]
TorchDay = Callable[[Tensor], tuple[Tensor, Tensor]]


def numpy_loop(days: np.ndarray, estimate: NumpyDay, eta: float) -> int:
    generator = np.random.default_rng(0)
    totals = np.zeros(days.shape[1])
    words = 0
    for costs in days:
        running = np.exp(-eta * (totals - totals.min())).cumsum()
        running.searchsorted(generator.random() * running[-1])
        estimates, reports = estimate(costs, generator)
        totals += estimates
        words += reports + costs.shape[1]
    return words


def torch_loop(days: Tensor, estimate: TorchDay, eta: float) -> Tensor:
    totals = days.new_zeros(days.shape[1])
    words = days.new_zeros((), dtype=torch.int64)
    for costs in days:
        torch.multinomial(torch.softmax(-eta * totals, 0), 1)
        estimates, reports = estimate(costs)
        totals += estimates
        words += reports + costs.shape[1]
    return words


def thinning(n: int, b_e: int) -> tuple[NumpyDay, TorchDay]:
    """DEWA-S as the paper states it: a coin for each cell."""

    def in_numpy(costs: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, int]:
        odds = costs if b_e == n else costs * (b_e / n)
        counts = (generator.random(costs.shape, np.float32) < odds).sum(1)
        return counts * (n / b_e), counts.sum()

    def in_torch(costs: Tensor) -> tuple[Tensor, Tensor]:
        counts = (torch.rand_like(costs) < (costs if b_e == n else costs * (b_e / n))).sum(1)
        return counts * (n / b_e), counts.sum()

    return in_numpy, in_torch


def sampled_thinning(n: int, s: int, b_e: int) -> NumpyDay:
    """DEWA-S by a user who reads only the sampled cells, drawn with replacement."""
    servers = np.arange(s)

    def in_numpy(costs: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, int]:
        experts = generator.integers(n, size=(b_e, s))
        named = experts[generator.random((b_e, s), np.float32) < costs[experts, servers]]
        return np.bincount(named, minlength=n) * (n / b_e), len(named)

    return in_numpy


def walk(s: int, p: float) -> tuple[NumpyDay, TorchDay]:
    """DEWA-M, or for a finite p DEWA-L, at b_e = n."""
    gain = 1 / math.gamma(1 - 1 / p)

    def in_numpy(costs: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, int]:
        walked = costs.T[generator.permutation(s)]
        if p < math.inf:
            walked *= generator.standard_exponential((s, 1), np.float32) ** (-1 / p)
        best = np.maximum.accumulate(walked)
        return best[-1] * gain, np.count_nonzero(best[1:] > best[:-1]) + np.count_nonzero(best[0])

    def in_torch(costs: Tensor) -> tuple[Tensor, Tensor]:
        walked = costs[:, torch.randperm(s, device=costs.device)]
        if p < math.inf:
            walked *= costs.new_empty(s).exponential_() ** (-1 / p)
        best = walked.cummax(1).values
        return best[:, -1] * gain, (best[:, 1:] > best[:, :-1]).sum() + (best[:, 0] > 0).sum()

    return in_numpy, in_torch
