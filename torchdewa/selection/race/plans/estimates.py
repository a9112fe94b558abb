"""The models' mean costs, when each was scored on other examples. They guide the draws."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..betting.row import Row
from .rules import Rules
from .strata import Strata

_MOST_GUIDES = 16  # The complete models that the strata are made from.


class Estimates(NamedTuple):
    """All the models at one moment: `[n]` each."""

    means: np.ndarray  # NaN without a score.
    errors: np.ndarray
    failures: np.ndarray
    depths: np.ndarray  # The answers so far.


class MeanEstimator:
    """Estimates each model's mean cost. It caches a model's sums until `forget` is called."""

    def __init__(self, rows: Sequence[Row], rules: Rules) -> None:
        self._rows = rows
        self._rules = rules
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.stratify([])

    def stratify(self, complete: Sequence[Row]) -> None:
        """Group the examples by these models' costs. The best model comes first."""
        self.strata = Strata(self._rules.size, complete[:_MOST_GUIDES])
        self._sums: dict[int, np.ndarray] = {}
        self._estimates: dict[bool, Estimates] = {}

    def forget(self, i: int) -> None:
        self._known.pop(i, None)
        self._sums.pop(i, None)
        self._estimates.clear()

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The order of the search. It is random, but examples that were scored most come first."""
        order = np.random.default_rng(self._rules.seed).permutation(self._rules.size)
        asked = np.array([cell for row in self._rows for cell in row.asked()], np.int64)
        if not len(asked):
            return order
        popularity = np.bincount(asked, minlength=self._rules.size)
        return order[np.argsort(-popularity[order], kind="stable")]

    def estimates(self, by_strata: bool) -> Estimates:
        """Estimate by the strata, or else by the examples that the models share."""
        if by_strata not in self._estimates:
            self._estimates[by_strata] = self._estimate(by_strata)
        return self._estimates[by_strata]

    def usual_range(self) -> float:
        """The greatest cost of a typical model."""
        greatest = [np.abs(costs).max(initial=0) for _, costs in self._all_known()]
        return float(np.median(greatest)) or max(greatest) or 1.0

    def _all_known(self) -> list[tuple[np.ndarray, np.ndarray]]:
        for i, row in enumerate(self._rows):
            if i not in self._known:
                self._known[i] = row.known()
        return [self._known[i] for i in range(len(self._rows))]

    def _estimate(self, by_strata: bool) -> Estimates:
        size = self._rules.size
        for i, (examples, costs) in enumerate(self._all_known()):
            if i not in self._sums:
                self._sums[i] = self.strata.sums(examples, costs)
        sums = np.array([self._sums[i] for i in range(len(self._rows))])
        self.strata.learn_prior(sums)
        guess = self.strata.guess(sums)
        numbers = sums[:, 0].sum(1)
        depths = np.array([len(row.costs) for row in self._rows])
        if by_strata:
            failures = depths - numbers.astype(int)
            plain_means = sums[:, 1].sum(1) / np.maximum(numbers, 1)
            means = np.where(depths == size, plain_means, guess.total / size)
            means[numbers == 0] = np.nan
        else:
            means, failures = self._by_shared_examples()
            failures = np.where(numbers > 0, failures, depths)
        errors = np.where(depths == size, 0.0, guess.error / size)
        return Estimates(means, errors, failures, depths)

    @functools.cached_property
    def _places(self) -> np.ndarray:
        """Each example's place in the order. The scored ones lie close together there."""
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return places

    def _by_shared_examples(self) -> tuple[np.ndarray, np.ndarray]:
        """Each model's mean cost less the difficulty of its examples, as deeper models show it.

        Returns:
            The means, and the failures on examples that did not fail for every model.
        """
        known = [(self._places[examples], costs) for examples, costs in self._all_known()]
        reach = 1 + max(places.max(initial=0) for places, _ in known)
        residuals = np.zeros(reach)
        counts = np.zeros(reach)
        means = np.full(len(known), np.nan)
        for i in sorted(range(len(known)), key=lambda i: -len(known[i][1])):
            places, costs = known[i]
            if len(costs):
                difficulty = residuals[places] / np.maximum(counts[places], 1)
                means[i] = (costs - difficulty).sum() / len(costs)
                residuals[places] += costs - means[i]
                counts[places] += 1
        failures = np.zeros(len(known), int)
        for i, row in enumerate(self._rows):
            if row.failures:
                places = self._places[list(row.failed)]
                failures[i] = np.count_nonzero(counts[places[places < reach]])
        return means, failures
