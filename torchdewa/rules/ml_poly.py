"""Polynomial weights, with a rate for each expert."""

import torch
from torch import Tensor

from ..support.arguments import optional_positive
from .base import Rule, Tensors, with_expert

# In units of B. Less is what rounding leaves of 0, which must not get all the weight.
LEAST_REGRET = 1e-9


class MLPoly(Rule):
    """ML-Poly (Gaillard, Stoltz and van Erven, 2014), which has no rate to choose.

        r[i] = sum(probs * losses) - losses[i]      the day's regret against expert i
        probs[i] ∝ max(sum of r[i], 0) / (B² + sum of r[i]²)

    The sums are over the days. An expert that has done worse than the learner gets no weight. If
    all have, the weights are equal. The authors take B = 1, for losses in [0, 1]. Here B is the
    largest `|r|` so far, so the picks do not depend on the unit of the losses.

    Args:
        half_life: The days after which the two sums and B² count half. None never forgets.

    Examples:
        >>> learner = torchdewa.DEWA_S(n=10, s=4, b_e=5, rule=torchdewa.rules.MLPoly(), seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(1000, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    def __init__(self, half_life: float | None = None) -> None:
        self.half_life = optional_positive("half_life", half_life)

    def start(self, zeros: Tensor) -> Tensors:
        """`regrets` is in units of B, and `squares` in units of B², so that neither overflows."""
        return {"regrets": zeros, "squares": zeros, "bound": zeros[..., :1]}

    def update(self, state: Tensors, losses: Tensor, day: int | Tensor) -> Tensors:
        excess = losses - losses.amin(-1, keepdim=True)  # So that equal losses give exactly 0.
        regrets = (self.played_probs(state) * excess).sum(-1, keepdim=True) - excess
        return add_regrets(state, regrets, self.decay)

    def probs(self, state: Tensors) -> Tensor:
        regrets = state["regrets"]
        mass = regrets.where(regrets > LEAST_REGRET, 0) / (1 + state["squares"])
        total = mass.sum(-1, keepdim=True)
        return torch.where(total > 0, mass / total, 1 / mass.shape[-1])

    def restart(self, state: Tensors, expert: int, rivals: Tensor) -> Tensors:
        """It gets the regret that gives it the mean of its rivals' weights."""
        prior = state.get("prior", 1) * rivals
        mass = state["regrets"].clamp(min=0) / (1 + state["squares"])
        mean = (mass * prior).sum(-1, keepdim=True) / prior.sum(-1, keepdim=True)
        return super().restart(state, expert, rivals) | {
            "regrets": with_expert(state["regrets"], expert, mean),
            "squares": with_expert(state["squares"], expert, 0),
        }


def add_regrets(state: Tensors, regrets: Tensor, decay: float | Tensor) -> Tensors:
    """ML-Poly's new state after a day with these values of `r`."""
    bound = (state["bound"] * decay**0.5).maximum(regrets.abs().amax(-1, keepdim=True))
    unit = torch.where(bound > 0, bound, 1)
    to_new_unit = state["bound"] / unit
    regrets = regrets / unit
    return {
        "regrets": state["regrets"] * decay * to_new_unit + regrets,
        "squares": state["squares"] * decay * to_new_unit**2 + regrets**2,
        "bound": bound,
    }
