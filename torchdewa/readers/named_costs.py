"""What the file readers return, and the size limit that they share."""

import math
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field

from torch import Tensor

# As float64, these cells take 4 GB.
MAX_CELLS = 500_000_000
_BYTES_PER_CELL = 8
_RAISE = "Raise the limit with `max_cells` (--max-cells)."


@dataclass(frozen=True, eq=False)
class NamedCosts:
    """Costs from a file, with the names that it gives them.

    Attributes:
        costs: `[T, n, s]`.
        experts, servers, days: The names along each axis.
        present: `[T, s]`, or None if no server is ever absent. An absent server's costs are 0.
        notes: Sentences on what the reader kept, dropped or changed.
    """

    costs: Tensor = field(repr=False)
    experts: list[str]
    servers: list[str]
    days: list[str] = field(repr=False)
    present: Tensor | None = field(default=None, repr=False)
    notes: list[str] = field(default_factory=list)


def numbered(count: int) -> list[str]:
    """Names for an axis that has none."""
    return [str(index) for index in range(count)]


def listed(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short if they are many."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def check_cells(
    shape: tuple[int, ...], max_cells: int, axes: str = "days × experts × servers"
) -> None:
    """Refuse a shape before its memory is taken."""
    if math.prod(shape) > max_cells:
        sizes = " × ".join(f"{size:,}" for size in shape)
        raise ValueError(f"{axes} is {sizes}, past the limit of {max_cells:,} cells. {_RAISE}")


def check_unpacked(members: Iterable[zipfile.ZipInfo], max_cells: int) -> None:
    """Refuse zip members by their stated size, which `zipfile` never reads beyond."""
    size, limit = sum(member.file_size for member in members), max_cells * _BYTES_PER_CELL
    if size > limit:
        raise ValueError(
            f"it unpacks to {size:,} bytes, past the limit of {limit:,} "
            f"({_BYTES_PER_CELL} for each of {max_cells:,} cells). {_RAISE}"
        )
