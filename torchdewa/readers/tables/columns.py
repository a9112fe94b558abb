"""Find out which column is which."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..named_costs import chosen, listed
from . import names, numbers
from .names import Headers
from .table import Table


class Columns(NamedTuple):
    """Places in the header. Without an `expert` column the table is wide."""

    day: int | None
    server: int | None
    expert: int | None
    costs: list[int]
    left_out: dict[int, str]  # With the reason.


def no_column(role: str, header: Sequence[str], headers: Headers) -> ValueError:
    return ValueError(
        f"it has no column {headers[role] or role!r}, only {listed(map(repr, header))}. "
        f"Name the right one with `{role}` (--{role}-column)."
    )


def identify(
    table: Table,
    headers: Headers,
    experts: Sequence[str] | None,
    filters: Collection[int],
    maximize: bool,
) -> Columns:
    """`filters` are the columns that picked the rows."""
    header, found = table.header, _named_roles(table.header, headers)
    asked_for = {i for i, name in enumerate(header) if name in (experts or ())}
    kinds = {i: table.kind(i) for i in range(len(header)) if i not in found.values()}

    def guess(role: str, fits: Callable[[int], bool]) -> None:
        places = (i for group in names.candidates(header, role, headers)[1:] for i in group)
        free = (i for i in places if i not in {*found.values(), *asked_for} and kinds[i] != "empty")
        if role not in found and (place := next(filter(fits, free), None)) is not None:
            found[role] = place

    def is_key(place: int) -> bool:
        """It is needed to tell rows apart, and is no model's numbers."""
        labels, _ = table.labels(place)
        if len(labels) == 1 or not _repeats(table, [found[r] for r in found if r != "cost"]):
            return "cost" in found and "expert" not in found
        texts = pa.chunked_array([labels], pa.string())
        is_text = (np.isnan(numbers.parse_either(texts)) & ~numbers.is_gap(texts)).any()
        return bool(is_text) or all(map(str.isdecimal, labels)) or 2 * len(labels) <= table.length

    guess("day", lambda place: "" not in table.labels(place)[0])
    guess("expert", is_key)
    guess("server", is_key)
    others = [i for i in kinds if i not in found.values()]
    reasons = {i: _reason(table, i, kinds[i], i in filters) for i in others}
    numeric = [i for i in others if not reasons[i]]
    reasons |= {i: "bookkeeping" for i in numeric if _is_rate(table, i, numeric)}
    numeric = [i for i in numeric if not reasons[i]]

    if "expert" in found:
        costs = [found["cost"] if "cost" in found else _cost(header, numeric, headers, maximize)]
    elif "cost" in found:
        raise no_column("expert", header, headers)
    else:
        if "day" not in found and len(numeric) > 1 and _counts_up(table, numeric[0]):
            found["day"] = numeric.pop(0)
        costs = numeric if experts is None else _chosen(header, numeric, others, experts)
        _require_models(header, costs, reasons)
    left_out = {
        i: reasons[i] or "not asked for" for i in others if i not in {*costs, *found.values()}
    }
    return Columns(found.get("day"), found.get("server"), found.get("expert"), costs, left_out)


def _repeats(table: Table, keys: list[int]) -> bool:
    """Whether two rows agree in all these columns."""
    codes, size = np.zeros(table.length, np.int64), 1
    for labels, index in map(table.labels, keys):
        codes, size = codes * len(labels) + index, size * len(labels)
    return size < table.length or len(np.unique(codes)) < table.length


def _named_roles(header: Sequence[str], headers: Headers) -> dict[str, int]:
    found: dict[str, int] = {}
    for role in headers:
        places = names.candidates(header, role, headers)[0]
        if len(places) > 1:
            raise ValueError(f"it has the column {header[places[0]]!r} twice. Rename one.")
        if places:
            found[role] = places[0]
        elif headers[role] is not None:
            raise no_column(role, header, headers)
    if len(set(found.values())) < len(found):
        raise ValueError("`day`, `expert`, `server` and `cost` must name different columns.")
    return found


def _reason(table: Table, place: int, kind: str, filtered: bool) -> str:
    """Why a column holds no costs, if so."""
    name = table.header[place]
    if kind != "empty" and names.PANDAS_INDEX.fullmatch(name):
        named_before = any(not names.PANDAS_INDEX.fullmatch(cell) for cell in table.header[:place])
        return "no header" if named_before and not name else "an index"
    if filtered or kind != "numbers":
        return "picks the rows" if filtered else kind
    return "bookkeeping" if names.is_bookkeeping(name) else ""


def _head(table: Table, place: int) -> np.ndarray:
    values = numbers.parse_either(table.text(place, slice(1000)))
    return values[np.isfinite(values)]


def _is_rate(table: Table, place: int, numeric: list[int]) -> bool:
    """A learning rate stands beside losses, or is far smaller than its neighbours."""
    others = [i for i in numeric if not names.may_be_a_rate(table.header[i])]
    if place in others or not others:
        return False
    if any(names.is_loss(table.header[i]) or names.is_score(table.header[i]) for i in others):
        return True
    own, rest = _head(table, place), np.concatenate([_head(table, i) for i in others])
    return bool(len(own) and len(rest) and 5 * np.median(own) < np.median(np.abs(rest)))


def _counts_up(table: Table, place: int) -> bool:
    values = _head(table, place)
    steps = np.diff(values)
    return (
        len(values) > 2
        and values[0] % 1 == steps[0] % 1 == 0 < steps[0] == steps.min() == steps.max()
    )


def _cost(header: Sequence[str], numeric: list[int], headers: Headers, maximize: bool) -> int:
    """The one column of a long table that can be meant."""
    if not numeric:
        raise no_column("cost", header, headers)
    fitting = names.is_score if maximize else names.is_loss
    for likely in (fitting, names.is_held_out, lambda name: name.casefold() == "value"):
        numeric = [i for i in numeric if likely(header[i])] or numeric
    if len(numeric) > 1:
        raise ValueError(
            f"any of the columns {listed(repr(header[i]) for i in numeric)} could be the cost. "
            "Name the right one with `cost` (--cost-column)."
        )
    if names.is_score(name := header[numeric[0]]) and not maximize:
        raise ValueError(
            f"column {name!r} looks like a score. Use `maximize` (--maximize) if higher is better, "
            "or else name it with `cost` (--cost-column)."
        )
    return numeric[0]


def _chosen(
    header: Sequence[str], numeric: list[int], others: list[int], experts: Sequence[str]
) -> list[int]:
    """A pattern takes bookkeeping only if it matches nothing else."""
    places = chosen([header[i] for i in others], experts, [header[i] for i in numeric])
    return [others[place] for place in places]


def _require_models(header: Sequence[str], costs: list[int], reasons: dict[int, str]) -> None:
    if unnamed := [i for i, reason in reasons.items() if reason == "no header"]:
        raise ValueError(f"column {unnamed[0] + 1} has values but no header. Name its expert.")
    seen: set[str] = set()
    for name in (header[i] for i in costs):
        if name in seen:
            raise ValueError(f"it has the column {name!r} twice. Rename one.")
        seen.add(name)
    if not costs:
        why = listed(f"{header[i]!r} ({reason})" for i, reason in reasons.items())
        raise ValueError(
            f"it has no costs{f', only {why}' if why else ''}. Add columns 'expert' and 'cost', or "
            "one for each expert; or name those with `experts` (--experts)."
        )
