"""Find the header of a table, under any titles."""

import collections
import re
from collections.abc import Mapping

from . import names
from .names import Headers

HEADER_WITHIN = 100  # lines
_FRACTION = re.compile(r"\s*[+-]?\d*[.,]\d+([eE][+-]?\d+)?\s*")

Place = tuple[int, str]  # A line, and the separator that splits it.


def find_header(splits: Mapping[Place, list[str]], headers: Headers) -> Place:
    """The line that names the most of the roles, or else the first that is as wide as most."""
    if not splits:
        raise ValueError(
            "it holds no table. Give it a header such as day,expert,server,cost, and a row for "
            "each cost."
        )

    def merit(place: Place) -> tuple[int, int]:
        roles = sum(any(names.candidates(splits[place], role, headers)) for role in headers)
        return roles, sum(map(bool, splits[place]))

    def names_the_day(place: Place) -> bool:
        return any(names.candidates(splits[place], "day", headers))

    widths = collections.Counter((place[1], len(cells)) for place, cells in splits.items())
    # In a tie, commas are the likeliest to be decimal marks.
    separator, width = max(widths, key=lambda shape: (widths[shape], shape[0] != ","))
    lines = [place for place in splits if place[1] == separator]

    def is_full(place: Place) -> bool:
        """A title fills one cell, where a header may lack the name of an index."""
        cells = splits[place]
        named = merit(place)[1] + (not cells[0])
        return len(cells) >= width and named > max(1, width // 2)

    first = next(filter(is_full, lines), lines[0])
    best = max([*filter(names_the_day, splits), first], key=merit)
    if all(map(_FRACTION.fullmatch, splits[best])):
        raise ValueError(f"row {best[0] + 1} holds numbers. Put a row of names above it.")
    return best
