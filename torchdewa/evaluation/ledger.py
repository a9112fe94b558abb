"""What a learner's picks have cost, beside what each expert would have."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class TrueDays(NamedTuple):
    """What a meter has read. All are on one device, with a first axis of days."""

    true: Tensor  # [days, runs or 1, n], in float64
    picks: Tensor  # [days, runs]
    servers: Tensor | int  # How many were present: on each day, or on all alike.
    awake: Tensor | None  # [days, n]


class RegretLedger:
    """The sums behind the regret, in float64. They follow the days to their device, and never wait.

    Attributes:
        totals: Each expert's cost on the days that it was awake: `[1, n]`, or `[runs, n]` once the
            runs have had costs of their own.
        paid: The cost of the picks: `[runs]`.
        missed: What the picks cost on the days that each expert slept: `[runs, n]`. It is infinite
            for an expert that has not been awake yet, and None until some expert has slept.
    """

    def __init__(self, n: int, runs: int) -> None:
        self.totals = torch.zeros(1, n, dtype=torch.float64, device="cpu")
        self.paid = self.totals.new_zeros(runs)
        self.missed: Tensor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "plain_sums"}

    @functools.cached_property
    def plain_sums(self) -> tuple[np.ndarray, np.ndarray] | None:
        """`totals` and `paid`, for a CPU kernel to add to. None if there is more to do."""
        is_plain = self.missed is None and self.totals.is_cpu
        return (self.totals.numpy()[0], self.paid.numpy()) if is_plain else None

    def add(self, days: TrueDays, is_first: bool) -> None:
        device = days.true.device
        true, paid = _charges(days)
        self.paid = self.paid.to(device)
        sleep = self._sleep_in(days, is_first)
        if sleep is not None:
            asleep, earlier, is_unseen = sleep
            missed = earlier + paid.mT @ asleep.to(paid.dtype)
            self.missed = missed.masked_fill(is_unseen & asleep.all(0), torch.inf)
        self.totals = self.totals.to(device) + true.sum(0)
        self.paid = self.paid + paid.sum(0)
        vars(self).pop("plain_sums", None)

    def curve(self, days: TrueDays, is_first: bool) -> Tensor:
        """The total regret after each of these days, which have yet to be added: `[days, runs]`."""
        true, paid = _charges(days)
        totals = self.totals + true.cumsum(0)
        sleep = self._sleep_in(days, is_first)
        if sleep is None:
            return self.paid + paid.cumsum(0) - totals.amin(-1)
        asleep, earlier, is_unseen = sleep
        is_unseen = is_unseen & asleep.cumprod(0).bool()
        least = []
        for run, own in enumerate(totals.expand(-1, len(earlier), -1).unbind(1)):
            missed = earlier[run] + (paid[:, run, None] * asleep).cumsum(0)
            least.append((own + missed.masked_fill(is_unseen, torch.inf)).amin(1))
        return self.paid + paid.cumsum(0) - torch.stack(least, 1)

    def _sleep_in(self, days: TrueDays, is_first: bool) -> tuple[Tensor, Tensor, Tensor] | None:
        """Who sleeps on these days; a finite `missed`; and who has never been awake before them."""
        if days.awake is None and self.missed is None:
            return None
        true = days.true
        asleep = (
            torch.zeros_like(true[:, 0], dtype=torch.bool) if days.awake is None else ~days.awake
        )
        if self.missed is None:
            missed = true.new_full((1, true.shape[-1]), torch.inf if is_first else 0.0)
        else:
            missed = self.missed.to(true.device)
        return asleep, missed.where(missed.isfinite(), self.paid[:, None]), missed[0].isinf()

    def charged(self) -> Tensor:
        """Each expert's total, with the picks' cost for its days asleep: `[runs or 1, n]`."""
        return self.totals if self.missed is None else self.totals + self.missed

    @property
    def version(self) -> int:
        """The oldest format that holds these sums."""
        if len(self.totals) > 1:
            return 3
        return 1 if self.missed is None else 2

    def entries(self, version: int) -> dict[str, Tensor]:
        """Its part of a checkpoint of that version."""
        by_run = self.totals.expand(len(self.paid), -1)
        found = {"totals": by_run if version > 2 else by_run[0], "paid": self.paid}
        if version > 1:
            found["missed"] = torch.zeros_like(by_run) if self.missed is None else self.missed
        return found

    def load(self, saved: Mapping[str, Tensor]) -> None:
        def own(name: str) -> Tensor:
            return saved[name].detach().to("cpu", torch.float64, copy=True).contiguous()

        self.totals = own("totals").view(-1, self.totals.shape[1])
        self.paid = own("paid")
        self.missed = own("missed") if "missed" in saved else None
        vars(self).pop("plain_sums", None)


def _charges(days: TrueDays) -> tuple[Tensor, Tensor]:
    """The true costs, with 0 for a sleeper; and those of the picks, `[days, runs]`."""
    true = days.true if days.awake is None else days.true.where(days.awake[:, None], 0)
    by_run = true.expand(-1, days.picks.shape[1], -1)
    return true, by_run.gather(2, days.picks[..., None])[..., 0]
