"""A sample's score: the task's headline metric, as if the task had only that sample.

So the scorers, the reducers of epochs and the conversion of "C" to 1 are all Inspect's own.
"""

import math
import statistics
from collections.abc import Sequence

from inspect_ai import Task
from inspect_ai.log import EvalSample
from inspect_ai.scorer import SampleScore

from .metrics import headline_of

_ByScorer = dict[str, SampleScore]  # The scores of one epoch of one sample.
# The metric is checked after each of the first samples, and then at each multiple of their number.
_FIRST_CHECKS = 32
_LAST_CHECK = 256


class Headline:
    """Scores one entry's samples, and checks that the metric is the mean of those scores.

    Attributes:
        name: The metric's, once a sample is scored.
    """

    def __init__(self, task: Task) -> None:
        self.name: str | None = None
        self._task = task
        self._epochs: list[_ByScorer] = []
        self._values: list[float] = []

    def score(self, epochs: Sequence[EvalSample]) -> float:
        """NaN if no epoch has a score."""
        scores = [_by_scorer(epoch) for epoch in epochs if epoch.scores]
        value = self._metric_of(scores)
        if math.isfinite(value) and len(self._values) < _LAST_CHECK:
            self._epochs += scores
            self._values.append(value)
            if len(self._values) < _FIRST_CHECKS or len(self._values) % _FIRST_CHECKS == 0:
                self._require_a_mean()
        return value

    def _metric_of(self, scores: list[_ByScorer]) -> float:
        if not scores:
            return math.nan
        self.name, value = headline_of(self._task, scores)
        return value

    def _require_a_mean(self) -> None:
        together = self._metric_of(self._epochs)
        mean = statistics.fmean(self._values)
        if not math.isclose(together, mean, rel_tol=1e-6, abs_tol=1e-9):
            raise ValueError(
                f"The task's headline metric, {self.name!r}, is no mean over samples: on the first "
                f"{len(self._values)} it is {together:.3g}, and their mean is {mean:.3g}. A race "
                "can only prove a mean. Choose one with `task_with(task, headline_metric=...)`."
            )


def _by_scorer(epoch: EvalSample) -> _ByScorer:
    return {
        name: SampleScore(
            score=score, sample_id=epoch.id, sample_metadata=epoch.metadata, scorer=name
        )
        for name, score in (epoch.scores or {}).items()
    }
