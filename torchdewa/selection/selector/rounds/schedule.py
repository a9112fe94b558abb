"""Which pairs a round scores.

Most of the budget goes to the shards that have waited longest. There, each model is scored with
its own probability. The draws are low-discrepancy sequences, so that a model with a probability of
1/4 is scored in about every fourth visit, without the clumps of independent draws. The rest of the
budget goes to visits that are truly random.

To retune the constants here, run `benchmarks/serving.py` and `benchmarks/selection.py`.
"""

import math
from typing import NamedTuple

import numpy as np

# The share of the budget for random visits. They give every pair a chance in every round, so that
# an adversary cannot hide a change. A larger share guards better, and samples less evenly.
_RANDOM_SHARE = 0.1
# The next six trade attention to the leaders against noticing that another model has caught up.
_ALWAYS_SCORED = 3  # The model of rank r is scored with a probability of this over r.
_LEAST_PROBABILITY = 0.07
# Under a half-life, a model that is surely behind is scored less often still.
_READINGS_TO_BE_SURE = 32
_NEVER_DAMPED = 2  # The first ranks.
_DAMPING = 1.5  # The probability is divided by this,
_DAMPING_BY_LAG = 3  # plus this times the square of its lag, in units of the noise.
_LONGEST_LAG = 1e3  # So that the square cannot overflow.

# Steps by an irrational number cover (0, 1) evenly. One steps from visit to visit, and another from
# model to model.
VISIT_STEP = (math.sqrt(5) - 1) / 2
MODEL_STEP = math.sqrt(2) - 1


class RoundRequest(NamedTuple):
    """The pairs that one round asks for."""

    shards: np.ndarray  # [visits], rising
    asked: np.ndarray  # [visits, n]
    # By shard, for the random visits: the probability with which each model was asked, `[n]`.
    probabilities: dict[int, np.ndarray]
    charged: int  # How many of the pairs count toward the budget.


def by_rank(ranks: np.ndarray) -> np.ndarray:
    """The probability with which each model is scored in a visit, from its rank alone."""
    return _ALWAYS_SCORED / ranks


def damped(
    probabilities: np.ndarray,
    ranks: np.ndarray,
    readings: np.ndarray,
    behind: np.ndarray,
    noise: float,
) -> np.ndarray:
    """Lower the probabilities of the models that are far behind. All arrays are `[n]`."""
    lags = np.fmin(behind, _LONGEST_LAG * noise) / noise
    is_sure = (readings >= _READINGS_TO_BE_SURE) & (ranks > _NEVER_DAMPED)
    return np.where(is_sure, probabilities / (_DAMPING + _DAMPING_BY_LAG * lags**2), probabilities)


def within_limits(probabilities: np.ndarray, active: np.ndarray, budget: float) -> np.ndarray:
    """Make them 0 for the models that are not active, and large enough for the others."""
    ceilings = active  # As numbers, these are 1 and 0.
    probabilities = np.minimum(np.maximum(probabilities, _LEAST_PROBABILITY), ceilings)
    # A shard has one visit a round, so a large budget needs more models in each.
    shortfall = budget * len(probabilities) - probabilities.sum()
    if shortfall > 0:
        room = ceilings - probabilities
        probabilities += room * min(shortfall / max(room.sum(), 1e-9), 1)
    return probabilities


class VisitDrawer:
    """Adds the visits of one round to `asked`.

    Args:
        asked: The pairs that are scored in any case, `[s, n]`. It is changed in place.
        probabilities: With which each model is scored in a visit, `[n]`.
        phases: Each model's offset in the sequence of draws, `[n]`.
        active: The models that have not failed, `[n]`.
        new_shards: Those with no known pair, `[s]`. A visit there scores every active model. None
            if all the pairs are known.
    """

    def __init__(
        self,
        asked: np.ndarray,
        probabilities: np.ndarray,
        phases: np.ndarray,
        active: np.ndarray,
        new_shards: np.ndarray | None,
    ) -> None:
        self._asked = asked
        self._probabilities = probabilities
        self._phases = phases
        self._active = active
        self._new_shards = new_shards
        self._usual_size = max(float(probabilities.sum()), 1)

    def visit_in_turn(self, waiting: np.ndarray, turns: np.ndarray, allowance: float) -> None:
        """Visit the `waiting` shards in their order, until that many pairs are asked.

        Args:
            turns: Where each shard stands in its sequence of draws, `[s]`.
        """
        smallest_visit = min(len(self._active), 2)
        waiting = waiting[: math.ceil(allowance / smallest_visit)]
        while allowance > 0 and len(waiting):
            # This many are enough for the rest of the allowance, unless they turn out small.
            enough = math.ceil(allowance / self._usual_size) + 1
            shards = waiting[:enough]
            waiting = waiting[enough:]
            models = self._models_at(shards, turns[shards])
            running_size = models.sum(1).cumsum()
            visited = running_size.searchsorted(allowance) + 1
            self._asked[shards[:visited]] |= models[:visited]
            allowance -= int(running_size[-1])

    def visit_at_random(self, uniforms: np.ndarray, budget: float) -> dict[int, np.ndarray]:
        """Visit each shard by its own draw, `[s]`. Returns `RoundRequest.probabilities`."""
        s, n = self._asked.shape
        new_shards = self._new_shards
        sizes: np.ndarray | float = self._usual_size
        if new_shards is not None:
            sizes = np.where(new_shards, n, sizes)
        rate = _RANDOM_SHARE * budget * n / sizes
        draws = uniforms / rate
        shards = (draws < 1).nonzero()[0]
        if not len(shards):
            return {}
        # A draw that is below 1 is uniform again, so it also chooses the models.
        added = self._models_at(shards, draws[shards]) & ~self._asked[shards]
        self._asked[shards] |= added
        of_shard = np.full(s, np.minimum(rate, 1))[shards, None]
        of_model = self._probabilities
        if new_shards is not None:
            of_model = np.where(new_shards[shards, None], 1, of_model)
        return dict(zip(shards.tolist(), np.where(added, of_shard * of_model, 1), strict=True))

    def _models_at(self, shards: np.ndarray, turns: np.ndarray) -> np.ndarray:
        """The models that a visit to each of these shards would score: `[shards, n]`."""
        draws = turns[:, None] + self._phases
        draws -= np.floor(draws)
        models = draws < self._probabilities
        if self._new_shards is not None:
            models |= self._new_shards[shards, None] & self._active
        return models
