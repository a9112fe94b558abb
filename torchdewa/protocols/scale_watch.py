"""Warn when the costs are far from DEWA-S's `scale`."""

import math

import numpy as np
from torch import Tensor

from ..engine.watch import Watch
from ..support.arguments import warn

_FEWEST_DAYS = 8
_MOST_DAYS = 64
_FEWEST_COSTS = 32
# These trade a missed warning against a needless one. They change no pick.
_TOO_SMALL = 100  # It warns if the summed costs are this many times smaller than the scale,
_TOO_LARGE = 2  # or this many times larger, while most cells are reported.
_MOST_CELLS = 0.6  # That means this share of all the cells,
_MOST_NONZERO_CELLS = 0.9  # and this share of those that are not 0.
_SHORTEST_SLEEP = 256  # days


class ScaleWarning(UserWarning):
    """DEWA-S hears almost nothing, or nearly everything, because `scale` does not fit the costs."""


class ScaleWatch(Watch):
    """Looks at a few cells until it can judge them, then sleeps for longer and longer."""

    def __init__(self, scale: float, s: int, centered: bool = False) -> None:
        self._scale = scale
        self._s = s
        self._centered = centered
        self.reset()

    def reset(self) -> None:
        self._sleep(0)

    def resized(self, s: int) -> Watch:
        return ScaleWatch(self._scale, s, self._centered)

    def _sleep(self, until: float) -> None:
        self.wake = until
        self._days = 0
        self._cells = 0
        self._nonzero = 0
        self._total = 0.0
        self._heard = 0.0

    def observe(self, cells: Tensor, day: int, days: int) -> None:
        costs = cells.numpy(force=True).astype(np.float64)
        if self._centered and len(costs):  # This leaves in what the servers' levels differ by.
            costs = np.abs(costs - np.median(costs))
        if not (len(costs) and costs.min() >= 0 and costs.max() < math.inf):
            return
        self._days += days
        self._cells += len(costs)
        self._nonzero += int(np.count_nonzero(costs))
        self._total += float((costs / len(costs)).sum()) * len(costs)
        self._heard += float(costs.clip(max=self._scale).sum()) / self._scale
        enough = self._days >= _FEWEST_DAYS and self._nonzero >= _FEWEST_COSTS
        if not enough and self._days < _MOST_DAYS:
            return
        typical = self._total / self._cells * self._s
        heard = self._heard / self._cells
        saturated = heard > max(_MOST_CELLS, _MOST_NONZERO_CELLS * self._nonzero / self._cells)
        if enough and typical < self._scale / _TOO_SMALL:
            self._warn(typical, "hears almost nothing and learns slowly")
        elif enough and saturated and not self._centered and typical > _TOO_LARGE * self._scale:
            self._warn(typical, "reports nearly every cell that it reads and saves nothing on them")
        else:
            self._sleep(2 * (day + days) + _SHORTEST_SLEEP)

    def _warn(self, typical: float, harm: str) -> None:
        self._sleep(math.inf)
        what = "differ from the usual ones by" if self._centered else "add up to"
        warn(
            f"An expert's costs {what} about {typical:.2g} a day, but `scale` is "
            f"{self._scale:g}, so DEWA-S {harm}. `DEWA_S(..., center=True, reports=...)` finds its "
            f"own scale for that many reports a day. Or else use scale={typical:.2g}.",
            ScaleWarning,
        )
