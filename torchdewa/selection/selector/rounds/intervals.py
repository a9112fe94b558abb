"""How sure the gaps are. This is the test that tells a Selector when to stop.

The interval is `normal_mixture_radius`, which holds for all rounds at once if the variance is
known. Here it is measured, and so `margins` adds three corrections, each a function of its own.
`benchmarks/confidence.py` counts the wrong decisions among equal models.
"""

import math

import numpy as np

from .evidence import HUGE, Evidence
from .medians import lower_median

# The interval is tightest near this many readings. Any value is valid. A higher one decides later
# between unlike models, and sooner between close ones.
_TIGHTEST_AT = 20
# Raising any of the next three makes wrong decisions rarer, and right ones later.
_FEWEST_READINGS = 12  # Of a model, before it has an interval.
_READINGS_AS_NOISE = 8  # Of a pair. See `_variance_of_first_readings`.
_FADING_PENALTY = 3  # See `_cost_of_fading`.


def normal_mixture_radius(
    variance: np.ndarray, readings: np.ndarray, log_odds: np.ndarray | float
) -> np.ndarray:
    """Half the width of a two-sided confidence sequence for a mean.

    It is the normal mixture of Robbins, "Statistical methods related to the law of the iterated
    logarithm" (Annals of Mathematical Statistics, 1970), with `_TIGHTEST_AT` for his `m`.

    Args:
        variance: Of the mean, and not of one reading.
        log_odds: `log(1 / risk)`, where `risk` is the chance that it ever misses the true mean.
    """
    exponent = np.log1p(readings / _TIGHTEST_AT) + 2 * log_odds
    return np.sqrt(variance * (1 + _TIGHTEST_AT / readings) * exponent)


def margins(
    evidence: Evidence, best: int, weights: np.ndarray, known_models: np.ndarray, risk: float
) -> np.ndarray:
    """Half the width of the interval of each model's weighted gap to `best`: `[n]`.

    Args:
        weights: Of the shards, `[s]`. They add up to 1.
        risk: The chance that any of the intervals is ever wrong.
    """
    used = weights > 0
    count = evidence.count[used]
    squared_weights = weights[used] ** 2
    shared = np.minimum(count, count[:, [best]])  # The readings beside `best`, on each shard.
    reading_weight = 1 / np.maximum(shared, 1)

    measured = squared_weights @ evidence.variance[used]
    assumed = _variance_of_first_readings(evidence.gap[used], best, reading_weight)
    variance = measured + measured[best] + squared_weights @ assumed
    rivals = max(len(known_models) - 1, 1)
    log_odds = _cost_of_fading(evidence.readings, count.sum(0)) - math.log(risk / rivals)
    radius = normal_mixture_radius(variance, np.maximum(shared.sum(0), 1), log_odds)
    room = _unseen_residuals(evidence, best, known_models, risk)

    is_read_enough = np.minimum(evidence.readings, evidence.readings[best]) >= _FEWEST_READINGS
    has_interval = shared.all(0) & is_read_enough
    return np.where(has_interval, radius + room * (squared_weights @ reading_weight), np.inf)


def _variance_of_first_readings(
    gap: np.ndarray, best: int, reading_weight: np.ndarray
) -> np.ndarray:
    """A pair's first differences count as noise in full, as they do in a sign test.

    Otherwise a few like differences would look free of noise. With this, they decide no sooner
    than a sign test would, for any risk down to one in a million.
    """
    difference = (gap - gap[:, [best]]).clip(-HUGE, HUGE)
    share_of_readings = (_READINGS_AS_NOISE * reading_weight).clip(0, 1)
    return difference**2 * reading_weight * share_of_readings


def _cost_of_fading(all_readings: np.ndarray, faded_count: np.ndarray) -> np.ndarray:
    """What to add to the log odds. Each stretch that has faded was another chance to err."""
    stretches = np.maximum(all_readings / np.maximum(faded_count, 1), 1)
    return _FADING_PENALTY / 2 * np.log(stretches)


def _unseen_residuals(
    evidence: Evidence, best: int, known_models: np.ndarray, risk: float
) -> np.ndarray:
    """The total of the rare large residuals that may be overdue, by the rule of three."""
    largest = np.maximum(evidence.largest_residual, evidence.binary)
    largest = np.maximum(largest, max(largest[best], lower_median(largest[known_models])))
    overdue = 3 * math.log(risk) / math.log(0.05)  # The rule of three is for a risk of 5%.
    return overdue * largest
