"""One learner's TensorBoard run. All runs have the same tags, so that their curves overlay."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..support.arguments import FilePath
from ..support.events import Events
from ..support.text import slugs
from .base import Learner

_LEADERS = 3
_MOST_NAMED = 20
# The gap between points is this share of the days so far: 700 points for ten million days.
_GAP = 0.02


class LearnerLog(Events):
    """Writes a learner's curves.

    Its steps are the days since it was built, and `first_words` is the traffic before that.
    """

    def __init__(self, log_dir: FilePath, learner: Learner, names: Sequence[str] | None) -> None:
        super().__init__(log_dir, _GAP)
        self._learner = learner
        self.origin = learner.day
        self.first_words = mean_of(learner.accountant.words)
        self._tags = []
        if learner.n <= _MOST_NAMED:
            self._tags = slugs(list(map(str, range(learner.n) if names is None else names)))

    def log(self, day: int, ewa_words: int, regret: float | Tensor | None = None) -> None:
        """Log the state after `day` days. Replicas are averaged."""
        learner = self._learner
        words = mean_of(learner.accountant.words) - self.first_words
        probs = learner.probs.cpu().reshape(-1, learner.n)
        leading = probs.topk(min(_LEADERS, learner.n)).values.mean(0).tolist()
        scalars = {
            **({} if regret is None else {"regret/average": mean_of(regret)}),
            "traffic/words": words,
            "traffic/share_of_ewa": words / max(ewa_words, 1),
            "leaders/expert": int(probs.mean(0).argmax()),
            **{f"leaders/probability_{rank}": p for rank, p in enumerate(leading, 1)},
            **{f"probs/{tag}": float(probs[:, i].mean()) for i, tag in enumerate(self._tags)},
        }
        self.write(day, scalars)


def mean_of(value: float | Tensor) -> float:
    return float(torch.as_tensor(value, dtype=torch.float64, device="cpu").mean())
