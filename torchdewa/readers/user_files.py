"""`load_costs`: a user's own costs, from a table or an array."""

import dataclasses

import torch

from .._arguments import choice, flag, integer
from .arrays import read_npy, read_npz
from .files import FilePath, existing, reading
from .named_costs import MAX_CELLS, NamedCosts


def load_costs(
    path: FilePath,
    *,
    day: str | None = None,
    expert: str | None = None,
    server: str | None = None,
    cost: str | None = None,
    maximize: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_cells: int = MAX_CELLS,
) -> NamedCosts:
    """Read a CSV or Parquet table, or a `[days, experts, servers]` array in .npy or .npz.

    A long table has the columns day, expert, server and cost. A wide one has day, server and a
    column for each expert. Rows may come in any order. A server with no rows on a day is absent.

    Args:
        day, expert, server, cost: The headers of those columns, where they differ. `cost` also
            names the array in a .npz file.
        maximize: The numbers are scores. The cost is `1 - score` if all lie in [0, 1], and else
            the distance from the highest.
        dayfirst: Whether 01/02/2024 is in February. Needed only where the file leaves it open.
        decimal: The decimal mark, "." or ",". Needed only where the file leaves it open.
        encoding: The code page of a CSV that is not UTF-8 or UTF-16. None guesses it.
        max_cells: The size limit, on days × experts × servers.
    """
    headers = {"day": day, "expert": expert, "server": server, "cost": cost}
    for name, value in {**headers, "encoding": encoding}.items():
        if not isinstance(value, str | None):
            raise TypeError(f"`{name}` must be a string, but got {value!r}.")
    maximize, max_cells = flag("maximize", maximize), integer("max_cells", max_cells)
    dayfirst = None if dayfirst is None else flag("dayfirst", dayfirst)
    decimal = None if decimal is None else choice("decimal", decimal, ".", ",")
    path = existing(path)
    with reading(path):
        if path.is_dir():
            raise ValueError("it is a folder. Name one file.")
        with path.open("rb") as file:
            magic = file.read(6)
        if magic == b"\x93NUMPY":
            data = read_npy(path, maximize, max_cells)
        elif magic.startswith((b"PK\3\4", b"PK\5\6")):
            data = read_npz(path, cost, maximize, max_cells)
        else:
            from .tables import grid, sources  # These load pyarrow and pandas.

            if magic.startswith(b"PAR1"):
                table = sources.read_parquet(path, headers, max_cells)
            else:
                table = sources.read_csv(path, headers, encoding, max_cells)
            data = grid.to_grid(table, decimal, dayfirst, maximize, max_cells)
    return _from_scores(data) if maximize else data


def _from_scores(data: NamedCosts) -> NamedCosts:
    scores = data.costs if data.present is None else data.costs.mT[data.present]
    low, high = map(float, scores.aminmax()) if scores.numel() else (0.0, 1.0)
    top = 1.0 if 0 <= low <= high <= 1 else high
    costs = top - data.costs
    if data.present is not None:
        costs = torch.where(data.present[:, None], costs, 0)
    notes = [*data.notes, f"The cost is {top:g} minus the score."]
    return dataclasses.replace(data, costs=costs, notes=notes)
