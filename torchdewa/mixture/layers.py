"""A rule's weights put to use: blend the forecasts, and learn from the slope of the loss.

An expert's cost is `slope * (its forecast - the blend)`, and 0 without a forecast. Weights that are
learnt on these costs compete with the best fixed blend, and not only with the best expert
(Cesa-Bianchi and Lugosi, *Prediction, Learning, and Games*, section 2.5).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..engine.weights import Weighing
from ..rules import MLPoly, Rule
from ..rules.base import Tensors
from ..rules.ml_poly import add_regrets
from .losses import difference, rounding


def blend(weights: Tensor, forecasts: Tensor) -> Tensor:
    """From `[k, s or 1, n]`, the blends `[k, s, cells]`. A cell without a forecast gets NaN.

    Where only experts without weight have a forecast, those count equally.
    """
    has = ~forecasts.isnan()
    both = torch.stack([forecasts.where(has, 0), has.to(forecasts.dtype)])
    if weights.shape[1] == 1:
        sums = (both @ weights[:, 0].mT).movedim(-1, 1)
    else:
        sums = torch.linalg.vecdot(both[:, None], weights[:, :, None])
    above, below = sums.where(sums[1] > rounding(sums.dtype), both.sum(-1)[:, None])
    return above / below


def costs_of(forecasts: Tensor, blends: Tensor, slopes: Tensor) -> Tensor:
    """Each expert's cost on each server, for each of the blends: `[k, s, n]`."""
    return (slopes[..., None] * difference(forecasts, blends[..., None])).sum(2)


class Layer:
    """One rule, with one row of weights that the servers share, or with a row for each server.

    The names of its entries in the mixture's state start with its own.
    """

    def __init__(self, name: str, rule: Rule, rows: int) -> None:
        self._prefix = f"{name}_"
        self._rule = rule
        self._weighing = Weighing(rule, None)
        self._rows = rows

    def start(self, n: int) -> Tensors:
        return self.named(self._weighing._start(self._zeros(1, n)))

    def weights(self, state: Tensors) -> Tensor:
        """`[k, s or 1, n]`"""
        return self._rule.played_probs(self.own(state))

    def learn(self, state: Tensors, costs: Tensor, day: int) -> Tensors:
        """The new entries, after costs of the shape `[k, s, n]`."""
        costs = costs.sum(1, keepdim=True) if self._rows == 1 else costs
        return self.named(self._update(self.own(state), costs, day))

    def _update(self, own: Tensors, costs: Tensor, day: int) -> Tensors:
        return self._weighing._update(own, costs, day)

    def own(self, state: Tensors) -> Tensors:
        prefix = self._prefix
        return {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}

    def named(self, own: Tensors) -> Tensors:
        return {self._prefix + name: entry for name, entry in own.items()}

    def _zeros(self, k: int, n: int) -> Tensor:
        return torch.zeros(k, self._rows, n, dtype=torch.float64, device="cpu")


class PolyLayer(Layer):
    """ML-Poly with k half-lives side by side."""

    def __init__(self, name: str, half_lives: Sequence[float | None], rows: int) -> None:
        super().__init__(name, MLPoly(), rows)
        self._decays = [MLPoly(half_life).decay for half_life in half_lives]

    def start(self, n: int) -> Tensors:
        zeros = self._zeros(len(self._decays), n)
        return self.named(self._rule.start(zeros) | {"decays": zeros.new_tensor(self._decays)})

    def _update(self, own: Tensors, costs: Tensor, day: int) -> Tensors:
        # The blend's own cost is 0. `MLPoly.update` would work that out with a rounding error.
        return add_regrets(own, -costs, own["decays"][:, None, None])
