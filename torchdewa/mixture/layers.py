"""A rule's weights put to use: blend the forecasts, and learn from the slope of the loss.

An expert's cost is `slope * (its forecast - the blend)`, and 0 without a forecast. Weights that are
learnt on these costs compete with the best fixed blend, and not only with the best expert
(Cesa-Bianchi and Lugosi, *Prediction, Learning, and Games*, section 2.5).
"""

import torch
from torch import Tensor

from ..engine.weights import Weighing
from ..rules import MLPoly, Rule
from ..rules.base import Tensors
from ..support.settings import is_exactly
from .losses import difference, rounding


def blend(weights: Tensor, forecasts: Tensor) -> Tensor:
    """From `[k, s or 1, n]`, the blends `[k, s, cells]`. A cell without a forecast gets NaN.

    Where only experts without weight have a forecast, those count equally.
    """
    has = ~forecasts.isnan()
    shares = weights[:, :, None] * has
    shares = shares.where(shares.sum(-1, keepdim=True) > rounding(shares.dtype), has)
    return (shares * forecasts.where(has, 0)).sum(-1) / shares.sum(-1)


def costs_of(forecasts: Tensor, blends: Tensor, slopes: Tensor) -> Tensor:
    """Each expert's cost on each server, for each of the blends: `[k, s, n]`."""
    return (slopes[..., None] * difference(forecasts, blends[..., None])).sum(2)


class Layer:
    """Some rules side by side, each with weights that the servers share, or with each server's own.

    Their entries in the mixture's state are named `<name><k>_<entry>`.
    """

    def __init__(self, name: str, rules: list[Rule], rows: int) -> None:
        self.rules = rules
        self.prefixes = [f"{name}{k}_" for k in range(len(rules))]
        self.rows = rows

    def start(self, n: int) -> Tensors:
        state: Tensors = {}
        for prefix, rule in zip(self.prefixes, self.rules, strict=True):
            zeros = torch.zeros(self.rows, n, dtype=torch.float64, device="cpu")
            own = (
                rule.start(zeros)
                if is_exactly(rule, MLPoly)
                else Weighing(rule, None)._start(zeros)
            )
            state |= {prefix + name: entry for name, entry in own.items()}
        return state

    def weights(self, state: Tensors) -> Tensor:
        """`[k, s or 1, n]`"""
        pairs = zip(self.rules, self._states(state), strict=True)
        return torch.stack([rule.played_probs(own) for rule, own in pairs])

    def learn(self, state: Tensors, costs: Tensor, day: int) -> Tensors:
        """The new entries, after costs of the shape `[k, s, n]`."""
        costs = costs.sum(1, keepdim=True) if self.rows == 1 else costs
        new: Tensors = {}
        for prefix, rule, own, cost in zip(
            self.prefixes, self.rules, self._states(state), costs, strict=True
        ):
            if isinstance(rule, MLPoly) and is_exactly(rule, MLPoly):
                # The blend's own cost is 0. The rule would work that out with a rounding error.
                changed = rule.add_regrets(own, -cost)
            else:
                changed = Weighing(rule, None)._update(own, cost, day)
            new |= {prefix + name: entry for name, entry in changed.items()}
        return new

    def _states(self, state: Tensors) -> list[Tensors]:
        return [
            {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
            for prefix in self.prefixes
        ]
