"""What the fully scored models say of the examples, and the rivals' draws that follow from it.

None of this needs to be right: a bet is fair whatever the guesses. Good ones make it pay sooner.
"""

import bisect
import itertools
import random
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..betting.ledger import LoneTerms
from ..betting.row import Row

# These change only what a proof costs. To retune them, run `benchmarks/racing.py`.
# More strata predict a cost better once they are learnt, and take more scores to learn.
_MOST_STRATA = 8
_FEWEST_STRATA = 3
_EXAMPLES_PER_STRATUM = 16  # The fewest, on average.
_BEST_MODEL_WEIGHT = 1.01  # In an example's difficulty. It breaks ties by the best model's cost.
# More weight for the other models helps a typical rival, and misleads about an unusual one.
_PRIOR = 4.0  # In scores, for a rival's mean in each stratum.
_PRIOR_OF_SHIFT = _PRIOR / 2  # For how much higher its costs are in all the strata.
_PRIOR_OF_ERROR = _PRIOR / 4  # For the standard error of its total.
_MOST_SCORES_IN_PRIOR = 30  # From any one model, in each stratum.
# Costs that are seen need no bet, so hard examples are drawn more often. The bets get noisier.
_HARD_FIRST = 0.7
_LEAST_WEIGHT = 1 / 20  # No example is drawn less often than this, beside the likeliest.
# Larger stakes pay sooner on a real lead, and lose more on bad luck.
_KELLY_FACTOR = 1.6  # Kelly's stake is for a bet with no end, and this one has a goal.
_LEAST_LEAD = 0.7  # The lead that is bet on is at least this many standard errors.


class Prediction(NamedTuple):
    """What the strata predict of some models' costs: `[..., strata]` each, or `[...]`."""

    means: np.ndarray
    variances: np.ndarray
    total: np.ndarray
    error: np.ndarray  # The standard error of the total.


class Strata:
    """The examples in groups of like difficulty. Without any `complete` model, there is one group.

    Attributes:
        of: The stratum of each example.
        members: The examples of each stratum.
    """

    def __init__(self, size: int, complete: Sequence[Row]) -> None:
        self.of = np.zeros(size, np.int8)
        self.members: list[Sequence[int]] = [range(size)] if not complete else []
        if complete:
            difficulty = np.zeros(size)
            for rank, row in enumerate(complete):
                examples, costs = row.known()
                difficulty[examples] += costs * (_BEST_MODEL_WEIGHT if rank == 0 else 1)
            values, counts = np.unique(difficulty, return_counts=True)
            # Equal shares of the examples, but the rare hard ones get strata of their own.
            mass = counts * (values - values[0])
            shares = counts / size + mass / (mass.sum() or 1)
            midpoints = (shares.cumsum() - shares / 2) / 2  # Between 0 and 1.
            count = np.clip(size // _EXAMPLES_PER_STRATUM, _FEWEST_STRATA, _MOST_STRATA)
            groups = midpoints * count
            groups = np.unique(groups.astype(int), return_inverse=True)[1]
            self.of = groups[values.searchsorted(difficulty)].astype(np.int8)
            strata = range(groups[-1] + 1)
            self.members = [array("q", np.flatnonzero(self.of == k).tolist()) for k in strata]
        self.sizes = np.array([len(members) for members in self.members])

    def sums(self, examples: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """The count, the sum and the sum of squares of a model's costs: `[3, strata]`."""
        strata = self.of[examples]
        costs = costs.clip(-1e100, 1e100)  # So that no square overflows.
        return np.array([np.bincount(strata, w, len(self.sizes)) for w in (None, costs, costs**2)])

    def learn_prior(self, sums: np.ndarray) -> None:
        """Learn each stratum's usual mean and variance from all the models' `sums`."""
        counts = np.maximum(sums[:, :1], 1)
        count, total, squares = (sums * np.minimum(1, _MOST_SCORES_IN_PRIOR / counts)).sum(0)
        mean = total.sum() / max(count.sum(), 1)
        variance = max(squares.sum() / max(count.sum(), 1) - mean**2, 1e-12 * mean**2) or 1.0
        self._means = (total + mean) / (count + 1)
        scatter = np.maximum(squares - total**2 / np.maximum(count, 1), 0)
        self._variances = (scatter + variance) / (count + 1)

    def guess(self, sums: np.ndarray) -> Prediction:
        """Shrink each model's means toward the usual ones, shifted to its own level."""
        count = sums[..., 0, :]
        total = sums[..., 1, :]
        squares = sums[..., 2, :]
        shift = (total - count * self._means).sum(-1) / (count.sum(-1) + _PRIOR_OF_SHIFT)
        prior = self._means + shift[..., None]
        means = (total + _PRIOR * prior) / (count + _PRIOR)
        scatter = np.maximum(squares - total**2 / np.maximum(count, 1), 0)
        variances = (scatter + _PRIOR * self._variances) / (np.maximum(count - 1, 0) + _PRIOR)
        left = self.sizes - count
        error = np.sqrt((left * self.sizes * variances / (count + _PRIOR_OF_ERROR)).sum(-1))
        return Prediction(means, variances, (total + left * means).sum(-1), error)

    def draw(
        self, row: Row, count: int, bar: float | None, generator: random.Random
    ) -> tuple[list[int], list[float]]:
        """Draw `count` more examples, by importance sampling without replacement.

        Returns:
            The examples, and with a `bar` each one's `LoneTerms` for a bet against it, end to end.
        """
        guess = self.guess(self.sums(*row.known()))
        means = np.maximum(guess.means, 0)
        weights = np.sqrt(guess.variances + _HARD_FIRST * means**2)
        weights = np.maximum(weights, _LEAST_WEIGHT * weights.max())
        spreads = guess.variances / weights
        left = self.sizes - np.bincount(self.of[row.asked()], minlength=len(self.sizes))
        lead = max(float(guess.total) - (bar or 0), _LEAST_LEAD * float(guess.error), 1e-300)
        steepest = float((means / weights).max())
        # These three are sums over the examples that are left, and follow each draw.
        expected = float(means @ left)
        scatter = float(spreads @ left)
        shares = (weights * left).tolist()

        by_stratum = list(zip(weights.tolist(), means.tolist(), spreads.tolist(), strict=True))
        counts = left.tolist()
        drawn: dict[int, None] = {}
        terms: list[float] = []
        for _ in range(count):
            running = list(itertools.accumulate(shares))
            mass = running[-1]
            stratum = bisect.bisect(running, generator.random() * mass)
            members = self.members[stratum]
            example = members[int(generator.random() * len(members))]
            while example in drawn or row.was_asked(example):
                example = members[int(generator.random() * len(members))]
            drawn[example] = None

            weight, mean, spread = by_stratum[stratum]
            if bar is not None:
                variance = mass * max(scatter, 0)  # Of this draw's estimate of the total.
                stake = _KELLY_FACTOR / (variance / lead + lead)
                gain = mass / weight
                least = min(expected - mass * steepest, 0.0)
                terms += LoneTerms(stake, bar, expected - gain * mean, gain, least)
            counts[stratum] -= 1
            shares[stratum] = weight * counts[stratum]
            expected -= mean
            scatter -= spread
        return list(drawn), terms
