"""Exponential weights: learning rates and sampling.

Expert i is picked with probability proportional to `exp(-eta * total[i])`, where `total` adds up
the losses. The adaptive rate is AdaHedge (de Rooij, van Erven, Grünwald and Koolen, JMLR 2014):
`eta = ln(n) / gap`, where `gap` adds up how far each day's expected loss was above the mix loss,
`-ln(sum(probs * exp(-eta * loss))) / eta`. It starts infinite, and has the inverse unit of the
losses, so the picks do not depend on that unit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Weights(NamedTuple):
    """The state of any number of weight vectors.

    The totals are kept as lags behind the leader, which stay small where it matters, however long
    the run and however large the costs.
    """

    lag: Tensor  # [..., n]: total - floor
    mass: Tensor  # [..., n]: exp(-eta * lag), so the leader's is 1
    floor: Tensor  # [...]: the leader's total
    gap: Tensor  # [...]: AdaHedge's sum
    pick: Tensor  # [...]: the draw for the coming day
    lost: Tensor  # [..., n + 2]: what float32 rounded off lag, floor and gap

    @classmethod
    def start(cls, n: int, uniform: Tensor) -> "Weights":
        """Equal weights, one vector for each of the numbers in `uniform`, which draw the picks."""
        mass = uniform.new_ones(*uniform.shape, n)
        floor, lost = torch.zeros_like(uniform), uniform.new_zeros(*uniform.shape, n + 2)
        return cls(torch.zeros_like(mass), mass, floor, floor.clone(), draw(mass, uniform), lost)

    def probs(self) -> Tensor:
        return self.mass / self.mass.sum(-1, keepdim=True)

    def totals(self) -> Tensor:
        return self.lag + self.floor[..., None]


def draw(mass: Tensor, uniform: Tensor) -> Tensor:
    """An index in proportion to `mass`, `[..., n]`, by inverting its distribution function."""
    running = mass.cumsum(-1)
    share = uniform[..., None].clamp(max=1 - torch.finfo(mass.dtype).eps)
    return (running[..., :-1] <= share * running[..., -1:]).sum(-1)


def running_sum(terms: Tensor, decay: float) -> Tensor:
    """`out[t] = decay * out[t - 1] + terms[t]`, in at most log2(days) passes."""
    if decay == 1:
        return terms.cumsum(0)
    span = 1
    while span < len(terms):
        terms = torch.cat([terms[:span], terms[span:].add(terms[:-span], alpha=decay**span)])
        span *= 2
    return terms


@dataclass(frozen=True)
class Hedge:
    """The weight rule. `eta=None` adapts the rate; each day multiplies the past by `decay`."""

    eta: float | None
    decay: float = 1.0

    def update(self, old: Weights, losses: Tensor, uniform: Tensor) -> tuple[Weights, Tensor]:
        """Learn from `losses`, `[days, ..., n]`. `uniform`, `[days, ...]`, draws the next picks.

        Returns the new weights, and the pick that was played on each day.
        """
        limits = torch.finfo(losses.dtype)
        losses = losses.clamp(max=limits.max / 4)
        least = losses.amin(-1, keepdim=True)
        excess = losses - least
        compensated = limits.bits < 64 and self.decay == 1
        if compensated:
            moved = excess.cumsum(0) + old.lost[..., :-2]
            totals = old.lag + moved
        else:
            totals = running_sum(torch.cat([old.lag[None], excess]), self.decay)[1:]
        totals = totals.clamp(max=limits.max / 4)
        lead = totals.amin(-1, keepdim=True)
        lags = totals - lead

        if self.eta is None:
            mass, growth = self._adapt(old, lags, excess)
        else:
            mass, growth = (lags * -min(self.eta, limits.max)).exp(), torch.zeros_like(old.gap)
        picks = draw(mass, uniform)

        fade = self.decay ** len(losses)
        rise = (running_sum(least, self.decay)[-1] + lead[-1])[..., 0]
        floor, gap, lost = (
            rise.add(old.floor, alpha=fade),
            growth.add(old.gap, alpha=fade),
            old.lost,
        )
        if compensated:  # Kahan's summation: what is rounded off today is added tomorrow.
            sums = torch.stack([old.floor, old.gap], -1)
            steps = torch.stack([rise, growth], -1) + old.lost[..., -2:]
            new_sums = sums + steps
            floor, gap = new_sums.unbind(-1)
            lag_lost = (moved[-1] - lead[-1]) - (lags[-1] - old.lag)
            lost = torch.cat([lag_lost, steps - (new_sums - sums)], -1)
        new = Weights(lags[-1], mass[-1], floor, gap, picks[-1], lost)
        return new, torch.cat([old.pick[None], picks[:-1]])

    def _adapt(self, old: Weights, lags: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """The mass after each day, and the growth of the gap. Each day's rate needs the last's."""
        largest = torch.finfo(lags.dtype).max
        log_n = math.log(max(lags.shape[-1], 2))
        # Measured from the day's new leader, equal losses give a gap of exactly 0.
        mixed = torch.cat([old.lag[None], lags[:-1]]) + excess
        lead = mixed.amin(-1, keepdim=True)
        mixed, excess = mixed - lead, excess - lead

        def weigh(lag: Tensor, gap: Tensor) -> Tensor:
            return (lag * (-log_n / gap).clamp(min=-largest)[..., None]).exp()

        mass, gap, growth, masses = old.mass, old.gap, torch.zeros_like(old.gap), []
        for day in range(len(lags)):
            before, after = mass.sum(-1), weigh(mixed[day], gap).sum(-1)
            step = (mass * excess[day]).sum(-1) / before + gap / log_n * (after / before).log()
            growth = step.clamp(0, largest / 4).add(growth, alpha=self.decay).clamp(max=largest / 4)
            gap = growth.add(old.gap, alpha=self.decay ** (day + 1))
            mass = weigh(lags[day], gap)
            masses.append(mass)
        return torch.stack(masses), growth
