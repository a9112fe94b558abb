"""One learner's TensorBoard run. All runs have the same tags, so that their curves overlay."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..support.arguments import FilePath
from ..support.events import Events
from ..support.text import slugs
from .base import Learner

_LEADERS = 3
_MOST_NAMED = 20
_LIKELY = 0.1  # Of more experts than that, only those with this probability get a point.
# The gap between points is this share of the days so far: 700 points for ten million days.
_GAP = 0.02
# TensorBoard sorts by tag, so the few curves that matter are repeated under one that comes first.
_OVERVIEW = {
    "regret/average": "0_overview/average_regret",
    "leaders/probability_1": "0_overview/leader_probability",
    "traffic/share_of_ewa": "0_overview/share_of_ewa_words",
    "traffic/sent_share_of_ewa": "0_overview/share_of_ewa_bytes_sent",
}


class LearnerLog(Events):
    """Writes a learner's curves. Without a learner, it writes only the regret.

    Its steps are the days since it was built, and `first_words` is the traffic before that.
    """

    def __init__(
        self, log_dir: FilePath, learner: Learner | None, names: Sequence[str] | None
    ) -> None:
        super().__init__(log_dir, _GAP)
        self._learner = learner
        self._names = names
        self._tags: list[str] = []
        self._leader: int | None = None
        self.origin = 0 if learner is None else learner.day
        self.first_words = 0.0 if learner is None else words_of(learner)

    def log(
        self,
        day: int,
        ewa_words: int,
        regret: float | Tensor | None = None,
        more: Mapping[str, float] | None = None,
    ) -> None:
        """Log the state after `day` days, and any `more` curves. Replicas are averaged."""
        scalars = {} if regret is None else {"regret/average": mean_of(regret)}
        scalars |= more or {}
        texts = {}
        if self._learner is not None:
            words = words_of(self._learner) - self.first_words
            scalars |= {"traffic/words": words, "traffic/share_of_ewa": words / max(ewa_words, 1)}
            probs = self._learner.probs.cpu().reshape(-1, self._learner.n)
            leader = int(probs.mean(0).argmax())
            names = self._find_names(self._learner)
            scalars |= self._curves_of_experts(probs, leader, names)
            if leader != self._leader or day <= self.written:
                texts["0_overview/leader"] = str(names[leader])
            self._leader = leader
        overview = {first: scalars[tag] for tag, first in _OVERVIEW.items() if tag in scalars}
        self.write(day, overview | scalars, texts)

    def _find_names(self, learner: Learner) -> Sequence[object]:
        """The names that were given, or else the labels of the user's DataFrames."""
        axes = learner._engine.labels.axes
        if self._names is not None:
            return self._names
        return axes[0] if axes else range(learner.n)

    def _curves_of_experts(
        self, probs: Tensor, leader: int, names: Sequence[object]
    ) -> dict[str, float]:
        n = probs.shape[1]
        if not self._tags:
            self._tags = slugs(list(map(str, names)))
        means = probs.mean(0)
        named = range(n) if n <= _MOST_NAMED else (means >= _LIKELY).nonzero()[:, 0].tolist()
        leading = probs.topk(min(_LEADERS, n)).values.mean(0).tolist()
        return {
            "leaders/expert": leader,
            **{f"leaders/probability_{rank}": p for rank, p in enumerate(leading, 1)},
            **{f"probs/{self._tags[i]}": float(means[i]) for i in named},
        }


def words_of(learner: Learner) -> float:
    """The mean over the runs. For a new learner, this need not wait for its device."""
    return mean_of(learner.accountant.words) if learner.day else 0.0


def mean_of(value: float | Tensor) -> float:
    return float(torch.as_tensor(value, dtype=torch.float64, device="cpu").mean())
