"""The plan of a Selector for which a model's cost is that of its worst shard."""

import numpy as np

from ...scoring.leaderboard import Standings
from .plan import RoundPlan, RoundRules
from .schedule import RoundRequest
from .tables import NEW, Tables, field

# Indices of the pooled plan's shards, of which it has just one.
_THE_SHARD = np.array([0])
_A_NEW_SHARD = np.array([NEW])
_NONE = np.zeros(0, int)


class WorstShardPlan(Tables):
    """A maximum needs all its terms at once. So all the shards act as one, in a `pooled` plan."""

    heard: np.ndarray = field("s", blank=False)  # Whether a shard has ever given a score.
    silences: np.ndarray = field("s", blank=0)  # The rounds in which it gave only failures.
    # Each pair's last cost, which stands while its shard is absent.
    last: np.ndarray = field("s", "n", blank=-np.inf)

    def __init__(self, rules: RoundRules) -> None:
        super().__init__()
        self.rules = rules
        self.pooled = RoundPlan(rules)
        self.pooled.rearrange(_A_NEW_SHARD, _NONE)

    @property
    def leader(self) -> int:
        return self.pooled.leader

    @property
    def round(self) -> np.ndarray:
        return self.pooled.round

    def arrange(self, shards: np.ndarray, models: np.ndarray, weights: np.ndarray) -> None:
        """As for a `RoundPlan`. The old maxima count only if they are over the same shards."""
        heard_before = self.heard.sum()
        self._rearrange_own(shards, models)
        is_same = self.heard.sum() == heard_before and NEW not in shards
        self.pooled.arrange(_THE_SHARD if is_same else _A_NEW_SHARD, models, np.ones(1))

    def ask(self) -> RoundRequest:
        """What the pooled plan asks for, on every shard."""
        request = self.pooled.ask()
        shards = np.arange(len(self.heard)) if len(request.shards) else _NONE
        return request._replace(shards=shards, asked=request.asked.repeat(len(shards), 0))

    def tell(
        self, request: RoundRequest, shards: np.ndarray, costs: np.ndarray, told: np.ndarray
    ) -> np.ndarray:
        """As for a `RoundPlan`."""
        finite = np.isfinite(costs)
        has_score = (told & finite).any(1)
        broken = ~has_score & has_score.any() & (told.sum(1) > 1)
        self.silences[shards[broken]] += 1
        if self.heard.any() and not self.heard[shards[has_score]].all():
            # A shard is heard for the first time, so the old maxima lacked it.
            self.pooled.arrange(_A_NEW_SHARD, np.arange(told.shape[1]), np.ones(1))
        self.heard[shards[has_score]] = True

        told = told & ~broken[:, None]
        self.last[shards] = np.where(told & finite, costs, self.last[shards])
        has_failed = (told & ~finite).any(0)
        worst = np.where(has_failed, np.nan, self.last.max(0, initial=-np.inf))
        has_all_terms = np.isfinite(self.last[self.heard]).all(0)
        is_told = told.any(0) & (has_failed | has_all_terms)

        visited = _THE_SHARD if is_told.any() else _NONE
        request = request._replace(shards=_THE_SHARD if len(request.shards) else _NONE)
        self.pooled.tell(request, visited, worst[None][visited], is_told[None][visited])
        return broken

    def pick(self) -> int:
        return self.pooled.pick()

    def standings(self, tolerance: float, confidence: float) -> Standings:
        """It is decided only once each shard was heard, or is known to be broken."""
        standings = self.pooled.standings(tolerance, confidence)
        accounted = self.heard | (self.silences >= self.pooled.failures.limit)
        return standings._replace(decided=standings.decided and bool(accounted.all()))
