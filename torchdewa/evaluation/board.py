"""One learner's TensorBoard run. All runs have the same tags, so that their curves overlay."""

import os
from collections.abc import Sequence

import torch
from torch import Tensor

from ..learners.base import Learner
from ..readers.files import FilePath
from .names import slugs

_LEADERS = 3
_MOST_NAMED = 20
# The gap between points is this share of the days so far: 700 points for ten million days.
_GAP = 0.02


class Board:
    """`due` is the next day to write, and `written` the last."""

    def __init__(self, log_dir: FilePath, learner: Learner, names: Sequence[str] | None) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self._learner, self._first_day = learner, learner.day
        self._first_words = _mean(learner.accountant.words)
        self._tags = []
        if learner.n <= _MOST_NAMED:
            self._tags = slugs(list(map(str, range(learner.n) if names is None else names)))
        # A rerun or a restart replaces what the folder holds from this day on.
        self._writer = SummaryWriter(os.fspath(log_dir), purge_step=learner.day + 1, flush_secs=10)
        self.due, self.written = 1, 0

    def write(self, day: int, regret: float | Tensor, ewa_words: int) -> None:
        """Log the state after `day` days. Replicas are averaged."""
        learner = self._learner
        words = _mean(learner.accountant.words) - self._first_words
        probs = learner.probs.cpu().reshape(-1, learner.n)
        leading = probs.topk(min(_LEADERS, learner.n)).values.mean(0).tolist()
        scalars = {
            "regret/average": _mean(regret),
            "traffic/words": words,
            "traffic/share_of_ewa": words / max(ewa_words, 1),
            "leaders/expert": int(probs.mean(0).argmax()),
            **{f"leaders/probability_{rank}": p for rank, p in enumerate(leading, 1)},
            **{f"probs/{tag}": float(probs[:, i].mean()) for i, tag in enumerate(self._tags)},
        }
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, self._first_day + day)
        self.due, self.written = day + max(1, int(day * _GAP)), day

    def close(self) -> None:
        self._writer.close()


def _mean(value: float | Tensor) -> float:
    return float(torch.as_tensor(value, dtype=torch.float64, device="cpu").mean())
