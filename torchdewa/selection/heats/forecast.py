"""Where changing models stand now: a few Kalman filters, weighted by how well they predict.

    gap[shard, model] = skill[model] + detail[shard, model]

Both parts drift, and each filter assumes other speeds. So one half-life suits clean and fast curves
as well as noisy and steady ones. A *doubt* is a variance, in units of the noise of one score.
"""

import numpy as np

from .lineup import Lineup
from .sums import ShardSums
from .tables import Tables, middle

# Each filter's drift in one half-life, of a skill (times s) and of a detail, and its prior weight.
_SKILL_DRIFT, _DETAIL_DRIFT, _PRIOR = np.array(
    [(0, 0.003, 3), (0.1, 500, 1), (0.4, 1, 1), (10, 20, 0.7), (150, 15, 2.5)]
).T
_FILTERS = len(_PRIOR)
_LOGITS = np.log(_PRIOR)
_FILTER_NUMBERS = np.arange(_FILTERS)[:, None, None]
_TEMPER = 0.3  # Errors are far from independent, so their likelihood is softened.
# A filter that predicts single pairs a little better may still follow their noise in the total. So
# no number of checks makes a small edge count for much.
_MOST_CHECKS = 150


class Forecast(Tables):
    ARRAYS = {
        "skill": ((_FILTERS, "n"), 0.0),
        "skill_doubt": ((_FILTERS, "n"), 0.0),
        "detail": ((_FILTERS, "s", "n"), 0.0),
        "detail_doubt": ((_FILTERS, "s", "n"), 1.0),
        "error": ((_FILTERS, "n"), 0.0),  # The faded sum of the sizes of the surprises,
        "checks": (("n",), 0.0),  # and their number.
    }
    skill: np.ndarray
    skill_doubt: np.ndarray
    detail: np.ndarray
    detail_doubt: np.ndarray
    error: np.ndarray
    checks: np.ndarray

    def __init__(self, half_life: float) -> None:
        super().__init__()
        self._detail_sums = ShardSums()
        self._fade = 0.5 ** (1 / half_life)
        self._skill_drift = _SKILL_DRIFT[:, None] / half_life
        self._detail_drift = _DETAIL_DRIFT[:, None, None] / half_life

    def learn(
        self,
        lineup: Lineup,
        weights: np.ndarray,
        costs: np.ndarray,
        good: np.ndarray,
        calm: np.ndarray,
        ages: np.ndarray,
        gaps: np.ndarray,
    ) -> None:
        """Take a round. A `good` entry that is not `calm` is new or a spike, and starts afresh.

        Args:
            weights: Of the heats' shards, `[heats, 1]`. Those of all the shards average 1.
            gaps: What to start from, in a heat with no calm entry.
        """
        # Places in the flattened tables by pair and by model: `[filters, heats, width]`.
        pairs = lineup.pairs + _FILTER_NUMBERS * self.detail[0].size
        models = lineup.models + _FILTER_NUMBERS * len(self.checks)

        def by_model(values: np.ndarray) -> np.ndarray:
            return np.bincount(models.ravel(), values.ravel(), self.skill.size).reshape(
                _FILTERS, -1
            )

        detail = self.detail.take(pairs)
        doubt = self.detail_doubt.take(pairs)
        drifted = doubt + self._detail_drift * ages
        surprise = costs - self.skill.take(models) - detail
        spread = 1 + drifted
        trust = calm / (spread + self.skill_doubt.take(models))
        surprise -= ((trust * surprise).sum(2) / (trust.sum(2) + 1e-300))[..., None]
        sizes = calm.sum(1, keepdims=True)
        fresh = good ^ calm
        if np.count_nonzero(fresh):
            surprise -= (sizes == 0) * (costs - gaps)

        calm = calm & (sizes > 1)
        checks = calm * weights
        self.error += by_model(np.abs(surprise) * checks)
        self.checks += lineup.sum_by_model(checks)

        trust = checks / spread
        self.skill_doubt /= 1 + self.skill_doubt * by_model(trust)
        move = self.skill_doubt * by_model(trust * surprise)
        self.skill += move
        gain = calm * drifted / spread + fresh
        self.detail.put(pairs, detail + gain * (surprise - move.take(models)))
        self.detail_doubt.put(pairs, np.where(calm | fresh, gain, doubt))
        self._detail_sums.forget(lineup.shards)

    def age(self) -> None:
        """Let a round pass."""
        self.error *= self._fade
        self.checks *= self._fade
        self.skill_doubt += self._skill_drift / self.detail.shape[1]

    def totals(self, weights: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        """Each model's weighted sum of gaps, over the `known` pairs or over all: `[n]`."""
        logits = _LOGITS
        checks = self.checks.sum()
        self._usual = self.error.sum() / _FILTERS / max(checks, 1e-300)
        if self._usual:
            misfit = np.log(self.error / self._usual + 0.5) @ self.checks
            logits = logits - misfit * (_TEMPER / (1 + checks / _MOST_CHECKS))
        mix = np.exp(logits - max(logits.tolist()))
        skills = self.skill if known is None else self.skill * (weights @ known)
        return mix @ (skills + self._detail_sums.of(self.detail, weights)) / sum(mix.tolist())

    def noise(self) -> float:
        """How far off one score of a usual model is, by its best filter. Call `totals` first."""
        return middle((self.error.min(0) + 2 * self._usual) / (self.checks + 2))
