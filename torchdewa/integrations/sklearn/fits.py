"""The fits of one search. scikit-learn makes them, and this keeps what they gave."""

import collections
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from sklearn.exceptions import FitFailedWarning

from ...support.arguments import warn
from .folds import Fold, FoldsInTurn

Pair = tuple[int, int]  # The places of a candidate and of a fold.
Outcome = dict[str, Any]  # scikit-learn's record of a fit: `test_scores`, `fit_time` and so on.

_ALL_FAILED = "fits failed.\nIt is very likely that your model is misconfigured"
_BEFORE_EACH_CAUSE = "fits failed with the following error:\n"
_CAUSES_SHOWN = 5


class Fits:
    """Makes the fits that are asked for, each at most once.

    Args:
        evaluate: scikit-learn's `evaluate_candidates`, which here returns all the outcomes so far.
        allowed: The most fits to make.
        error_score: The search's.
    """

    def __init__(
        self,
        evaluate: Callable[[list[dict[str, Any]], Any], list[Outcome]],
        candidates: list[dict[str, Any]],
        folds: Sequence[Fold],
        allowed: int,
        error_score: Any,
    ) -> None:
        self.candidates = candidates
        self.folds = folds
        self.outcomes: dict[Pair, Outcome] = {}
        self._evaluate = evaluate
        self._allowed = allowed
        self._error_score = error_score
        self._can_mix_folds = True

    def make(self, pairs: Sequence[Pair]) -> None:
        """Fit those that are new, as far as the budget goes."""
        new = [pair for pair in pairs if pair not in self.outcomes]
        new = new[: self._allowed - len(self.outcomes)]
        if new and self._can_mix_folds:
            self._can_mix_folds = self._make_at_once(new)
        if not self._can_mix_folds:
            for fold in sorted({fold for _, fold in new}):
                self._make_at_once([pair for pair in new if pair[1] == fold])

    def make_all(self) -> None:
        candidates = range(len(self.candidates))
        self.make([(i, fold) for fold in range(len(self.folds)) for i in candidates])

    def score(self, pair: Pair, metric: str | None) -> float:
        """The pair's test score. `metric` picks among several, and None picks the first."""
        scores = self.outcomes[pair]["test_scores"]
        if isinstance(scores, dict):
            return float(scores.get(metric, next(iter(scores.values()))))
        return float(scores)

    def mean_score(self, candidate: int, metric: str | None) -> float:
        scores = [self.score(pair, metric) for pair in self.outcomes if pair[0] == candidate]
        return sum(scores) / len(scores) if scores else math.nan

    def report_failures(self) -> None:
        """One warning for the whole search, or an error if nothing could be fitted."""
        tracebacks = [outcome["fit_error"] for outcome in self.outcomes.values()]
        causes = collections.Counter(_last_lines(text) for text in tracebacks if text is not None)
        if not causes:
            return
        details = "\n".join(
            f"{count} × {text}" for text, count in causes.most_common(_CAUSES_SHOWN)
        )
        advice = f"For a traceback, pass error_score='raise'. The causes:\n{details}"
        if causes.total() == len(tracebacks):
            raise ValueError(f"All the {len(tracebacks)} fits failed. {advice}")
        warn(
            f"{causes.total()} fits failed out of a total of {len(tracebacks)}, and score "
            f"{self._error_score}. {advice}",
            FitFailedWarning,
        )

    def _make_at_once(self, pairs: list[Pair]) -> bool:
        """Returns False, and keeps nothing, if a candidate did not get the fold meant for it."""
        splitter = FoldsInTurn([self.folds[fold] for _, fold in pairs])
        candidates = [self.candidates[candidate] for candidate, _ in pairs]
        try:
            with warnings.catch_warnings():  # `report_failures` gives one for them all.
                warnings.simplefilter("ignore", FitFailedWarning)
                outcomes = self._evaluate(candidates, splitter)[-len(pairs) :]
        except ValueError as error:
            # scikit-learn gives up if all of one call's fits fail, but other fits may yet work.
            if _ALL_FAILED not in str(error) or self._error_score == "raise":
                raise
            outcomes = [self._failure(error)] * len(pairs)
        is_one_fold = len({fold for _, fold in pairs}) == 1
        if splitter.turns != len(pairs) and not is_one_fold:
            return False
        self.outcomes.update(zip(pairs, outcomes, strict=True))
        return True

    def _failure(self, error: ValueError) -> Outcome:
        return {
            "fit_error": str(error).rpartition(_BEFORE_EACH_CAUSE)[2],
            "test_scores": self._error_score,
            "train_scores": self._error_score,
            "fit_time": math.nan,
            "score_time": math.nan,
        }


def _last_lines(traceback: str) -> str:
    """The exception and its message, which come after the last indented line."""
    lines = traceback.strip().splitlines()
    frames = [number for number, line in enumerate(lines) if line.startswith('  File "')]
    after = lines[frames[-1] :] if frames else lines
    return "\n".join(line for line in after if not line.startswith("  "))
