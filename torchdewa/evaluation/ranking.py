"""Rank the models of a file by their true costs."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ..readers.named_costs import NamedCosts
from .regret import true_costs

# Student's t at 97.5%, for 1 to 19 degrees of freedom.
_T = [12.71, 4.3, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23, 2.2, 2.18, 2.16, 2.14, 2.13]
_T += [2.12, 2.11, 2.1, 2.09]
_CHUNK_CELLS = 1 << 22


@dataclass(frozen=True)
class Model:
    name: str
    cost: float  # The mean a day, over the servers as the aggregation has it.
    behind: float
    margin: float | None  # Half the 95% interval of `behind`.
    per_cell: float  # The mean of its cells, as a score if the file held scores.
    coverage: float


def rank_models(data: NamedCosts, p: float) -> list[Model]:
    """Best first. Neighbouring days are alike, so the margins come from blocks of days."""
    days, n, s = data.costs.shape
    present = torch.ones(days, s, dtype=torch.bool) if data.present is None else data.present
    span = max(1, _CHUNK_CELLS // (n * s))
    chunks = zip(data.costs.split(span), present.split(span), strict=True)
    daily = torch.cat([true_costs(costs, mask, p) for costs, mask in chunks]).numpy()
    by_server = data.costs.numpy().sum(0, np.float64).T
    costs, cells = daily.mean(0), by_server.sum(0) / max(int(present.sum()), 1)
    order = costs.argsort(kind="stable")

    count = min(days, max(4, math.isqrt(days)))
    units = by_server * s / days if p == 1 and days < min(4, s) else daily
    count = min(count if units is daily else s, len(_T) + 1)
    blocks = np.stack([block.mean(0) for block in np.array_split(units, count)])
    gaps = blocks - blocks[:, order[:1]]
    margins = _T[count - 2] * gaps.std(0, ddof=1) / math.sqrt(count) if count > 1 else None
    return [
        Model(
            data.experts[i],
            float(costs[i]),
            float(costs[i] - costs[order[0]]),
            None if margins is None else float(margins[i]),
            float(cells[i] if data.top_score is None else data.top_score - cells[i]),
            1.0 if data.coverage is None else data.coverage[i],
        )
        for i in order
    ]
