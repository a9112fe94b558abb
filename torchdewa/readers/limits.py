"""The size limits that all the readers share."""

import math

# As float64, these cells take 4 GB.
MAX_CELLS = 500_000_000
_BYTES_PER_CELL = 8
# At the default limit a packed file may unpack to 1 GB. Real tables shrink at most some tens of
# times, so one that has shrunk a hundred times may unpack to only 50 MB.
_MOST_UNPACKED = 10**9
_ALWAYS_UNPACKED = 5 * 10**7
_MOST_SHRUNK = 100
_RAISE = "Raise the limit with `max_cells` (--max-cells)."


class TooLarge(ValueError):
    """Past `max_cells`. In a folder it ends the reading, where other errors skip one file."""


def check_cells(
    shape: tuple[int, ...], max_cells: int, axes: str = "steps × models × tasks"
) -> None:
    """Refuse a shape before its memory is taken."""
    if math.prod(shape) > max_cells:
        sizes = " × ".join(f"{size:,}" for size in shape)
        raise TooLarge(f"{axes} is {sizes}, past the limit of {max_cells:,} cells. {_RAISE}")


def check_unpacked(size: int, max_cells: int) -> None:
    """Refuse a size in bytes. A zip's stated one will do: `zipfile` never reads beyond it."""
    limit = max_cells * _BYTES_PER_CELL
    if size > limit:
        raise TooLarge(
            f"it unpacks to {size:,} bytes or more, past the limit of {limit:,} "
            f"({_BYTES_PER_CELL} for each of {max_cells:,} cells). {_RAISE}"
        )


def check_packed(size: int, packed: int, max_cells: int) -> None:
    """The same for text, which takes many times its size to parse. `packed` is the file's size."""
    check_unpacked(size, max_cells)
    usual = min(max(_MOST_SHRUNK * packed, _ALWAYS_UNPACKED), _MOST_UNPACKED)
    limit = usual * max(max_cells, MAX_CELLS) // MAX_CELLS
    if size > limit:
        raise TooLarge(
            f"it unpacks to {size:,} bytes or more, past the limit of {limit:,}. {_RAISE}"
        )
