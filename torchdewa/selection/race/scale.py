"""Turn the user's scores into costs: lower is better, and 0 is perfect."""

import math
from typing import Any

import numpy as np

from ...support import arguments
from .betting.row import FAILED

_SLACK = 1e-6  # By which rounding may take a score past `perfect` or `worst`.


class Scale:
    """Knows the direction and the bounds of the scores. Bools imply a worst one, once seen.

    Attributes:
        sign: -1 if higher scores are better, and otherwise 1.
        floor: The perfect score, times the sign. Adding 0 to such a product turns -0.0 into 0.0.
        catches_errors: Whether a call that raises counts as a failure, and does not end the run.
    """

    def __init__(
        self, sign: float, is_direction_given: bool, perfect: Any, worst: Any, error_score: Any
    ) -> None:
        self._is_direction_given = is_direction_given
        self.sign = sign
        if perfect is None:
            perfect = 1.0 if sign < 0 else 0.0
        self.floor = sign * arguments.real("perfect", perfect)
        if not self.floor < math.inf:
            raise ValueError(f"`perfect` must be the best possible score, but got {perfect}.")
        self._ceiling = math.inf if worst is None else sign * arguments.real("worst", worst)
        if not self._ceiling > self.floor:
            raise ValueError(
                f"`worst` must be the worst possible score, but {worst} is not worse than "
                f"`perfect`, {perfect}. Check `maximize`."
            )
        self._is_ceiling_given = worst is not None
        self._ceiling_of_bools = max(0.0, sign)
        self._origin = self.floor if self.floor > -math.inf else 0.0

        self.catches_errors = not (isinstance(error_score, str) and error_score == "raise")
        self._error_score = math.nan
        if self.catches_errors:
            self._error_score = arguments.real("error_score", error_score, '"raise" or a number')
        fault = self.fault_of(self._error_score)
        if fault:
            raise ValueError(f"`error_score` is {self._error_score:g}, which is {fault}")
        self.start_over()

    def start_over(self) -> None:
        """Forget what the scores have shown."""
        self._has_bools = False
        self._highest = -math.inf  # Of the scores times the sign.

    def observe(self, score: float, has_bools: bool) -> bool:
        """Take note of a score. Returns whether the costs change."""
        highest = self.sign * score
        is_first_bool = has_bools and not self._has_bools
        if highest <= self._highest and not is_first_bool:
            return False
        before = self.span, self.has_scores
        self._has_bools |= has_bools
        self._highest = max(self._highest, highest)
        return before != (self.span, self.has_scores)

    @property
    def has_scores(self) -> bool:
        return self._highest > -math.inf

    @property
    def is_beyond_bools(self) -> bool:
        """Whether bools would imply `worst`, if some other score were not worse."""
        is_worse = self._highest > _widened(self._ceiling_of_bools, 1)
        return self._has_bools and is_worse and not self._is_ceiling_given

    @property
    def ceiling(self) -> float:
        """The worst possible score times the sign, as it was given or as bools imply."""
        if self._is_ceiling_given or not self._has_bools or self.is_beyond_bools:
            return self._ceiling
        if math.isfinite(self._error_score):
            return max(self._ceiling_of_bools, self.sign * self._error_score)
        return self._ceiling_of_bools

    @property
    def span(self) -> float:
        """The greatest possible cost."""
        span = self.ceiling - self.floor
        return span if span > 0 else math.inf

    @property
    def may_get_span(self) -> bool:
        """Whether the first score may yet imply `worst`."""
        return not (self.has_scores or self._is_ceiling_given) and self.floor > -math.inf

    def fault_of(self, score: float) -> str | None:
        """What is wrong with a score, and the cure. NaN and the infinities are failures."""
        if self.floor <= self.sign * score <= self._ceiling or not math.isfinite(score):
            return None
        if self.sign * score < _widened(self.floor, -1):
            return (
                f"better than `perfect`, {self.sign * self.floor + 0:g}. Give the best possible "
                "score as `perfect`, and check `maximize`."
            )
        if self.sign * score > _widened(self._ceiling, 1):
            return (
                f"worse than `worst`, {self.sign * self._ceiling + 0:g}. Give the worst possible "
                "score as `worst`, or clip the scores to it."
            )
        return None

    def doubts(self) -> dict[str, str]:
        """Warnings about what the scores have shown, by topic."""
        found = {}
        if self._has_bools and not self._is_direction_given:
            found["direction"] = (
                "`score` gives bools, and True counts as a cost, so the fewest Trues win. "
                "Pass `maximize=True` if True means right, or `maximize=False` if it means wrong."
            )
        if self.is_beyond_bools:
            found["worst"] = (
                "`score` gives bools, but also a number that is worse than any bool. So the "
                "worst possible score is unknown, which costs more scores. Give it as `worst`."
            )
        return found

    def assumption(self) -> str:
        """The range that a proof rests on, as a sentence."""
        low, high = sorted(self.sign * bound + 0.0 for bound in (self.floor, self.ceiling))
        if math.isfinite(low) and math.isfinite(high):
            source = "" if self._is_ceiling_given else ", as bools imply"
            return f"It assumes scores from {low:g} to {high:g}{source}."
        if math.isfinite(low):
            return f"It assumes scores of at least {low:g}."
        return f"It assumes scores of at most {high:g}." if math.isfinite(high) else ""

    def failure_in_words(self) -> str:
        score = self.score_of_failure
        return "worse than any score" if math.isnan(score) else f"{score:g}"

    @property
    def score_of_failure(self) -> float:
        """What a lasting failure counts as. NaN means that it is worse than any number."""
        if math.isfinite(self._error_score):
            return self._error_score
        return self.sign * self.ceiling + 0.0 if self.ceiling < math.inf else math.nan

    def cost(self, score: float) -> float:
        """A NaN is a lasting failure."""
        signed = self.sign * score
        if self.floor <= signed <= self._ceiling:
            return signed - self._origin
        if math.isnan(score):
            score = self.score_of_failure
        if math.isnan(score):
            return FAILED
        return min(max(self.sign * score, self.floor), self._ceiling) - self._origin

    def costs(self, scores: np.ndarray) -> np.ndarray:
        costs = (self.sign * scores).clip(self.floor, self._ceiling) - self._origin
        return np.where(np.isnan(scores), self.cost(math.nan), costs)

    def signed_scores(self, costs: np.ndarray) -> np.ndarray:
        """The inverse of `costs`, but for the sign."""
        return (costs + self._origin).clip(self.floor, self.ceiling)


def _widened(bound: float, direction: int) -> float:
    return bound + direction * _SLACK * max(abs(bound), 1) if math.isfinite(bound) else bound
