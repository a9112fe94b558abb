"""A simulation, thinned to what a picture can show."""

from typing import NamedTuple

import numpy as np

from .simulation import Simulation

_POINTS = 400


class Curve(NamedTuple):
    """Some days, which end on the last, of a learner with `runs`."""

    days: np.ndarray  # [points], counted from 1
    regret: np.ndarray  # [points, runs]
    words: np.ndarray  # [points]: the mean so far

    @classmethod
    def of(cls, result: Simulation) -> "Curve":
        """Keep enough days to look dense on a linear axis and on a logarithmic one."""
        last = len(result.regret)
        both = np.concatenate([np.linspace(1, last, _POINTS), np.geomspace(1, last, _POINTS)])
        days = np.unique(both.round().astype(int))
        return cls(days, result.regret.numpy()[days - 1], result.words.numpy()[days - 1].mean(1))

    @property
    def final_regret(self) -> float:
        return float(self.regret[-1].mean())

    @property
    def words_per_day(self) -> float:
        return float(self.words[-1] / self.days[-1])
