"""Find out from a header which column is which."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..named_costs import check_cells, listed

# The header that the user gives for "day", "expert", "server" and "cost", or None.
Headers = Mapping[str, str | None]

_USUAL = {"day": ("day", "date"), "expert": ("expert",), "server": ("server",), "cost": ("cost",)}
_PANDAS_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")


class Table(NamedTuple):
    """The cells under a header."""

    columns: "Columns"
    cells: list[pa.ChunkedArray]
    rows: np.ndarray  # Each row's number, as an editor shows it.
    separator: str | None
    notes: list[str]


@dataclass(frozen=True)
class Columns:
    """Positions in the header. Without an `expert` column the table is wide."""

    header: list[str]
    day: int
    server: int | None
    expert: int | None
    costs: list[int]

    def check_size(self, rows: int, max_cells: int) -> None:
        check_cells((rows, len(self.costs)), max_cells, "rows × cost columns")


def tidy(name: str) -> str:
    """A name without the invisible differences that editors leave."""
    return unicodedata.normalize("NFC", name.strip().strip("\ufeff\u200b").strip())


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", " ", tidy(name)).casefold()


def matches(header: Sequence[str], role: str, headers: Headers) -> list[int]:
    """The columns that could have this role."""
    given = headers[role]
    for name in _USUAL[role] if given is None else (given,):
        found = [i for i, cell in enumerate(header) if _key(cell) == _key(name)]
        if found:
            exact = [i for i in found if tidy(header[i]) == name]
            return exact if given is not None and exact else found
    return []


def missing(role: str, header: Sequence[str], headers: Headers) -> ValueError:
    return ValueError(
        f"it has no column {headers[role] or role!r}, only {listed(map(repr, header))}. "
        f"Name the right one with `{role}` (--{role}-column)."
    )


def identify(header: Sequence[str], headers: Headers) -> Columns:
    header = [tidy(name) for name in header]
    found: dict[str, int] = {}
    for role in _USUAL:
        places = matches(header, role, headers)
        if len(places) > 1:
            raise ValueError(f"it has the column {header[places[0]]!r} twice. Rename one.")
        if places:
            found[role] = places[0]
        elif role == "day" or headers[role] is not None:
            raise missing(role, header, headers)
    if len(set(found.values())) < len(found):
        raise ValueError("`day`, `expert`, `server` and `cost` must name different columns.")
    if ("expert" in found) != ("cost" in found):
        raise missing("cost" if "expert" in found else "expert", header, headers)

    if "cost" in found:
        costs = [found["cost"]]
    else:
        others = (i for i in range(len(header)) if i not in found.values())
        costs = [i for i in others if not _PANDAS_INDEX.fullmatch(header[i])]
        seen: set[str] = set()
        for i in costs:
            if header[i] in seen:
                raise ValueError(f"it has the column {header[i]!r} twice. Rename one.")
            seen.add(header[i])
    if not costs:
        raise ValueError(
            "it has no costs. Add columns 'expert' and 'cost', or one for each expert."
        )
    return Columns(header, found["day"], found.get("server"), found.get("expert"), costs)
