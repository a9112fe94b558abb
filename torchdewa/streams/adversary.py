"""A strong adaptive adversary: it sees the day's probabilities before it sets the costs."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..primitives.exponents import Aggregation, exponent
from ..support.arguments import integer

Adversary = Callable[[Tensor], Tensor]


def leader_adversary(s: int, aggregation: Aggregation = "sum") -> Adversary:
    """Charges a true cost of 1 to the likeliest experts, until they hold half the probability.

    The learner expects to pay at least 1/2 every day. A learner that piles its probability on a
    few leaders lets all the others off, and so gets linear regret.
    """
    share = integer("s", s) ** (-1 / exponent(aggregation))

    def costs(probs: Tensor) -> Tensor:
        ranked, order = probs.sort(descending=True, stable=True)
        charged = ranked.cumsum(0) - ranked < 0.5 - 1e-9
        column = torch.zeros_like(probs).scatter(0, order, charged.to(probs) * share)
        return column[:, None].repeat(1, s)

    return costs
