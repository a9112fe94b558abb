"""A choice whose regret is bounded even against an adversary.

It is the leader, for as long as that has not cost much more than exponential weights would have.
The weights are AdaHedge's (see `primitives.weights`), whose regret is at most twice their `gap`.
The leader may overspend by one more gap, so the regret is at most three gaps and a day.
"""

import math

import numpy as np

from .tables import Tables


class Pick(Tables):
    ARRAYS = {"lag": (("n",), 0.0), "gap": ((), 0.0), "overspent": ((), 0.0)}
    lag: np.ndarray
    gap: np.ndarray
    overspent: np.ndarray

    def __init__(self, half_life: float | None) -> None:
        super().__init__()
        self._decay = 0.5 ** (1 / (half_life or math.inf))

    def draw(self, leader: int, playing: np.ndarray, uniform: float) -> int:
        if self.overspent <= self.gap or not playing.any():
            return leader
        running = self._mass(self.lag[playing])[0].cumsum()
        return int(np.flatnonzero(playing)[(running[:-1] <= uniform * running[-1]).sum()])

    def learn(self, losses: np.ndarray, leader: int, playing: np.ndarray) -> None:
        """Take unbiased estimates of the round's costs, but for a shift that all share."""
        gap = float(self.gap)
        overspent = float(self.overspent)
        own = losses - losses[leader]
        lags = np.where(playing, [self.lag, self.lag + own], np.inf)
        mass, least = self._mass(lags)
        before, after = mass.sum(1).tolist()
        start, end = least[:, 0].tolist()
        expected = float(mass[0] @ own) / before
        mixed = end - start - self._temperature() * math.log(after / before)
        self.overspent[()] = self._decay * overspent - expected * (overspent <= gap)
        self.gap[()] = self._decay * gap + max(expected - mixed, 0.0)
        self.lag = self._decay * np.maximum(self.lag + own - end, 0)

    def _temperature(self) -> float:
        return max(float(self.gap) / math.log(max(len(self.lag), 2)), 1e-300)

    def _mass(self, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        least = lags.min(-1, keepdims=True)
        temperature = self._temperature()
        return np.exp(np.maximum(least - lags, -800 * temperature) / temperature), least
