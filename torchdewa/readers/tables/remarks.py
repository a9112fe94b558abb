"""What the user is told about a table: how it was read, what is doubtful and what is refused."""

from typing import NoReturn

import numpy as np
import pyarrow as pa

from ..grid import CURE
from ..named_costs import listed
from . import names
from .axes import Axis
from .columns import Columns
from .table import Table


def on_columns(table: Table, columns: Columns, headers: names.Headers) -> list[str]:
    header, roles = table.header, dict(zip(("day", "server", "expert"), columns, strict=False))
    if columns.expert is not None:
        roles["cost"] = columns.costs[0]
    guessed = [
        f"{header[place]!r} as the {role}"
        for role, place in roles.items()
        if isinstance(place, int) and not names.candidates(header, role, headers)[0]
    ]
    notes = [f"Read the column {', '.join(guessed)}."] * bool(guessed)
    by_reason: dict[str, list[str]] = {}
    for i, reason in columns.left_out.items():
        if header[i] or reason != "empty":
            by_reason.setdefault(reason, []).append(
                repr(header[i]) if header[i] else f"column {i + 1}"
            )
    notes += [f"Left out {listed(group)} ({reason})." for reason, group in by_reason.items()]
    if columns.day is None:
        notes.append("There is no day column, so the rows are days, in their order.")
    if columns.server is None:
        notes.append("There is no server column, so all the costs are on one server.")
    return notes


def on_scales(values: np.ndarray, experts: list[str], factor: float = 30) -> list[str]:
    finite = (np.abs(column[np.isfinite(column)][:10_000]) for column in values)
    sizes = np.array([np.median(column) if len(column) else 0 for column in finite])
    if (sizes > 0).sum() < 2:
        return []
    usual = np.sort(sizes[sizes > 0])[((sizes > 0).sum() - 1) // 2]
    odd = (sizes > factor * usual) | ((sizes > 0) & (factor * sizes < usual))
    named = listed(f"{experts[i]!r} (about {sizes[i]:.2g})" for i in np.flatnonzero(odd))
    advice = "If that is no model, name the models with `experts` (--experts)."
    return [f"The scale of {named} is unlike the rest (about {usual:.2g}). {advice}"] * bool(named)


def refuse_gaps(table: Table, costs: np.ndarray, axes: tuple[Axis, ...]) -> None:
    days, experts, servers = axes
    gaps = np.isnan(costs)
    if (short := gaps.any(1) & ~gaps.all(1)).any():
        row = int(short[days.places, servers.places].argmax())
        day, server = days.places[row], np.broadcast_to(servers.places, table.length)[row]
        lacking = listed(repr(experts.names[i]) for i in np.flatnonzero(gaps[day, :, server]))
        raise ValueError(
            f"the cost of expert {lacking} is missing on day {days.names[day]}, server "
            f"{servers.names[server]!r} (see row {table.row(row)}). Add it, {CURE}"
        )


def refuse_repeats(
    table: Table, columns: Columns, values: np.ndarray, cells: np.ndarray, axes: tuple[Axis, ...]
) -> NoReturn:
    """Name the first two rows that give one cell a value."""
    for column in values:
        rows = np.flatnonzero(~np.isnan(column))
        _, firsts, inverse = np.unique(cells[rows], return_index=True, return_inverse=True)
        if len(again := np.flatnonzero(firsts[inverse] != np.arange(len(rows)))):
            break
    row, first = int(rows[again[0]]), int(rows[firsts[inverse[again[0]]]])
    keys, free = [], []
    for role, axis in zip(("day", "expert", "server"), axes, strict=True):
        if getattr(columns, role) is None:
            free.append(f"`{role}` (--{role}-column)")
        else:
            name = axis.names[axis.places[row]]
            keys.append(f"{role} {name if role == 'day' else repr(name)}")
    cure = _how_to_part(table, columns, first, row) or "Remove one"
    raise ValueError(
        f"row {table.row(row)} is a duplicate of row {table.row(first)}: both are for "
        f"{', '.join(keys)}. {cure}{', or name the column of ' * bool(free)}{' or '.join(free)}."
    )


def _how_to_part(table: Table, columns: Columns, one: int, other: int) -> str | None:
    """By the differing column with the fewest values. In a wide table it may pass for a model."""
    spare = [i for i, reason in columns.left_out.items() if reason != "an index"]
    found = []
    for i in spare + (columns.costs if columns.expert is None else []):
        if pa.types.is_nested(table.cells[i].type):
            continue
        labels, index = table.labels(i)
        if index[one] != index[other] and (i in spare or all(map(str.isdecimal, labels))):
            found.append((len(labels), table.header[i], labels[index[one]]))
    if not found:
        return None
    _, name, value = min(found)
    return f"Column {name!r} tells them apart: pick rows with `where` (--where {name}={value})"
