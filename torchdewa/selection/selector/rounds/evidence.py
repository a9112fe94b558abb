"""The running mean of each pair's gap, and its variance.

In each visit the models are measured against one of them, the *reference*, which is nearly always
the leader. So a gap is a mean of paired differences, and its variance is theirs.

Masks are multiplied in as 0 or 1 here. That is quicker than `np.where` on arrays this small.
"""

import math

import numpy as np

from .medians import lower_median, row_medians
from .packing import Packing
from .tables import Tables, field

HUGE = 1e150  # Its square is still finite.
# A residual this many times the usual ones is an outlier. A lower factor would take real changes
# for outliers, and a higher one would let a spike in one model move the gaps of all the others.
_OUTLIER_FACTOR = 100.0
# The least half-life, in readings of a model. A shorter one follows a change sooner, but keeps too
# few readings ever to decide. `benchmarks/confidence.py` measures the decisions.
_SHORTEST_MEMORY = 64
_MOST_HALVINGS = 8  # Of a pair's count, at one reading.
# Levels serve only the estimates that are shown, so they forget this many times as fast as gaps.
_LEVEL_SPEED = 4


class Evidence(Tables):
    """A cost is `level + gap`, plus noise. A pair with a `count` of 0 is unknown, and has gap 0."""

    gap: np.ndarray = field("s", "n", blank=0.0)
    count: np.ndarray = field("s", "n", blank=0.0)  # Its readings, with the old ones faded.
    variance: np.ndarray = field("s", "n", blank=0.0)  # Of the gap.
    read_in: np.ndarray = field("s", "n", blank=0)  # The round of the last reading.
    level: np.ndarray = field("s", blank=0.0)
    level_count: np.ndarray = field("s", blank=0.0)
    readings: np.ndarray = field("n", blank=0)
    largest_residual: np.ndarray = field("n", blank=0.0, stored_as="jump")
    # Whether all its scores were 0 or 1. A residual of 1 is then possible, even if none was seen.
    binary: np.ndarray = field("n", blank=True)

    def __init__(self, half_life: float | None) -> None:
        super().__init__()
        self._half_life = half_life or math.inf

    def inliers(
        self,
        shards: np.ndarray,
        levels: np.ndarray,
        known: np.ndarray,
        behind: np.ndarray,
        known_models: np.ndarray,
    ) -> np.ndarray:
        """The `known` entries that are no outliers. Only they may set the level of their visit.

        Args:
            levels: The level that each cost implies, which is the cost less its gap.
            known: The good scores of pairs that were read before, `[visits, width]` as `levels`.
            behind: How far each model is behind the leader, `[n]`.
            known_models: Those with a known pair, `[n]`.
        """
        usual_sizes = self.largest_residual + self.binary + behind
        limit = _OUTLIER_FACTOR * lower_median(usual_sizes[known_models])
        first = levels[np.arange(len(shards)), known.argmax(1), None]
        if not np.count_nonzero((np.abs(levels - first) > limit / 2) & known):
            return known
        # An even number of scores may have no majority, so the shard's last level joins them.
        is_even = known.sum(1, keepdims=True) % 2 == 0
        with_last = np.hstack([levels, self.level[shards, None]])
        medians = row_medians(with_last, np.hstack([known, is_even]))
        distance = np.abs(levels - medians)
        nearest = distance.min(1, where=known, initial=np.inf, keepdims=True)
        return known & (distance <= limit + _OUTLIER_FACTOR * nearest)

    def learn(
        self,
        packing: Packing,
        costs: np.ndarray,
        good: np.ndarray,
        inliers: np.ndarray,
        ranks: np.ndarray,
        known_shards: np.ndarray,
        now: int,
    ) -> np.ndarray:
        """Take the `good` costs of round `now`. Returns the rounds since each pair was last read.

        Args:
            costs: `[visits, width]`, as are `good`, `inliers` and the result.
            ranks: Of the models, `[n]`.
            known_shards: Those with a known pair, `[s]`.
        """
        shards = packing.shards
        pairs = packing.pairs
        models = packing.models
        gap = self.gap.take(pairs)
        count = self.count.take(pairs)
        ages = now - self.read_in.take(pairs)
        known = count > 0
        levels = costs - gap

        # The reference is the best model with over half the readings of the best-known inlier.
        inlier_count = count * inliers
        well_known = 2 * inlier_count > inlier_count.max(1, keepdims=True)
        reference = np.where(well_known, ranks[models], np.inf).argmin(1)
        visits = np.arange(len(shards))
        level = levels[visits, reference]
        has_reference = inliers[visits, reference]
        if np.count_nonzero(has_reference) < len(visits):
            median = row_medians(costs, good)[:, 0]
            fallback = np.where(known_shards[shards], self.level[shards], median)
            level = np.where(has_reference, level, fallback)
        sizes = good.sum(1)
        self._follow_level(shards, level, sizes > 0, ages[visits, reference])

        # A known pair that was scored alone shows only the level.
        good = good & ((sizes > 1)[:, None] | ~known)
        residual = (levels - level[:, None]) * good
        new_readings = np.bincount(models[good], minlength=len(ranks))
        if self._half_life < math.inf:
            most_halvings = min(len(self.gap) / _SHORTEST_MEMORY, _MOST_HALVINGS)
            count *= 0.5 ** np.minimum(ages / self._half_life, most_halvings * good)
            halvings = np.minimum(new_readings / _SHORTEST_MEMORY, 1 / self._half_life)
            self.largest_residual *= np.exp2(-halvings)

        count += good
        step = good / np.maximum(count, 1)
        noise = np.minimum(np.abs(residual), HUGE) * known
        self.gap.put(pairs, gap + step * residual)
        self.count.put(pairs, count)
        self.variance.put(pairs, self.variance.take(pairs) * (1 - step) ** 2 + (noise * step) ** 2)
        self.read_in.put(pairs[good], now)
        self.readings += new_readings
        np.maximum.at(self.largest_residual, models.ravel(), noise.ravel())
        if np.count_nonzero(self.binary):
            is_other_number = (costs != 0) & (np.abs(costs) != 1)
            self.binary[models[is_other_number]] = False
        return ages

    def _follow_level(
        self, shards: np.ndarray, level: np.ndarray, heard: np.ndarray, ages: np.ndarray
    ) -> None:
        """Update the running mean of the level of each shard that was `heard`."""
        count = self.level_count[shards]
        old = self.level[shards]
        if self._half_life < math.inf:
            count *= (0.5 ** (_LEVEL_SPEED / self._half_life)) ** ages
        count += heard
        self.level[shards] = old + heard * (level - old) / np.maximum(count, 1)
        self.level_count[shards] = count
