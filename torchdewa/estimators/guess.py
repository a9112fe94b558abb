"""DEWA-F's guess of every cell, which follows what is read as a Kalman filter would.

    guess[i, j] = levels[j] + skills[i] + details[i, j]

So news about a server or an expert reaches all its cells in one addition, and a day's work grows
with the cells read and with n, not with n·s. No gain depends on the costs, so the guess follows
their shift and their unit. A *doubt* is a variance, in units of the noise of one reading.

A cell that explodes must not drag the guess along, or later estimates would be as wild. So an
expert's guess moves by at most its `reach`, which grows each time that it is needed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .base import Memory

# The costs are taken to change over a *horizon*: the half-life, or this many times the days so far
# if that is less. The doubt about a skill then grows by (DRIFT / horizon)**2 a day.
HORIZON_PER_DAY = 6.0
HEAD_START = 8.0
DRIFT = 7.0
LEVEL_DRIFT = 0.3  # The same for a level, as a share of that.
FIRST_REACH = 10.0
REACH_GROWTH = 4.0
AGREEMENT = 1.5  # A shift of all costs must be this many times the experts' disagreement about it.
UNSEEN = 100.0  # The doubt about what was never read.


class Reading(NamedTuple):
    """A day's cells: `[replicas, slots, columns]`. Those not `read` hold zeros."""

    experts: Tensor
    surprises: Tensor  # The cost less its guess.
    read: Tensor
    chances: Tensor


def start(like: Tensor, n: int, columns: int) -> Memory:
    """The guess before any reading, with a replica for each element of `like`."""
    by_expert = like.new_zeros(len(like), n)
    by_column = like.new_zeros(len(like), columns)
    return {
        "shares": like.new_ones(columns),  # The weight of each column in the true cost.
        "levels": by_column,
        "skills": by_expert,
        "details": like.new_zeros(len(like), n, columns),
        "detail_sums": by_expert,
        "counts": like.new_zeros(len(like), n, columns),
        "level_doubts": by_column + UNSEEN,
        "skill_doubts": by_expert + UNSEEN,
        "reaches": by_expert,  # 0 is no limit.
        "age": torch.zeros_like(like),
    }


def standings(memory: Memory) -> Tensor:
    """Each expert's guessed cost a day, but for the levels, which all share: `[replicas, n]`."""
    return memory["skills"] * memory["shares"].sum() + memory["detail_sums"]


def of_cells(memory: Memory, experts: Tensor) -> Tensor:
    """The guesses of `experts`, `[replicas, slots, columns]`."""
    skills = _spread(memory["skills"], experts)
    return memory["levels"][:, None] + skills + memory["details"].gather(1, experts)


def of_experts(memory: Memory, present: Tensor) -> Tensor:
    """Each expert's guessed cost over the `present` columns, `[replicas, columns]`."""
    shares = memory["shares"] * present
    common = (memory["levels"] * shares).sum(-1, keepdim=True)
    details = (memory["details"] * shares[:, None]).sum(-1)
    return common + memory["skills"] * shares.sum(-1, keepdim=True) + details


def first_look(memory: Memory, costs: Tensor, present: Tensor) -> Memory:
    """Start from all the `costs`, `[replicas, n, columns]`, of the `present` columns."""
    ordered = costs.sort(1).values
    seen = present.any(-1, keepdim=True)
    levels = ordered[:, costs.shape[1] // 2]
    reach = FIRST_REACH * ((levels - ordered[:, 0]) * present).amax(-1, keepdim=True)
    apart = (costs - levels[:, None]).minimum(reach[..., None]) * present[:, None]
    columns = present.sum(-1, keepdim=True).clamp(min=1)
    skills = apart.sum(-1) / columns
    details = (apart - skills[..., None]) * present[:, None]
    return {
        "levels": levels.where(present, (levels * present).sum(-1, keepdim=True) / columns),
        "skills": skills,
        "details": details,
        "detail_sums": (details * memory["shares"]).sum(-1),
        "counts": memory["counts"] + present[:, None],
        "level_doubts": memory["level_doubts"] * ~present,
        "skill_doubts": memory["skill_doubts"] * ~seen,
        "reaches": reach.expand_as(skills),
    }


def update(memory: Memory, reading: Reading, half_life: float) -> Memory:
    """Hand each surprise out: to all cells, to its column, to its expert, and to its own cell."""
    experts, surprises, read, chances = reading
    shares = memory["shares"]
    reaches = memory["reaches"]
    heard = read.flatten(1).any(-1, keepdim=True)
    precision = read * (shares / shares.mean())
    horizon = (HORIZON_PER_DAY * (memory["age"][:, None] + HEAD_START)).clamp(max=half_life)
    drift = (DRIFT / horizon) ** 2 * heard

    totals = _collect(precision, experts, reaches)
    shift = _common_shift(_collect(precision * surprises, experts, reaches) / totals, totals > 0)
    surprises = (surprises - shift[..., None]) * read
    limits = reaches.where(reaches > 0, torch.inf)
    calm = surprises.abs() <= limits.amin(-1)[:, None, None]
    surprises = surprises.clamp(-_spread(limits, experts), _spread(limits, experts))
    needed = REACH_GROWTH * surprises.abs().flatten(1)
    reaches = reaches.scatter_reduce(1, experts.flatten(1), needed, "amax")

    skill_doubts = memory["skill_doubts"] + drift
    level_doubts = memory["level_doubts"]
    trust = calm * precision / (1 + precision * _spread(skill_doubts, experts))
    level_doubts = level_doubts + LEVEL_DRIFT * drift
    level_doubts = level_doubts / (1 + level_doubts * trust.sum(1))
    levels = level_doubts * (trust * surprises).sum(1)
    surprises = surprises - levels[:, None]

    skill_doubts = skill_doubts / (1 + skill_doubts * totals)
    skills = skill_doubts * _collect(precision * surprises, experts, reaches)
    surprises = surprises - _spread(skills, experts)

    counts = memory["counts"].scatter_add(1, experts, read.to(shares.dtype))
    window = 1 + horizon[..., None] * chances  # The readings that a cell has had within it.
    details = surprises * read / counts.gather(1, experts).clamp(min=1).minimum(window)
    return {
        "levels": memory["levels"] + shift + levels,
        "skills": memory["skills"] + skills,
        "details": memory["details"].scatter_add(1, experts, details),
        "detail_sums": memory["detail_sums"] + _collect(details * shares, experts, reaches),
        "counts": counts,
        "level_doubts": level_doubts,
        "skill_doubts": skill_doubts,
        "reaches": reaches,
        "age": memory["age"] + heard[:, 0],
    }


def _common_shift(means: Tensor, read: Tensor) -> Tensor:
    """What all the experts that were read agree on: `[replicas, 1]`. One spike cannot fake it."""
    witnesses = read.sum(-1, keepdim=True)
    mean = means.where(read, 0).sum(-1, keepdim=True) / witnesses
    high = means.where(read, -torch.inf).amax(-1, keepdim=True)
    doubt = AGREEMENT * (high - means.where(read, torch.inf).amin(-1, keepdim=True))
    return torch.where((witnesses > 1) & (mean.abs() > doubt), mean * (1 - (doubt / mean) ** 2), 0)


def _spread(by_expert: Tensor, experts: Tensor) -> Tensor:
    return by_expert.gather(1, experts.flatten(1)).view_as(experts)


def _collect(cells: Tensor, experts: Tensor, like: Tensor) -> Tensor:
    return torch.zeros_like(like).scatter_add_(1, experts.flatten(1), cells.flatten(1))
