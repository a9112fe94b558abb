"""Tells a stray failed call from a model or a shard that keeps failing."""

import math

import numpy as np

from .tables import Tables, field

# Lowering the first or raising the second blames fewer sound models, and a broken one later.
_FALSE_ALARM = 1e-5  # Stray failures make a streak that counts with at most this chance.
_SHORTEST_STREAK = 3
_LAST_CHANCES = 2  # The further tries before a failed model stops holding up a decision.
# The rate of stray failures starts at 1%, with the weight of 50 calls.
_PRIOR_STRAYS = 0.5
_PRIOR_CALLS = 50
_HIGHEST_RATE = 0.5


class Failures(Tables):
    """The first three arrays count failures in a row."""

    of_pair: np.ndarray = field("s", "n", blank=0)
    of_model: np.ndarray = field("n", blank=0)
    of_shard: np.ndarray = field("s", blank=0)  # Visits in which all the models failed.
    strays: np.ndarray = field(blank=0)  # Failures that a good score followed.
    calls: np.ndarray = field(blank=0)

    @property
    def limit(self) -> int:
        """The shortest streak that is no accident."""
        rate = min((self.strays + _PRIOR_STRAYS) / (self.calls + _PRIOR_CALLS), _HIGHEST_RATE)
        return max(_SHORTEST_STREAK, math.ceil(math.log(_FALSE_ALARM) / math.log(rate)))

    def learn(
        self, shards: np.ndarray, good: np.ndarray, bad: np.ndarray, known_shards: np.ndarray
    ) -> np.ndarray:
        """Take a round's `good` and `bad` calls, each `[visits, n]`.

        Returns:
            The visits in which the shard is to blame: all failed there, while another is sound.
        """
        failures = np.count_nonzero(bad)
        self.calls[()] += np.count_nonzero(good) + failures
        if not (failures or self.has_streak):
            return np.zeros(len(shards), bool)
        has_score = good.any(1)
        self.of_shard[shards[has_score]] = 0
        broken = ~has_score & (bad.sum(1) > 1)
        sound = known_shards & (self.of_shard == 0)
        sound[shards] = has_score | (sound[shards] & ~broken)
        broken &= sound.any()
        self.of_shard[shards[broken]] += 1

        bad = bad & ~broken[:, None]  # The models are not to blame there.
        before = self.of_pair[shards]
        self.strays[()] += before[good & (before < self.limit)].sum()
        self.of_pair[shards] = np.where(good, 0, before + bad)
        self.of_model = np.where(good.any(0), 0, self.of_model + bad.sum(0))
        self.review()
        return broken

    def review(self) -> None:
        """Note whether there is any streak. Most rounds have none, and so no work here."""
        self.has_streak = bool(self.of_pair.any() or self.of_shard.any() or self.of_model.any())

    def verdicts(self, known_models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The models that rank last, and those of them that are given up on: `[n]` each."""
        if not self.has_streak:
            return np.zeros(len(known_models), bool), np.zeros(len(known_models), bool)
        streak = self.of_pair.max(0, initial=0)
        limit = self.limit
        keeps_failing = np.maximum(streak, self.of_model) >= limit
        failed = (streak > 0) & (keeps_failing | ~known_models)
        return failed, streak >= limit + _LAST_CHANCES
