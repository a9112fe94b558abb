"""What the readers of costs return."""

import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from ..support.text import listed
from .options import Reading


@dataclass(frozen=True, eq=False)
class NamedCosts:
    """Costs from a file, with the names that it gives them.

    Attributes:
        costs: `[T, n, s]`.
        experts, servers, days: The names along each axis.
        present: `[T, s]`, or None if no server is ever absent. An absent server's costs are 0.
        notes: Sentences on what the reader kept, dropped or changed.
        coverage: The share of each expert's cells that the file had. None is all of them.
        top_score: If the file held scores, what they were subtracted from.
        weights: `[T, s]`, if a column of them was asked for. The costs are not weighted.

    Examples:
        >>> data = torchdewa.load_sample()
        >>> data.costs.shape, len(data.experts)
        (torch.Size([200, 12, 6]), 12)
    """

    costs: Tensor = field(repr=False)
    experts: list[str]
    servers: list[str]
    days: list[str] = field(repr=False)
    present: Tensor | None = field(default=None, repr=False)
    notes: list[str] = field(default_factory=list)
    coverage: list[float] | None = field(default=None, repr=False)
    top_score: float | None = None
    weights: Tensor | None = field(default=None, repr=False)
    _reading: Reading = field(default_factory=Reading, repr=False)
    _filled: np.ndarray | None = field(default=None, repr=False)  # `[T, n, s]`


def numbered(count: int) -> list[str]:
    """Names for an axis that has none."""
    return [str(index) for index in range(count)]


def chosen(names: Sequence[str], patterns: Sequence[str], likely: Sequence[str] = ()) -> list[int]:
    """The places of the names that `experts` asks for. A pattern tries the `likely` ones first."""

    def matches(pattern: str) -> list[str]:
        if pattern in names:
            return [pattern]
        for pool in (likely, names):
            found = [n for n in pool if fnmatch.fnmatchcase(n.casefold(), pattern.casefold())]
            if found:
                return found
        if "," in pattern:
            return [name for part in pattern.split(",") for name in matches(part.strip())]
        has = listed(map(repr, names))
        raise ValueError(f"nothing matches {pattern!r} in `experts` (--experts). It has {has}.")

    wanted = {name for pattern in patterns or [""] for name in matches(pattern)}
    return [place for place, name in enumerate(names) if name in wanted]
