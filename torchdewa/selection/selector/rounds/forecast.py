"""Where changing models stand now: a few Kalman filters, weighted by how well they predict.

    gap[shard, model] = skill[model] + detail[shard, model]

Both parts are random walks, and each filter assumes other speeds for them. So one half-life suits
clean and fast curves as well as noisy and steady ones. Variances are in units of the noise of one
score. Masks are multiplied in as 0 or 1, which is quicker than `np.where` on arrays this small.

No theorem rests on the constants here. They decide which model is served, and never whether a
Selector is `decided` for it. To retune them, run `benchmarks/serving.py`.
"""

from typing import NamedTuple

import numpy as np

from .medians import lower_median
from .packing import Packing
from .sums import ShardSums
from .tables import Tables, field


class _Filter(NamedTuple):
    """A larger drift follows a real change sooner, and follows more of the noise too."""

    skill_drift: float  # The variance that a skill gains in one half-life, times `s`.
    detail_drift: float  # The variance that a detail gains in one half-life.
    prior: float  # Its weight in the mixture before any score.


# The number of filters is part of the stored format. Their values are not.
_FILTERS = (
    _Filter(skill_drift=0, detail_drift=0.003, prior=3),  # Nearly the mean of all the scores.
    _Filter(skill_drift=0.1, detail_drift=500, prior=1),  # Nearly each pair's last score.
    _Filter(skill_drift=0.4, detail_drift=1, prior=1),  # Slow changes under much noise.
    _Filter(skill_drift=10, detail_drift=20, prior=0.7),  # Quick changes under some noise.
    _Filter(skill_drift=150, detail_drift=15, prior=2.5),  # A model changes on all shards at once.
)
_SKILL_DRIFTS, _DETAIL_DRIFTS, _PRIORS = np.array(_FILTERS).T
_LOG_PRIORS = np.log(_PRIORS)
_COUNT = len(_FILTERS)
_FILTER_NUMBERS = np.arange(_COUNT)[:, None, None]

# Raising either of the next two moves the weight to the best filter sooner, and by chance oftener.
# Errors are far from independent, so their likelihood is taken to this power.
_TEMPERING = 0.3
# A filter that predicts single pairs a little better may still follow their noise in the total. So
# any number of checks counts as at most this many.
_MOST_CHECKS = 150
# Added to each model's error, in usual errors, so that one perfect prediction cannot decide all.
_ERROR_OFFSET = 0.5
_PRIOR_CHECKS = 2  # A model's noise starts as that of so many checks with the usual error.
_TINY = 1e-300  # Keeps a division by 0 away.


class Forecast(Tables):
    skill: np.ndarray = field(_COUNT, "n", blank=0.0)
    skill_variance: np.ndarray = field(_COUNT, "n", blank=0.0, stored_as="skill_doubt")
    detail: np.ndarray = field(_COUNT, "s", "n", blank=0.0)
    detail_variance: np.ndarray = field(_COUNT, "s", "n", blank=1.0, stored_as="detail_doubt")
    error: np.ndarray = field(_COUNT, "n", blank=0.0)  # The faded sum of absolute residuals.
    checks: np.ndarray = field("n", blank=0.0)  # The faded number of residuals in that sum.

    def __init__(self, half_life: float) -> None:
        super().__init__()
        self._detail_sums = ShardSums()
        self._fade = 0.5 ** (1 / half_life)
        self._skill_drift = _SKILL_DRIFTS[:, None] / half_life
        self._detail_drift = _DETAIL_DRIFTS[:, None, None] / half_life

    def age(self) -> None:
        """Let a round pass. A detail's variance grows only when it is next read, in `learn`."""
        self.error *= self._fade
        self.checks *= self._fade
        self.skill_variance += self._skill_drift / self.detail.shape[1]

    def learn(
        self,
        packing: Packing,
        weights: np.ndarray,
        costs: np.ndarray,
        good: np.ndarray,
        inliers: np.ndarray,
        ages: np.ndarray,
        gaps: np.ndarray,
    ) -> None:
        """Take a round. A `good` entry that is new or an outlier starts its detail afresh.

        Args:
            weights: Of the visited shards, `[visits, 1]`. Those of all the shards average 1.
            costs: `[visits, width]`, as are the rest.
            ages: The rounds since each pair was last read.
            gaps: What to start from, in a visit with no inlier.
        """
        # Indices into the flattened tables by pair and by model: `[filters, visits, width]`.
        pairs = packing.pairs + _FILTER_NUMBERS * self.detail[0].size
        models = packing.models + _FILTER_NUMBERS * len(self.checks)

        def sum_by_model(values: np.ndarray) -> np.ndarray:
            """As `Packing.sum_by_model`, for all the filters in one call."""
            sums = np.bincount(models.ravel(), values.ravel(), self.skill.size)
            return sums.reshape(_COUNT, -1)

        # Predict.
        detail = self.detail.take(pairs)
        old_variance = self.detail_variance.take(pairs)
        variance = old_variance + self._detail_drift * ages
        residual = costs - self.skill.take(models) - detail
        variance_with_noise = 1 + variance

        # Take off each visit's level, which is the mean residual weighted by precision.
        precision = inliers / (variance_with_noise + self.skill_variance.take(models))
        residual -= ((precision * residual).sum(2) / (precision.sum(2) + _TINY))[..., None]
        sizes = inliers.sum(1, keepdims=True)
        fresh = good & ~inliers
        if np.count_nonzero(fresh):
            residual -= np.where(sizes == 0, costs - gaps, 0)

        # Score the predictions. An inlier that is alone in its visit shows only the level.
        compared = inliers & (sizes > 1)
        checks = compared * weights
        self.error += sum_by_model(np.abs(residual) * checks)
        self.checks += packing.sum_by_model(checks)

        # Update the skills, and then the details with what the skills leave unexplained.
        precision = checks / variance_with_noise
        self.skill_variance /= 1 + self.skill_variance * sum_by_model(precision)
        skill_change = self.skill_variance * sum_by_model(precision * residual)
        self.skill += skill_change
        gain = compared * variance / variance_with_noise + fresh
        self.detail.put(pairs, detail + gain * (residual - skill_change.take(models)))
        self.detail_variance.put(pairs, np.where(compared | fresh, gain, old_variance))
        self._detail_sums.forget(packing.shards)

    def totals(self, weights: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        """Each model's weighted sum of gaps, `[n]`, over the `known` pairs, or with None all."""
        logits = _LOG_PRIORS
        checks = self.checks.sum()
        self._usual_error = self.error.sum() / _COUNT / max(checks, _TINY)
        if self._usual_error:
            misfit = np.log(self.error / self._usual_error + _ERROR_OFFSET) @ self.checks
            logits = logits - misfit * (_TEMPERING / (1 + checks / _MOST_CHECKS))
        # On five numbers, Python's `max` and `sum` are quicker than NumPy's.
        mixture = np.exp(logits - max(logits.tolist()))
        skills = self.skill if known is None else self.skill * (weights @ known)
        by_filter = skills + self._detail_sums.of(self.detail, weights)
        return mixture @ by_filter / sum(mixture.tolist())

    def noise(self) -> float:
        """How far off one score of a usual model is, by its best filter. Call `totals` first."""
        errors = self.error.min(0) + _PRIOR_CHECKS * self._usual_error
        return lower_median(errors / (self.checks + _PRIOR_CHECKS))
