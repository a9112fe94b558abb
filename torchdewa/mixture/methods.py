"""The three ways to learn a mixture's weights. They hold no state, but for a protocol's learner.

Each has the methods of `OneRule`. What `weigh` gives is passed to the others, so that a day works
it out only once.
"""

import torch
from torch import Tensor

from ..distributed.drift import as_probs, moved
from ..distributed.star import RankError, RankLostError
from ..distributed.wrapper import Distributed
from ..learners.base import Learner
from ..rules import MLPoly, Rule
from ..rules.base import Tensors
from ..support.settings import is_exactly
from . import fence
from .layers import Layer, PolyLayer, blend, costs_of
from .losses import Loss, Targets, rounding

HALF_LIVES = (None, 64, 8)  # In days.

Weights = list[Tensor]  # Those of each layer: [k, s or 1, n].


class _OneVector:
    def by_expert(self, weights: Weights) -> Tensor:
        """`[s or 1, n]`"""
        return weights[0][0]

    def forecast(self, state: Tensors, weights: Weights, forecasts: Tensor) -> Tensor:
        """`[s, cells]`"""
        return blend(weights[0], forecasts)[0]


class OneRule(_OneVector):
    """One rule, whose weights the servers share or have each for itself."""

    def __init__(self, rule: Rule, n: int, rows: int) -> None:
        self._n = n
        is_poly = is_exactly(rule, MLPoly)
        layer = PolyLayer("rule", [rule.half_life], rows) if is_poly else Layer("rule", rule, rows)
        self.layers = [layer]

    def start(self) -> Tensors:
        return self.layers[0].start(self._n)

    def weigh(self, state: Tensors) -> Weights:
        return [self.layers[0].weights(state)]

    def learn(
        self,
        state: Tensors,
        weights: Weights,
        forecasts: Tensor,
        targets: Targets,
        loss: Loss,
        day: int,
    ) -> tuple[Tensors, Tensor]:
        """The entries that change, and what `forecast` gives."""
        blends = blend(weights[0], forecasts)
        costs = costs_of(forecasts, blends, loss.slopes(blends, targets))
        return self.layers[0].learn(state, costs, day), blends[0]


class Stacked:
    """The default: six ML-Poly blends of the fenced forecasts, and one of those and the median."""

    def __init__(self, n: int, s: int) -> None:
        self._n = n
        self._s = s
        self.layers: list[Layer] = [
            PolyLayer("shared", HALF_LIVES, 1),
            PolyLayer("own", HALF_LIVES, s),
            PolyLayer("top", [None], 1),
        ]

    def start(self) -> Tensors:
        shared, own, top = self.layers
        reach = torch.full((self._s,), -1, dtype=torch.float64, device="cpu")
        candidates = 2 * len(HALF_LIVES) + 1
        return shared.start(self._n) | own.start(self._n) | top.start(candidates) | {"reach": reach}

    def weigh(self, state: Tensors) -> Weights:
        return [layer.weights(state) for layer in self.layers]

    def by_expert(self, weights: Weights) -> Tensor:
        """The six blends' weights, under their own. The median has none that outlast a day."""
        shared, own, top = weights
        shares = top[0, 0, :-1]
        shares = shares.where(shares.sum() > rounding(shares.dtype), 1)
        return torch.tensordot(shares / shares.sum(), torch.cat([shared.expand_as(own), own]), 1)

    def forecast(self, state: Tensors, weights: Weights, forecasts: Tensor) -> Tensor:
        _, _, candidates = self._candidates(state, weights, forecasts)
        return blend(weights[2], candidates.movedim(0, -1))[0]

    def learn(
        self,
        state: Tensors,
        weights: Weights,
        forecasts: Tensor,
        targets: Targets,
        loss: Loss,
        day: int,
    ) -> tuple[Tensors, Tensor]:
        shared, own, top = self.layers
        kept, medians, candidates = self._candidates(state, weights, forecasts)
        six = candidates[:-1]
        costs = costs_of(kept, six, loss.slopes(six, targets)).chunk(2)
        new = shared.learn(state, costs[0], day) | own.learn(state, costs[1], day)
        candidates = candidates.movedim(0, -1)
        result = blend(weights[2], candidates)
        new |= top.learn(state, costs_of(candidates, result, loss.slopes(result, targets)), day)
        return new | {"reach": fence.widened(state["reach"], medians, targets.by_cell())}, result[0]

    def _candidates(
        self, state: Tensors, weights: Weights, forecasts: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The fenced forecasts, each cell's median, and what the top blends: `[7, s, cells]`."""
        shares = fence.median_shares(forecasts.detach())
        medians = fence.median(forecasts.detach(), shares)
        kept = fence.fenced(forecasts, medians, state["reach"])
        # With several cells, an expert counts by how often it is the median. The cells' own medians
        # would not keep what all the forecasts have in common, such as adding up to 1.
        parts = weights[0], torch.cat([weights[1], shares.mean(1)[None]])
        return kept, medians, torch.cat([blend(part, kept) for part in parts])


class ThroughProtocol(_OneVector):
    """A learner learns one vector of weights. The servers blend with what they were last sent."""

    def __init__(self, learner: Learner | Distributed, drift: float) -> None:
        self._learner = learner
        self._drift = drift
        self.layers: list[Layer] = []

    def start(self) -> Tensors:
        """A new learner's weights follow from its settings, so the servers know them."""
        learner = self._learner
        sent = torch.full((learner.n,), 1 / learner.n, dtype=torch.float64, device="cpu")
        sent = sent if learner.day else learner.probs.cpu().double()
        return {"sent": sent, "updates": sent.new_zeros((), dtype=torch.int64)}

    def weigh(self, state: Tensors) -> Weights:
        return [as_probs(state["sent"])[None, None]]

    def learn(
        self,
        state: Tensors,
        weights: Weights,
        forecasts: Tensor,
        targets: Targets,
        loss: Loss,
        day: int,
    ) -> tuple[Tensors, Tensor]:
        learner = self._learner
        blends = blend(weights[0], forecasts)
        costs = costs_of(forecasts, blends, loss.slopes(blends, targets))[0].mT
        if not learner.estimator.signed:  # Regret ignores a shift that all the experts share.
            costs = costs - costs.amin(0)
        present = (targets.known() & ~blends[0].isnan()).any(1).to(learner.device)
        learner.step(costs.to(learner.device).contiguous(), present=present)
        sent = self._sent_after(state["sent"])
        updates = state["updates"] + (sent != state["sent"]).sum() * learner.s
        return {"sent": sent, "updates": updates}, blends[0]

    def _sent_after(self, sent: Tensor) -> Tensor:
        return moved(sent, self._learner.probs.to(sent), self._drift)


class OnRanks(ThroughProtocol):
    """The same on one rank's servers. The wrapper sends the weights, by the same rule."""

    _learner: Distributed

    def __init__(self, learner: Distributed, drift: float) -> None:
        super().__init__(learner, drift)
        learner._share_within(drift)

    def weigh(self, state: Tensors) -> Weights:
        return super().weigh({"sent": self._sent_after(state["sent"])})

    def learn(
        self,
        state: Tensors,
        weights: Weights,
        forecasts: Tensor,
        targets: Targets,
        loss: Loss,
        day: int,
    ) -> tuple[Tensors, Tensor]:
        try:
            return super().learn(state, weights, forecasts, targets, loss, day)
        except (RankError, RankLostError):
            raise
        except Exception as error:  # Such as from a loss of the user's. The other ranks must hear.
            self._learner._fail(error)
            return {}, self.forecast(state, weights, forecasts)

    def _sent_after(self, sent: Tensor) -> Tensor:
        shared = self._learner._sent_probs()
        return sent if shared is None else shared[0].to(sent)


Method = OneRule | Stacked | ThroughProtocol
