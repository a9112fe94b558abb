"""Which model is best, by how much, and how sure that is.

Each score gives one *reading* of a model's mean cost over the shards, less what all models share:
the shard's level, and the luck of the batch if others were scored beside it. A model's estimate is
the mean of its readings. Its interval is Robbins's normal mixture, which holds for all rounds at
once, so it may be looked at in every one.

Models that join together form a *cohort*, and each cohort has sums over the rounds since then. A
cohort meets the leader of the older ones on just those rounds.
"""

import math
from typing import NamedTuple

import numpy as np

COUNT, TOTAL, CHECKS, SQUARES = FIELDS = range(4)
_RISK = 0.05
_MOST_COHORTS = 16
_FEWEST_CHECKS = 10  # Of all the models, before there are intervals.
_POOLED_CHECKS = 10  # The weight of all the models' variance in each one's own.
_TIGHTEST_AT = 20  # The mixture's tuning, in readings.


class Gaps(NamedTuple):
    leader: int
    means: np.ndarray  # Less the level. Infinite for a model without readings.
    behind: np.ndarray
    margins: np.ndarray  # Half the width of the interval of `behind`.


class Scores(NamedTuple):
    """A round's scores, as vectors."""

    models: np.ndarray
    batches: np.ndarray  # Scores that may share their luck have one number here.
    surprises: np.ndarray  # The cost less its guess.
    weights: np.ndarray  # Of all the batches. They average 1.


class Evidence:
    """The sums, `[cohorts, fields, models]`, and each model's cohort."""

    def __init__(self, sums: np.ndarray, cohorts: np.ndarray) -> None:
        self.sums, self.cohorts = sums, cohorts

    @classmethod
    def start(cls, counts: np.ndarray, readings: np.ndarray) -> "Evidence":
        sums = np.zeros((1, len(FIELDS), len(counts)))
        sums[0, COUNT], sums[0, TOTAL] = counts, counts * readings
        return cls(sums, np.zeros(len(counts), np.int64))

    def recent(self, guesses: np.ndarray) -> tuple[np.ndarray, float]:
        """Each model's latest mean, and how far above those the `guesses` usually are."""
        counts, totals = np.where(self.sums[-1, COUNT] > 0, self.sums[-1], self.sums[0])[:CHECKS]
        read = counts > 0
        means = totals / np.where(read, counts, 1)
        apart = np.sort((guesses - means)[read])
        offset = float(apart[len(apart) // 2]) if len(apart) else 0.0  # A spike makes these low.
        return np.where(read, means, guesses - offset), offset

    def add(self, scores: Scores, guesses: np.ndarray, reach: float, fade: float) -> float:
        """Returns the offset of `recent`. What is off by more than `reach` is no mere luck."""
        (means, offset), (models, batches, surprises, weights) = self.recent(guesses), scores
        lags = (guesses - offset - means)[models]
        errors, calm = surprises + lags, np.abs(surprises) + np.abs(lags) <= reach
        sizes = np.bincount(batches, calm)[batches]
        paired = calm & (sizes > 1)
        luck = np.bincount(batches, errors * calm)[batches] * paired / sizes.clip(min=1)
        errors = weights[batches] * (errors - luck)
        squares = (errors * (1 + paired / (sizes - 1).clip(min=1))).clip(-1e150, 1e150) ** 2
        checks = (weights**2 / (weights**2).mean())[batches]  # Heavy shards make the variance.
        new = (None, means[models] + errors, checks, squares)
        if fade < 1:
            self.sums *= fade
        self.sums += np.array([np.bincount(models, part, len(means)) for part in new])
        return offset

    def keep(self, models: np.ndarray) -> "Evidence":
        used, cohorts = np.unique(self.cohorts[models], return_inverse=True)
        return Evidence(self.sums[used][..., models], cohorts)

    def join(self, rival: int, own: float, counts: np.ndarray, extra: np.ndarray) -> "Evidence":
        """With a new cohort, which cost `extra` more than a `rival` whose reading was `own`."""
        sums = np.pad(self.sums, ((0, 1), (0, 0), (0, len(extra))))
        sums[:, :CHECKS, -len(extra) :] = counts, counts * (own + extra)
        sums[-1, :CHECKS, rival] = counts.max(), counts.max() * own
        cohorts = np.append(self.cohorts, [len(self.sums)] * len(extra))
        if len(sums) > _MOST_COHORTS:  # By now the two oldest have shared most of their rounds.
            sums, cohorts = np.delete(sums, 1, 0), np.maximum(cohorts - 1, 0)
        return Evidence(sums, cohorts)

    def leader(self) -> int:
        counts, totals = self.sums[0, :CHECKS]
        simple = len(self.sums) == 1 and counts.all()
        return int((totals / counts).argmin()) if simple else self.gaps().leader

    def gaps(self, rounds: int | None = None) -> Gaps:
        """The margins are worked out only if the `rounds` so far are given."""
        counts, n = self.sums[:, COUNT], len(self.cohorts)
        means = np.divide(
            self.sums[:, TOTAL], counts, np.full_like(counts, np.inf), where=counts > 0
        )
        doubts = np.zeros_like(means) if rounds is None else self._doubts(rounds)
        leader, behind, squares = -1, np.zeros(n), np.zeros(n)
        with np.errstate(invalid="ignore"):
            for cohort, (mean, doubt) in enumerate(zip(means, doubts, strict=True)):
                members = np.flatnonzero(self.cohorts == cohort)
                best = int(members[mean[members].argmin()])
                if cohort:
                    # A leader that has not been read since then is taken at its earlier mean.
                    mean[leader] = mean[leader] if counts[cohort, leader] else means[0, leader]
                    older = self.cohorts < cohort
                    if mean[best] < mean[leader]:
                        behind[older] += mean[leader] - mean[best]
                        squares[older] += doubt[leader] + doubt[best]
                    else:
                        best = leader
                leader = best
                behind[members] = mean[members] - mean[leader]
                squares[members] = doubt[members] + doubt[leader]
                behind[leader] = squares[leader] = 0
        return Gaps(leader, means[0], behind, np.sqrt(squares))

    def _doubts(self, rounds: int) -> np.ndarray:
        """The squared margin of each mean: `[cohorts, models]`."""
        counts, (checks, squares) = self.sums[:, COUNT], self.sums[0, CHECKS:]
        if not (checked := checks > 0).any():
            return np.full_like(counts, np.inf)
        own = squares[checked] / checks[checked]
        usual = own.clip(max=100 * np.median(own) or None)  # One wild model must not blur the rest.
        pooled = np.average(usual, weights=checks[checked])
        variances = (squares + _POOLED_CHECKS * pooled) / (checks + _POOLED_CHECKS)
        variances *= 1 + 2 * _FEWEST_CHECKS / checks.sum()  # From few checks, they may be too low.
        risk = _RISK / max(len(checks) - 1, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Under a half-life the counts stop growing, but each round is another chance to err.
            looks = np.log1p(np.maximum(counts, rounds) / _TIGHTEST_AT) - 2 * math.log(risk)
            doubts = variances * (counts + _TIGHTEST_AT) / counts**2 * looks
        enough = (counts > 0) & (checks.sum() >= _FEWEST_CHECKS) & (checks > 0)
        return np.where(enough, doubts, np.inf)
