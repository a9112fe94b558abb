"""Tells a stray failed call from a model or a shard that keeps failing."""

import math

import numpy as np

from .tables import Tables

_UNLIKELY = 1e-5  # Stray failures make a streak that counts with at most this chance.
_SHORTEST = 3
_LAST_CHANCES = 2  # The further tries before a failed model stops holding up a decision.


class Failures(Tables):
    """Each array counts failures in a row."""

    ARRAYS = {
        "of_pair": (("s", "n"), 0),
        "of_model": (("n",), 0),
        "of_shard": (("s",), 0),  # Heats that all their entrants failed.
        "strays": ((), 0),  # Failures that a good score followed,
        "calls": ((), 0),  # and all the calls.
    }
    of_pair: np.ndarray
    of_model: np.ndarray
    of_shard: np.ndarray
    strays: np.ndarray
    calls: np.ndarray

    @property
    def limit(self) -> int:
        """The shortest streak that is no accident."""
        rate = min((self.strays + 0.5) / (self.calls + 50), 0.5)
        return max(_SHORTEST, math.ceil(math.log(_UNLIKELY) / math.log(rate)))

    def learn(
        self, shards: np.ndarray, good: np.ndarray, bad: np.ndarray, met: np.ndarray
    ) -> np.ndarray:
        """Returns the heats in which the shard is to blame: all failed, while another is sound."""
        self.calls[()] += np.count_nonzero(good) + (failures := np.count_nonzero(bad))
        if not (failures or self.open):
            return np.zeros(len(shards), bool)
        before = self.of_pair[shards]
        fine = good.any(1)
        self.of_shard[shards[fine]] = 0
        broken = ~fine & (bad.sum(1) > 1)
        sound = met & (self.of_shard == 0)
        sound[shards] = fine | (sound[shards] & ~broken)
        broken &= sound.any()
        self.of_shard[shards[broken]] += 1
        bad = bad & ~broken[:, None]
        self.strays[()] += before[good & (before < self.limit)].sum()
        self.of_pair[shards] = (before + bad) * ~good
        self.of_model = (self.of_model + bad.sum(0)) * ~good.any(0)
        self.review()
        return broken

    def review(self) -> None:
        """Note whether any streak is open. Most rounds have none, and so no work here."""
        self.open = bool(self.of_pair.any() or self.of_shard.any() or self.of_model.any())

    def verdicts(self, rated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The models that rank last, and those of them that are given up on."""
        if not self.open:
            return np.zeros(len(rated), bool), np.zeros(len(rated), bool)
        streak = self.of_pair.max(0, initial=0)
        limit = self.limit
        failed = (streak > 0) & (~rated | (np.maximum(streak, self.of_model) >= limit))
        return failed, streak >= limit + _LAST_CHANCES
