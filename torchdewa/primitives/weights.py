"""Exponential weights: learning rates and sampling.

Expert i is picked with probability proportional to `exp(-eta * total[i])`, where `total` adds up
the losses. The adaptive rate is AdaHedge (de Rooij, van Erven, Grünwald and Koolen, JMLR 2014):
`eta = ln(n) / gap`, where `gap` adds up how far each day's expected loss was above the mix loss,
`-ln(sum(probs * exp(-eta * loss))) / eta`. It starts infinite, and has the inverse unit of the
losses, so the picks do not depend on that unit.

One exploding loss would swell the gap, and so end the learning. So the rate is reviewed at fixed
intervals. A *usual* day is the one whose losses had the 8th widest range. If a day before the last
review added over 100 times that range to the gap, the gap starts again from the range. The wait
tells a spike from a lasting change of scale, and at most 7 spikes of one size are ever forgiven.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.tuples import replace

# The places in `Weights.peaks`: the widest ranges in falling order, which end on the usual one; and
# the most that one day added to the gap, before the last review and since.
USUAL, OLDER, NEWER = range(7, 10)
# A lower factor or a shorter wait recovers from a spike sooner, and more often takes honest noise
# or a real change of scale for one. Both are part of the picks for a seed, so they must not change.
SPIKE = 100.0
REVIEW_DAYS = 16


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
    peaks: Tensor  # [..., 10]: what tells a spike from a usual day

    @classmethod
    def start(cls, n: int, uniform: Tensor) -> "Weights":
        """Equal weights, one vector for each of the numbers in `uniform`, which draw the picks."""
        mass = uniform.new_ones(*uniform.shape, n)
        floor = torch.zeros_like(uniform)
        lost = uniform.new_zeros(*uniform.shape, n + 2)
        pick = draw(mass, uniform)
        peaks = uniform.new_zeros(*uniform.shape, NEWER + 1)
        return cls(torch.zeros_like(mass), mass, floor, floor.clone(), pick, lost, peaks)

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


def weigh(lag: Tensor, gap: Tensor) -> Tensor:
    """The mass of lags, `[..., n]`, at the adaptive rate."""
    log_n = math.log(max(lag.shape[-1], 2))
    largest = torch.finfo(lag.dtype).max
    return (lag * (-log_n / gap).clamp(min=-largest)[..., None]).exp()


@dataclass(frozen=True)
class Hedge:
    """The weight rule. `eta=None` adapts the rate; each day multiplies the past by `decay`."""

    eta: float | None
    decay: float = 1.0
    review_days: int = REVIEW_DAYS
    spike: float = SPIKE

    def update(
        self, old: Weights, losses: Tensor, uniform: Tensor, day: int | Tensor
    ) -> tuple[Weights, Tensor]:
        """Learn from `losses`, `[days, ..., n]`. `uniform`, `[days, ...]`, draws the next picks.

        `day` numbers the first day. Returns the new weights, and the pick played on each day.
        """
        limits = torch.finfo(losses.dtype)
        losses = losses.clamp(-limits.max / 4, limits.max / 4)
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
            mass, growth, old = self._adapt(old, lags, excess, day)
        else:
            mass = (lags * -min(self.eta, limits.max)).exp()
            growth = torch.zeros_like(old.gap)
        picks = draw(mass, uniform)

        fade = self.decay ** len(losses)
        rise = (running_sum(least, self.decay)[-1] + lead[-1])[..., 0]
        floor = rise.add(old.floor, alpha=fade)
        gap = growth.add(old.gap, alpha=fade)
        lost = old.lost
        if compensated:  # Kahan's summation: what is rounded off today is added tomorrow.
            sums = torch.stack([old.floor, old.gap], -1)
            steps = torch.stack([rise, growth], -1) + old.lost[..., -2:]
            new_sums = sums + steps
            floor, gap = new_sums.unbind(-1)
            lag_lost = (moved[-1] - lead[-1]) - (lags[-1] - old.lag)
            lost = torch.cat([lag_lost, steps - (new_sums - sums)], -1)
        new = Weights(lags[-1], mass[-1], floor, gap, picks[-1], lost, old.peaks)
        return new, torch.cat([old.pick[None], picks[:-1]])

    def temperature(self, weights: Weights) -> Tensor:
        """`1 / eta`, as it will be once a spike that awaits its review is forgiven."""
        if self.eta is not None:
            return torch.full_like(weights.gap, 1 / self.eta)
        usual = weights.peaks[..., USUAL]
        spiked = weights.peaks[..., OLDER:].amax(-1) > self.spike * usual
        return torch.where(spiked, usual, weights.gap) / math.log(max(weights.lag.shape[-1], 2))

    def _adapt(
        self, old: Weights, lags: Tensor, excess: Tensor, first: int | Tensor
    ) -> tuple[Tensor, Tensor, Weights]:
        """The mass after each day, the growth of the gap, and `old` as the reviews leave it."""
        ceiling = torch.finfo(lags.dtype).max / 4
        log_n = math.log(max(lags.shape[-1], 2))
        ranges = excess.amax(-1)
        # Measured from the day's new leader, equal losses give a gap of exactly 0.
        mixed = torch.cat([old.lag[None], lags[:-1]]) + excess
        lead = mixed.amin(-1, keepdim=True)
        mixed = mixed - lead
        excess = excess - lead

        mass = old.mass
        gap = old.gap
        growth = torch.zeros_like(old.gap)
        masses = []
        rises = []
        for day in range(len(lags)):  # Each day's rate depends on the day before.
            before = mass.sum(-1)
            after = weigh(mixed[day], gap).sum(-1)
            rise = torch.linalg.vecdot(mass, excess[day]) / before
            rises.append(
                rise.addcmul(gap, (after / before).log(), value=1 / log_n).clamp(0, ceiling)
            )
            growth = rises[-1].add(growth, alpha=self.decay).clamp(max=ceiling)
            # In a compiled graph this is a tensor, which cannot be tested. It then counts as maybe.
            due = (first + day + 1) % self.review_days == 0
            if due is not False or day == len(lags) - 1:
                since = ranges[day + 1 - len(rises) : day + 1]
                old = replace(old, peaks=self._note(old.peaks, since, rises))
                rises = []
            if due is not False:
                old, growth = self._review(old, growth, due)
            gap = growth.add(old.gap, alpha=self.decay ** (day + 1))
            mass = weigh(lags[day], gap)
            masses.append(mass)
        return torch.stack(masses), growth, old

    def _note(self, peaks: Tensor, ranges: Tensor, rises: list[Tensor]) -> Tensor:
        """The peaks after more days, whose `ranges` are `[days, ...]`."""
        ranges = ranges.movedim(0, -1)
        most = torch.stack(rises, -1)
        if self.decay < 1:
            ages = torch.arange(len(rises) - 1, -1, -1, device=peaks.device, dtype=peaks.dtype)
            fade = self.decay**ages
            peaks = peaks * self.decay ** len(rises)
            ranges = ranges * fade
            most = most * fade
        widest = torch.cat([peaks[..., :OLDER], ranges], -1).topk(OLDER).values
        newer = peaks[..., NEWER:].maximum(most.amax(-1, keepdim=True))
        return torch.cat([widest, peaks[..., OLDER:NEWER], newer], -1)

    def _review(self, old: Weights, growth: Tensor, due: bool | Tensor) -> tuple[Weights, Tensor]:
        """Forgive a spike. Inside a compiled graph, `due` is a tensor and may be false."""
        usual, older, newer = old.peaks[..., USUAL:].unbind(-1)
        spiked = (usual > 0) & (older > self.spike * usual) & due
        aged = torch.stack([older.maximum(newer) * ~spiked, torch.zeros_like(newer)], -1)
        peaks = torch.cat([old.peaks[..., :OLDER], aged], -1)
        peaks = torch.where(due, peaks, old.peaks) if isinstance(due, Tensor) else peaks
        lost = torch.cat([old.lost[..., :-1], old.lost[..., -1:] * ~spiked[..., None]], -1)
        reviewed = replace(old, gap=old.gap * ~spiked, lost=lost, peaks=peaks)
        return reviewed, torch.where(spiked, usual, growth)
