"""Heats in which a model's cost is that of its worst shard."""

import numpy as np

from ..leaderboard import Standings
from .plan import Heats, Question, Rules
from .tables import Tables

_ONE = np.zeros(1, int)


class WorstHeats(Tables):
    """A maximum needs all its terms at once. So all the shards act as one, in plain heats."""

    ARRAYS = {"heard": (("s",), False), "silences": (("s",), 0), "last": (("s", "n"), -np.inf)}
    heard: np.ndarray
    silences: np.ndarray  # The rounds in which it gave nothing but failures.
    last: np.ndarray  # Each pair's last cost, which stands while its shard is absent.

    def __init__(self, rules: Rules) -> None:
        super().__init__()
        self.rules = rules
        self.pooled = Heats(rules)
        self.pooled.rearrange(_ONE - 1, _ONE[:0])

    @property
    def leader(self) -> int:
        return self.pooled.leader

    @property
    def round(self) -> np.ndarray:
        return self.pooled.round

    def arrange(self, shards: np.ndarray, models: np.ndarray, weights: np.ndarray) -> None:
        before = self.heard.sum()
        self._rearrange_own(shards, models)
        same = self.heard.sum() == before and (shards >= 0).all()
        self.pooled.arrange(_ONE - (not same), models, np.ones(1))

    def ask(self) -> Question:
        question = self.pooled.ask()
        shards = np.arange(len(self.heard) * len(question.shards))
        return question._replace(shards=shards, entrants=question.entrants.repeat(len(shards), 0))

    def tell(
        self, question: Question, shards: np.ndarray, costs: np.ndarray, told: np.ndarray
    ) -> np.ndarray:
        fine = (told & np.isfinite(costs)).any(1)
        broken = ~fine & fine.any() & (told.sum(1) > 1)
        self.silences[shards[broken]] += 1
        if self.heard.any() and not self.heard[shards[fine]].all():  # The old maxima lacked it.
            self.pooled.arrange(_ONE - 1, np.arange(told.shape[1]), np.ones(1))
        self.heard[shards[fine]] = True
        told = told & ~broken[:, None]
        failed = ~np.isfinite(costs)
        self.last[shards] = np.where(told & ~failed, costs, self.last[shards])
        failures = (told & failed).any(0)
        worst = np.where(failures, np.nan, self.last.max(0, initial=-np.inf))[None]
        whole = told.any(0) & (failures | np.isfinite(self.last[self.heard]).all(0))
        heat = _ONE[: int(whole.any())]
        question = question._replace(shards=_ONE[: len(question.shards)])
        self.pooled.tell(question, heat, worst[heat], whole[None][heat])
        return broken

    def pick(self) -> int:
        return self.pooled.pick()

    def standings(self, tolerance: float, confidence: float) -> Standings:
        standings = self.pooled.standings(tolerance, confidence)
        accounted = self.heard | (self.silences >= self.pooled.failures.limit)
        return standings._replace(decided=standings.decided and bool(accounted.all()))
