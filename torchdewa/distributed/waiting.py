"""Tell the user when a `lag` does not hide the exchanges, and what would."""

import math
import time

from ..support.arguments import warn

_DAYS = 200  # Judged at a time. The first of these spans is left out, since kernels compile then.
_SHORTEST_STEP = 0.005  # In seconds. Around a shorter step, there is no training to overlap.
_TOO_LONG = 0.5  # It warns if waiting adds this share to the steps.


class WaitWatch:
    """Warns once. It changes no pick.

    Args:
        every: The learner's, if its servers need each answer before they report again. Else None.
    """

    def __init__(self, lag: int, every: int | None) -> None:
        self._lag = lag
        self._every = every
        self._has_warned = False
        self._days = 0
        self._waited = 0.0
        self._began = math.nan

    def waited(self, seconds: float) -> None:
        self._waited += seconds

    def end_day(self) -> None:
        self._days += 1
        if self._has_warned or self._days % _DAYS:
            return
        now = time.perf_counter()
        wait = self._waited / _DAYS
        step = (now - self._began) / _DAYS - wait
        self._began = now
        self._waited = 0.0
        if step > _SHORTEST_STEP and wait > _TOO_LONG * step:
            self._has_warned = True
            self._warn(wait, 1 + wait / step)

    def _warn(self, wait: float, slowdown: float) -> None:
        cure = f"try lag={math.ceil((self._lag + 1) * slowdown)}"
        if self._every is not None:
            every = math.ceil(self._every * slowdown) + 1
            cure = (
                "this learner's servers need each answer before they report again, so try "
                f"every={every} in the learner, with a `lag` of at least that"
            )
        warn(
            f"In spite of lag={self._lag}, this rank waits {wait * 1000:.0f} ms a step for the "
            f"learner. Unless another rank is simply slower, {cure}."
        )
