"""A contest's standings, best first."""

from typing import NamedTuple

import numpy as np

from .contest import Contest

_ROUNDING = 1e-9  # Of the size of the costs. A smaller lead is a tie.


class Standings(NamedTuple):
    """Each field has an entry for each model. The numbers are costs, or NaN if there are none."""

    models: list[str]
    estimate: np.ndarray
    behind: np.ndarray
    low: np.ndarray
    high: np.ndarray
    status: list[str]

    @property
    def decided(self) -> bool:
        return self.status[0] == "best" and not {"contender", "new"} & set(self.status)


def best_of(contest: Contest) -> str:
    """The first of `standings_of`, which is slower."""
    if contest.field is not None:
        return contest.models[contest.leader()]
    return min(contest.scored, key=contest.failed.__contains__)


def standings_of(contest: Contest) -> Standings:
    models, numbers, status = [], np.empty((4, 0)), []
    if (field := contest.field) is not None:
        gaps, leader = contest.gaps(), contest.leader()
        read = np.isfinite(gaps.means)
        with np.errstate(invalid="ignore"):
            if contest.rules.half_life is None:
                behind = gaps.behind
                first = gaps.means[leader] + contest.level[0] / max(contest.level[1], 1)
            else:
                guesses = field.standings()
                behind, first = guesses - guesses[leader], guesses[leader] + field.level()
            margins = gaps.margins + gaps.margins[leader]
            centres = gaps.behind - gaps.behind[leader]
            low, high = np.minimum(behind, centres - margins), np.maximum(behind, centres + margins)
            low[leader] = high[leader] = 0
            numbers = np.where(read, [first + behind, behind, low, high], np.nan)
        tie = _ROUNDING * (np.abs(field.levels).max() + abs(first))
        kinds = np.where(read, np.where(low > tie, "beaten", "contender"), "new")
        kinds[leader] = "best" if read[leader] else "new"
        order = np.lexsort((numbers[1], np.arange(len(read)) != leader))
        models, numbers = [contest.models[i] for i in order], numbers[:, order]
        status = kinds[order].tolist()
    playing = set(models)
    waiting = [model for model in contest.scored if model not in playing]
    waiting.sort(key=contest.failed.__contains__)
    status += ["failed" if model in contest.failed else "new" for model in waiting]
    estimate, behind, low, high = np.pad(
        numbers, ((0, 0), (0, len(waiting))), constant_values=np.nan
    )
    return Standings(models + waiting, estimate, behind, low, high, status)
