"""Which costs a learner takes, and the errors for those that it does not."""

import math
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..primitives.devices import widen
from .inputs import by_cell
from .state import NEVER

Validate = bool | Literal["later"]

_CHECK_CELLS = 1 << 22  # Checked at once, which bounds the memory that a check takes.


class Domain(NamedTuple):
    """Costs must be finite, and at least 0 unless they are `signed`.

    A single cost may pass `limit`, as one does that marks a diverged model. But if every expert's
    does on one day, the learner cannot tell them apart, so that day is refused. The costs of
    an expert that is not `awake` may be anything.
    """

    signed: bool
    p: float
    limit: float = math.inf
    awake: Tensor | None = None

    def check(
        self,
        costs: Tensor,
        present: Tensor | None,
        first_day: int | None = None,
        first_server: int = 0,
        extra: Tensor | None = None,
    ) -> Tensor | None:
        """Raise unless the present costs are fine: `[days, n, s]` or `[days, runs, n, s]`.

        A `run` has a `first_day`. This reads from the device once. The vector `extra` comes along,
        and is returned on the CPU.
        """
        days = max(1, _CHECK_CELLS // math.prod(costs.shape[1:]))
        blocks = [slice(start, start + days) for start in range(0, len(costs), days)]
        found: list[Tensor] = []
        is_plain = present is None and self.awake is None and costs.is_contiguous()
        for block in [slice(None)] if is_plain else blocks:  # Plain costs need no copy.
            here = None if present is None else present[block]
            low, high = self._cells_that_count(costs[block], here).aminmax()
            found = [low.minimum(found[0]), high.maximum(found[1])] if found else [low, high]
        summary = widen(torch.stack(found))
        summary = (summary if extra is None else torch.cat([summary, extra])).cpu()
        for block in [] if self.is_plainly_fine(summary[:2]) else blocks:
            here = None if present is None else by_cell(present[block], costs)
            day = None if first_day is None else first_day + block.start
            self._look_closer(widen(costs[block]), here, "`costs`", day, first_server)
        return None if extra is None else summary[2:]

    def fine_days(self, costs: Tensor, present: Tensor | None) -> Tensor:
        """The mask `[days]` of those whose costs are all finite and of the right sign.

        Unlike `check`, this does not wait for the device, and lets costs pass the `limit`.
        """
        cells = self._cells_that_count(costs, present)
        axes = tuple(range(1, cells.ndim))
        low = widen(cells.amin(axes))
        return (low > -math.inf if self.signed else low >= 0) & (widen(cells.amax(axes)) < math.inf)

    def _cells_that_count(self, costs: Tensor, present: Tensor | None) -> Tensor:
        """A tensor with the same extremes on each day as the costs that are awake and present."""
        cells = self._without_sleepers(costs)
        if present is None:
            return cells
        by_server = torch.stack([cells.amin(-2), cells.amax(-2)], -2)
        return by_server.masked_fill(~by_cell(present, costs), 0)

    def check_answers(self, cells: Tensor, costs: Tensor, n: int, source: str) -> None:
        """`check` for the costs of `cells`, each of which is server * n + expert."""
        if len(costs) and not self.is_plainly_fine(torch.stack(costs.aminmax())):
            servers = int(cells.max()) // n + 1
            day = costs.new_zeros(servers * n).scatter_(0, cells, costs)
            self._look_closer(day.view(1, servers, n).mT, None, source, None, 0)

    def is_plainly_fine(self, extremes: Tensor) -> bool:
        """Whether costs with this least and this largest value need no closer look."""
        low, high = extremes.tolist()
        return (low > -self.limit if self.signed else low >= 0) and high < self.limit

    def _without_sleepers(self, costs: Tensor) -> Tensor:
        if self.awake is None:
            return costs
        return costs.masked_fill(~self.awake.to(costs.device)[:, None], 0)

    def _look_closer(
        self,
        costs: Tensor,
        present: Tensor | None,
        source: str,
        first_day: int | None,
        first_server: int,
    ) -> None:
        """Raise for the first bad cell, or for the first day that is beyond the limit."""

        def name(day: int, *run: int) -> str:
            place = [*([] if first_day is None else [first_day + day]), *run]
            return f"`costs{place}`" if place else source

        costs = self._without_sleepers(costs if present is None else costs.where(present, 0))
        bad = ~(costs.isfinite() if self.signed else costs.isfinite() & (costs >= 0))
        if bad.any():
            *when, expert, server = _first_in(bad)
            value = float(costs[(*when, expert, server)])
            raise self._bad_cost(name(*when), value, expert, first_server + server)
        beyond = costs.abs() > min(self.limit, torch.finfo(costs.dtype).max)
        if self.p < 0:  # A minimum is beyond the limit only if all its costs are.
            all_beyond = (beyond if present is None else beyond | ~present).all(-1)
            beyond = beyond & all_beyond[..., None]
        is_lost = beyond.any(-1)
        if self.awake is not None:
            is_lost = is_lost[..., self.awake.to(costs.device)]
        hopeless = is_lost.all(-1)
        if hopeless.any():
            raise ValueError(
                f"{name(*_first_in(hopeless))} holds a cost beyond {self.limit:.0e} for "
                "every expert, so the learner could not tell them apart. That is the limit of its "
                "precision: divide the costs by a constant, or keep to `dtype=torch.float64`."
            )

    def _bad_cost(self, source: str, value: float, expert: int, server: int) -> ValueError:
        """The error for one bad cost, with its likely cure."""
        diverged = (
            "If the model diverged, give it the worst cost that you allow, or use a `Selector`"
        )
        if math.isnan(value):
            what = "NaN"
            cure = f"{diverged}, which ranks it last. If the whole server is away, mark it absent."
            cure += " If the expert is away, put it to `sleep`."
        elif math.isinf(value):
            what = f"infinity ({value})"
            cure = f"{diverged}, which ranks it last."
        else:
            what = f"a negative cost ({value:g})"
            cure = "For a sum, `EWA`, `DEWA_F`, `DEWA_T` and a `Selector` take costs of any sign."
        rule = "Costs must be finite" + ("." if self.signed else " and >= 0.")
        return ValueError(
            f"{source} holds {what} for expert {expert} on server {server}. {rule} {cure}"
        )


def _first_in(mask: Tensor) -> list[int]:
    """The place of the first true element."""
    return list(map(int, np.unravel_index(int(mask.byte().argmax()), mask.shape)))


def note_bad_days(first_bad_day: Tensor, is_fine: Tensor, first: int | Tensor) -> None:
    """Lower `first_bad_day` in place, for the mask of the days from the day `first`."""
    days = torch.arange(len(is_fine), device=is_fine.device) + first
    first_bad_day.clamp_(max=days.masked_fill(is_fine, NEVER).amin())


def take_bad_day(first_bad_day: Tensor) -> int | None:
    """Read what `note_bad_days` has found, and forget it. This waits for the device."""
    day = NEVER if first_bad_day.is_meta else int(first_bad_day)
    if day == NEVER:
        return None
    first_bad_day.fill_(NEVER)
    return day
