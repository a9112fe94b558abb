"""A choice whose regret is bounded even against an adversary.

It is the leader, for as long as that has not cost much more than exponential weights would have.
The weights are AdaHedge's (see `primitives.weights`), whose regret is at most twice their summed
mixability gap. The leader may cost one such sum more. So the regret is at most three times that
sum, plus the costs of one round.
"""

import math

import numpy as np

from .tables import Tables, field

_LOWEST_EXPONENT = -800  # `exp` of it is 0. A lower one could overflow in the division.
_TINY = 1e-300


class HedgedPick(Tables):
    lag: np.ndarray = field("n", blank=0.0)  # Each model's total loss, less the least.
    mixability_gap: np.ndarray = field(blank=0.0, stored_as="gap")
    overspent: np.ndarray = field(blank=0.0)  # What the leader has cost beyond the weights.

    def __init__(self, half_life: float | None) -> None:
        super().__init__()
        self._decay = 0.5 ** (1 / (half_life or math.inf))

    def draw(self, leader: int, active: np.ndarray, uniform: float) -> int:
        if self.overspent <= self.mixability_gap or not active.any():
            return leader
        weights, _ = self._weights(self.lag[active])
        running = weights.cumsum()
        drawn = np.count_nonzero(running[:-1] <= uniform * running[-1])
        return int(np.flatnonzero(active)[drawn])

    def learn(self, losses: np.ndarray, leader: int, active: np.ndarray) -> None:
        """Take unbiased estimates of the round's costs, `[n]`. They may all be off by one shift."""
        gap = float(self.mixability_gap)
        overspent = float(self.overspent)
        losses = losses - losses[leader]
        # Row 0 is before this round, and row 1 after it.
        weights, least = self._weights(np.where(active, [self.lag, self.lag + losses], np.inf))
        total_before, total_after = weights.sum(1).tolist()
        least_before, least_after = least[:, 0].tolist()
        expected_loss = float(weights[0] @ losses) / total_before
        log_ratio = math.log(total_after / total_before)
        mix_loss = least_after - least_before - self._temperature() * log_ratio

        was_leader_picked = overspent <= gap
        overspent *= self._decay
        if was_leader_picked:
            overspent -= expected_loss
        self.overspent[()] = overspent
        self.mixability_gap[()] = self._decay * gap + max(expected_loss - mix_loss, 0.0)
        self.lag = self._decay * np.maximum(self.lag + losses - least_after, 0)

    def _temperature(self) -> float:
        """One over AdaHedge's learning rate."""
        return max(float(self.mixability_gap) / math.log(max(len(self.lag), 2)), _TINY)

    def _weights(self, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights of which the greatest is 1, and the least lag, along the last axis."""
        least = lags.min(-1, keepdims=True)
        temperature = self._temperature()
        exponents = np.maximum(least - lags, _LOWEST_EXPONENT * temperature) / temperature
        return np.exp(exponents), least
