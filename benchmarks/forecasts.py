"""The real forecasts that `mixture.py` blends: `[days, experts, sites]`, and their targets."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

DAY = 24  # hours
WEEK = 7 * DAY


def flusight(folder: Path) -> tuple[Tensor, Tensor]:
    with np.load(folder / "benchmarks/flusight-forecasts.npz") as arrays:
        predictions, targets = (
            torch.tensor(arrays[k]).double() for k in ("predictions", "targets")
        )
    return predictions, targets


def bus(folder: Path) -> tuple[Tensor, Tensor]:
    """Fourteen simple forecasters of each hour's passengers, from the second week on."""
    with np.load(folder / "benchmarks/montevideo-bus.npz") as arrays:
        counts = torch.tensor(arrays["targets"].astype(float))

    def lagged(hours: int) -> Tensor:
        return torch.cat([torch.full_like(counts[:hours], torch.nan), counts[:-hours]])

    def smoothed(rate: float, period: int) -> Tensor:
        level = lagged(period)
        for t in range(2 * period, len(counts)):
            level[t] = level[t - period].lerp(counts[t - period], rate)
        return level

    experts = [lagged(hours) for hours in (1, 2, DAY, WEEK)]
    experts += [smoothed(rate, 1) for rate in (0.5, 0.2, 0.02)]
    experts += [smoothed(rate, DAY) for rate in (0.5, 0.25, 0.1)]
    experts.append(smoothed(0.5, WEEK))
    for lags in (range(1, 4), range(DAY, 4 * DAY, DAY), range(DAY, WEEK + 1, DAY)):
        experts.append(torch.stack([lagged(hours) for hours in lags]).median(0).values)
    return torch.stack(experts, 1)[WEEK:], counts[WEEK:]


def with_a_wild_expert(predictions: Tensor, expert: int, seed: int) -> Tensor:
    """One expert is 1,000 times too high in 1% of its forecasts."""
    generator = torch.Generator().manual_seed(seed)
    is_wild = torch.rand(predictions[:, 0].shape, generator=generator) < 0.01
    changed = predictions.clone()
    changed[:, expert] *= 1 + 999 * is_wild
    return changed
