"""Words and bytes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# The kinds of message, which are the last axis of a tally. The coordinator sends a poll, or an
# update that holds an expert's index and a value. A report holds an index, a value, or both.
KINDS = range(5)
POLL, INDEX, VALUE, PAIR, UPDATE = KINDS

VALUE_BYTES = 4


def tally(kind: int, count: Tensor) -> Tensor:
    """The tally, `[..., kinds]`, of `count` messages of one kind."""
    return torch.nn.functional.pad(count[..., None], (kind, len(KINDS) - 1 - kind))


def size_in_bytes(tally: Tensor, n: int) -> Tensor:
    """A value takes 4 bytes; an index or a poll, the fewest whole bytes that name n experts."""
    index_bytes = max(1, math.ceil((n - 1).bit_length() / 8))
    poll, index, value, pair, update = tally.unbind(-1)
    return (poll + index + pair + update) * index_bytes + (value + pair + update) * VALUE_BYTES


class Accountant:
    """A learner's traffic so far, counted as in the paper: a word for each poll and each report.

    Each total is an int, or a `[runs]` tensor with `runs`. The counters stay on the learner's
    device until they are read.

    Examples:
        >>> learner = torchdewa.EWA(n=3, s=2)
        >>> played = learner.step(torch.ones(3, 2))
        >>> learner.accountant
        Accountant(words=8, polls=2, reports=6, bytes=26)
    """

    _TOTALS: tuple[str, ...] = ("words", "polls", "reports", "bytes")

    def __init__(self, totals: Callable[[], Tensor], n: int) -> None:
        self._totals = totals
        self._n = n

    @staticmethod
    def _read(count: Tensor) -> int | Tensor:
        return count.clone() if count.ndim or count.is_meta else int(count)

    @property
    def polls(self) -> int | Tensor:
        """Messages from the coordinator: polls, DEWA-F's requests and DEWA-T's steps."""
        totals = self._totals()
        return self._read(totals[..., POLL] + totals[..., UPDATE])

    @property
    def reports(self) -> int | Tensor:
        """Messages from the servers."""
        return self._read(self._totals()[..., INDEX:UPDATE].sum(-1))

    @property
    def words(self) -> int | Tensor:
        """Polls and reports."""
        return self._read(self._totals().sum(-1))

    @property
    def bytes(self) -> int | Tensor:
        """The size of those messages, tightly packed and without any network's headers."""
        return self._read(size_in_bytes(self._totals(), self._n))

    def __repr__(self) -> str:
        totals = (f"{name}={getattr(self, name)}" for name in self._TOTALS)
        return f"{type(self).__name__}({', '.join(totals)})"
