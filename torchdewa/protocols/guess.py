"""DEWA-F's guess of every cell, which follows what is read as a Kalman filter would.

    guess[i, j] = levels[j] + skills[i] + details[i, j]

So news about a server or an expert reaches all its cells in one addition, and a day's work grows
with the cells read and with n, not with n·s. No gain depends on the costs, so the guess follows
their shift and their unit. Variances are in units of the noise of one reading. An *innovation* is a
cost less its guess. Masks are multiplied in as 0 or 1, so that no shape depends on the data.

A cell that explodes must not drag the guess along, or later estimates would be as wild. So an
expert's innovations are clipped to its *reach*, which grows each time that it is needed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..primitives.aggregation import lower_median
from ..rules.base import Tensors, with_expert

# These constants are part of DEWA-F's picks for a seed, so a release must not change them. The
# regret table of `benchmarks/selection.py` shows their effect.
#
# The costs are taken to change over a *horizon*: the half-life, or `HORIZON_PER_DAY` times the days
# so far and the `HEAD_START`, if that is less. A skill's variance grows by (DRIFT / horizon)**2 a
# day. More drift follows a change sooner, and follows more of the noise.
HORIZON_PER_DAY = 6.0
HEAD_START = 8.0
DRIFT = 7.0
LEVEL_DRIFT = 0.3  # The same for a level, as a share of that.
# A longer reach follows a real jump sooner, and lets a spike do more harm.
FIRST_REACH = 10.0  # Times the first day's distance from the median cost to the least.
REACH_GROWTH = 4.0  # Times the largest clipped innovation.
AGREEMENT = 1.5  # A shift of all costs must be this many times the experts' disagreement about it.
UNSEEN = 100.0  # The variance of what was never read.

# The keys of the variances in the memory, and so in checkpoints.
LEVEL_VARIANCES = "level_doubts"
SKILL_VARIANCES = "skill_doubts"


class ReadCells(NamedTuple):
    """A day's cells: `[replicas, slots, columns]`. Those not `read` hold zeros."""

    experts: Tensor
    innovations: Tensor  # The cost less its guess.
    read: Tensor
    chances: Tensor


def start(like: Tensor, n: int, columns: int) -> Tensors:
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
        LEVEL_VARIANCES: by_column + UNSEEN,
        SKILL_VARIANCES: by_expert + UNSEEN,
        "reaches": by_expert,  # 0 is no limit.
        "age": torch.zeros_like(like),
    }


def standings(memory: Tensors) -> Tensor:
    """Each expert's guessed cost a day, but for the levels, which all share: `[replicas, n]`."""
    return memory["skills"] * memory["shares"].sum() + memory["detail_sums"]


def of_cells(memory: Tensors, experts: Tensor) -> Tensor:
    """The guesses of `experts`, `[replicas, slots, columns]`."""
    skills = _spread(memory["skills"], experts)
    return memory["levels"][:, None] + skills + memory["details"].gather(1, experts)


def of_experts(memory: Tensors, present: Tensor) -> Tensor:
    """Each expert's guessed cost over the `present` columns, `[replicas, columns]`."""
    shares = memory["shares"] * present
    common = (memory["levels"] * shares).sum(-1, keepdim=True)
    details = (memory["details"] * shares[:, None]).sum(-1)
    return common + memory["skills"] * shares.sum(-1, keepdim=True) + details


def first_look(memory: Tensors, costs: Tensor, present: Tensor, awake: Tensor | None) -> Tensors:
    """Start from the `awake` experts' `costs`, `[replicas, n, columns]`, in `present` columns."""
    read = present[:, None]
    if awake is not None:  # A sleeper is guessed to be a usual expert.
        costs = costs.where(awake[:, None], lower_median(costs, awake))
        read = read & awake[:, None]
    ordered = costs.sort(1).values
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
        "counts": memory["counts"] + read,
        LEVEL_VARIANCES: memory[LEVEL_VARIANCES] * ~present,
        SKILL_VARIANCES: memory[SKILL_VARIANCES] * ~read.any(-1),
        "reaches": reach.expand_as(skills),
    }


def restarted(memory: Tensors, expert: int, standing: Tensor) -> Tensors:
    """The guess with nothing known of this expert but its `standing`, `[replicas, 1]`."""
    fresh: dict[str, Tensor | float] = {
        "skills": standing / memory["shares"].sum(),
        "detail_sums": 0.0,
        SKILL_VARIANCES: UNSEEN,
        "reaches": memory["reaches"].amin(-1, keepdim=True),
    }
    by_expert = {name: with_expert(memory[name], expert, value) for name, value in fresh.items()}
    by_cell = {name: with_expert(memory[name].mT, expert, 0).mT for name in ("details", "counts")}
    return by_expert | by_cell


def resized(old: Tensors, new: Tensors) -> Tensors:
    """Mend `new`, which has the columns of `old` that remain. The experts keep their order."""
    detail_sums = (new["details"] * new["shares"]).sum(-1)
    usual = old["levels"].mean(-1, keepdim=True)
    is_known = torch.arange(len(new["shares"]), device=usual.device) < len(old["shares"])
    return {
        "skills": standings(old) / old["shares"].sum() - detail_sums / new["shares"].sum(),
        "detail_sums": detail_sums,
        "levels": new["levels"].where(is_known, usual),
    }


def update(memory: Tensors, reading: ReadCells, half_life: float) -> Tensors:
    """Explain the innovations in four steps. Each leaves the rest to the next."""
    experts, innovations, read, chances = reading
    shares = memory["shares"]
    reaches = memory["reaches"]
    heard = read.flatten(1).any(-1, keepdim=True)
    precision = read * (shares / shares.mean())
    horizon = (HORIZON_PER_DAY * (memory["age"][:, None] + HEAD_START)).clamp(max=half_life)
    drift = (DRIFT / horizon) ** 2 * heard

    # 1. A shift of all the costs.
    totals = _collect(precision, experts, reaches)
    shift = _common_shift(_collect(precision * innovations, experts, reaches) / totals, totals > 0)
    innovations = (innovations - shift[..., None]) * read
    limits = reaches.where(reaches > 0, torch.inf)
    is_inlier = innovations.abs() <= limits.amin(-1)[:, None, None]
    innovations = innovations.clamp(-_spread(limits, experts), _spread(limits, experts))
    needed = REACH_GROWTH * innovations.abs().flatten(1)
    reaches = reaches.scatter_reduce(1, experts.flatten(1), needed, "amax")

    # 2. The level of each column.
    skill_variances = memory[SKILL_VARIANCES] + drift
    level_variances = memory[LEVEL_VARIANCES]
    weight = is_inlier * precision / (1 + precision * _spread(skill_variances, experts))
    level_variances = level_variances + LEVEL_DRIFT * drift
    level_variances = level_variances / (1 + level_variances * weight.sum(1))
    levels = level_variances * (weight * innovations).sum(1)
    innovations = innovations - levels[:, None]

    # 3. The skill of each expert.
    skill_variances = skill_variances / (1 + skill_variances * totals)
    skills = skill_variances * _collect(precision * innovations, experts, reaches)
    innovations = innovations - _spread(skills, experts)

    # 4. The detail of each cell, as a running mean.
    counts = memory["counts"].scatter_add(1, experts, read.to(shares.dtype))
    window = 1 + horizon[..., None] * chances  # The readings that a cell has had within it.
    details = innovations * read / counts.gather(1, experts).clamp(min=1).minimum(window)
    return {
        "levels": memory["levels"] + shift + levels,
        "skills": memory["skills"] + skills,
        "details": memory["details"].scatter_add(1, experts, details),
        "detail_sums": memory["detail_sums"] + _collect(details * shares, experts, reaches),
        "counts": counts,
        LEVEL_VARIANCES: level_variances,
        SKILL_VARIANCES: skill_variances,
        "reaches": reaches,
        "age": memory["age"] + heard[:, 0],
    }


def _common_shift(means: Tensor, read: Tensor) -> Tensor:
    """What all the experts that were read agree on: `[replicas, 1]`. One spike cannot fake it."""
    count_read = read.sum(-1, keepdim=True)
    mean = means.where(read, 0).sum(-1, keepdim=True) / count_read
    high = means.where(read, -torch.inf).amax(-1, keepdim=True)
    margin = AGREEMENT * (high - means.where(read, torch.inf).amin(-1, keepdim=True))
    return torch.where(
        (count_read > 1) & (mean.abs() > margin), mean * (1 - (margin / mean) ** 2), 0
    )


def _spread(by_expert: Tensor, experts: Tensor) -> Tensor:
    """Give each cell the value of its expert."""
    return by_expert.gather(1, experts.flatten(1)).view_as(experts)


def _collect(cells: Tensor, experts: Tensor, like: Tensor) -> Tensor:
    """The sum of each expert's cells, in the shape of `like`."""
    return torch.zeros_like(like).scatter_add_(1, experts.flatten(1), cells.flatten(1))
