"""The mean gap of each pair, and how sure it is.

In each heat the entrants are measured against one of them, the *reference*, which is nearly always
the leader. So a gap is a mean of paired differences, and its variance is theirs.

An interval is Robbins's normal mixture, which holds for all rounds at once. Two terms guard it
where a measured variance misleads. A pair's first readings count as noise in full, as in a sign
test, which is valid for two like models whatever the law of their scores. And a surprise as large
as the largest so far may be overdue, as in the rule of three.
"""

import math

import numpy as np

from .lineup import Lineup
from .tables import Tables, middle, row_medians

_TIGHTEST_AT = 20  # The mixture's tuning, in readings.
_FEWEST = 12  # The readings of a model before it has an interval.
_DISTRUSTED = 8  # The readings of a pair that count as noise.
_HUGE = 1e150  # Its square is still finite.
_SHORTEST_MEMORY = 64  # The least half-life, in readings of a model. A shorter one never decides.
_WILD = 100.0  # A surprise this many times the usual ones is a spike.


class Evidence(Tables):
    """A cost is `level + gap`, plus noise. A pair with a `count` of 0 is unknown, and has gap 0."""

    ARRAYS = {
        "gap": (("s", "n"), 0.0),
        "count": (("s", "n"), 0.0),
        "variance": (("s", "n"), 0.0),  # Of the gap.
        "read_in": (("s", "n"), 0),  # The round of the last reading.
        "level": (("s",), 0.0),
        "level_count": (("s",), 0.0),
        "readings": (("n",), 0),
        "jump": (("n",), 0.0),  # The largest surprise.
        "binary": (("n",), True),  # Whether all its scores were 0 or 1, so that 1 may be overdue.
    }
    gap: np.ndarray
    count: np.ndarray
    variance: np.ndarray
    read_in: np.ndarray
    level: np.ndarray
    level_count: np.ndarray
    readings: np.ndarray
    jump: np.ndarray
    binary: np.ndarray

    def __init__(self, half_life: float | None) -> None:
        super().__init__()
        self._half_life = half_life or math.inf

    def calm(
        self,
        shards: np.ndarray,
        levels: np.ndarray,
        known: np.ndarray,
        behind: np.ndarray,
        rated: np.ndarray,
    ) -> np.ndarray:
        """The `known` entries that are no spike, and so can vouch for the level of their heat.

        Args:
            levels: Each cost less its gap.
        """
        limit = _WILD * middle((self.jump + self.binary + behind)[rated])
        first = levels[np.arange(len(shards)), known.argmax(1), None]
        if not np.count_nonzero((np.abs(levels - first) > limit / 2) & known):
            return known
        # The last level breaks a tie, as between two entrants.
        even = known.sum(1, keepdims=True) % 2 == 0
        votes = np.hstack([levels, self.level[shards, None]]), np.hstack([known, even])
        off = np.abs(levels - row_medians(*votes))
        nearest = off.min(1, where=known, initial=np.inf, keepdims=True)
        return known & (off <= limit + _WILD * nearest)

    def learn(
        self,
        lineup: Lineup,
        costs: np.ndarray,
        good: np.ndarray,
        calm: np.ndarray,
        ranks: np.ndarray,
        met: np.ndarray,
        now: int,
    ) -> np.ndarray:
        """Take the `good` entries of a round. Returns the rounds since each pair was last read.

        Args:
            met: The shards on which some pair is known.
        """
        shards = lineup.shards
        pairs = lineup.pairs
        models = lineup.models
        gap = self.gap.take(pairs)
        count = self.count.take(pairs)
        ages = now - self.read_in.take(pairs)
        known = count > 0
        levels = costs - gap
        rows = np.arange(len(shards))
        trusted = count * calm
        well_known = 2 * trusted > trusted.max(1, keepdims=True)
        reference = np.where(well_known, ranks[models], np.inf).argmin(1)
        level = levels[rows, reference]
        vouched = calm[rows, reference]
        sizes = good.sum(1)
        if np.count_nonzero(vouched) < len(rows):
            first = row_medians(costs, good)[:, 0]
            level = np.where(vouched, level, np.where(met[shards], self.level[shards], first))
        self._follow_level(shards, level, sizes > 0, ages[rows, reference])

        good = good & ((sizes > 1)[:, None] | ~known)  # Alone, a score shows only the level.
        surprise = (levels - level[:, None]) * good
        entered = np.bincount(models[good], minlength=len(ranks))
        if self._half_life < math.inf:
            fastest = min(len(self.gap) / _SHORTEST_MEMORY, 8)
            count *= 0.5 ** np.minimum(ages / self._half_life, fastest * good)
            self.jump *= np.exp2(-np.minimum(entered / _SHORTEST_MEMORY, 1 / self._half_life))
        count += good
        step = good / np.maximum(count, 1)
        noise = np.minimum(np.abs(surprise), _HUGE) * known
        self.gap.put(pairs, gap + step * surprise)
        self.count.put(pairs, count)
        self.variance.put(pairs, self.variance.take(pairs) * (1 - step) ** 2 + (noise * step) ** 2)
        self.read_in.put(pairs[good], now)
        self.readings += entered
        np.maximum.at(self.jump, models.ravel(), noise.ravel())
        if np.count_nonzero(self.binary):
            self.binary[models[np.abs(costs) != (costs != 0)]] = False
        return ages

    def margins(self, best: int, weights: np.ndarray, rated: np.ndarray, risk: float) -> np.ndarray:
        """Half the width of the interval of each model's weighted gap to `best`."""
        used = weights > 0
        gap = self.gap[used]
        count = self.count[used]
        squares = weights[used] ** 2
        shared = np.minimum(count, count[:, [best]])
        whole = shared.all(0) & (np.minimum(self.readings, self.readings[best]) >= _FEWEST)
        each = 1 / np.maximum(shared, 1)
        apart = (gap - gap[:, [best]]).clip(-_HUGE, _HUGE)
        noise = squares @ self.variance[used]
        variance = (
            noise + noise[best] + squares @ (apart**2 * each * (_DISTRUSTED * each).clip(0, 1))
        )

        total = np.maximum(shared.sum(0), 1)
        looks = np.log1p(total / _TIGHTEST_AT) - 2 * math.log(risk / max(len(rated) - 1, 1))
        # What has faded was looked at too, and each such stretch was another chance to err.
        looks += 3 * np.log(np.maximum(self.readings / np.maximum(count.sum(0), 1), 1))
        jump = np.maximum(self.jump, self.binary)
        jump = np.maximum(jump, max(jump[best], middle(jump[rated])))
        margins = np.sqrt(variance * (1 + _TIGHTEST_AT / total) * looks)
        overdue = 3 * math.log(risk) / math.log(0.05)  # The rule of three is for a risk of 5%.
        return np.where(whole, margins + overdue * jump * (squares @ each), np.inf)

    def _follow_level(
        self, shards: np.ndarray, level: np.ndarray, heard: np.ndarray, ages: np.ndarray
    ) -> None:
        """Only the displayed estimates need it. It has no noise to fear, so it forgets sooner."""
        count = self.level_count[shards]
        old = self.level[shards]
        if self._half_life < math.inf:
            count *= (0.5 ** (4 / self._half_life)) ** ages
        count += heard
        self.level[shards] = old + heard * (level - old) / np.maximum(count, 1)
        self.level_count[shards] = count
