"""`load_forecasts`: several models' forecasts and their target, from one table."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from ..support.arguments import FilePath, warn
from ..support.text import listed
from .files import existing, reading
from .formats import files, frames
from .formats.packed import unpack
from .formats.table import Table
from .guess import words
from .guess.axes import merged, natural_axis, sorted_axis, turns
from .guess.days import read_days
from .limits import MAX_CELLS, check_cells
from .long_table import ONE, Axis
from .named_forecasts import Forecasts
from .names import find
from .options import ReadOptions, Unclear
from .user_files import options_of

if TYPE_CHECKING:
    import pandas

_USUAL = {
    "day": ("ds", "date", "datetime", "timestamp", "time", "day", "week", "month", "step", ""),
    "server": ("unique_id", "item_id", "series_id", "series", "site", "location", "server", "id"),
    "cutoff": ("cutoff",),
}
_INTERVAL = re.compile(r".+-(lo|hi)-[\d.]+")  # As StatsForecast names a bound.


def load_forecasts(
    path: "FilePath | pandas.DataFrame",
    target: str = "y",
    *,
    day: str | None = None,
    server: str | None = None,
    experts: Iterable[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_cells: int = MAX_CELLS,
) -> Forecasts:
    """Read a table with a column for the target, and one for each model's forecast of it.

    It is in the long form of StatsForecast's `cross_validation`, with the columns `unique_id`, `ds`
    and perhaps `cutoff`. Or it is one series, with a row for each time. An empty cell is a missing
    forecast, or a target that is not known.

    With a `cutoff`, targets are held back so that no forecast uses one from after its cutoff. If
    you run such a table in pieces, pass the whole table's `delay` to `Mixture.run`. Where the
    windows overlap, a day is a cutoff, and its times are horizons. Bounds such as `ARIMA-lo-90` are
    left out.

    Args:
        path: A DataFrame, or a file of any kind of table that `load_costs` reads.
        target: The header of the true values.
        day, server: The headers of the time and of the series' names, where they are not found.
            Without a time, the rows are taken to be in order.
        experts: The headers of the models. None is all other columns of numbers.
        dayfirst, decimal, encoding, max_cells: As for `load_costs`.
    """
    given = {"dayfirst": dayfirst, "decimal": decimal, "encoding": encoding, "experts": experts}
    options = options_of(
        decisive=False,
        max_cells=max_cells,
        missing="error",
        day=day,
        server=server,
        cost=target,
        **given,
    )
    is_frame = hasattr(path, "columns") and not isinstance(path, str | os.PathLike)
    with reading("The DataFrame" if is_frame else existing(path)), contextlib.ExitStack() as stack:
        try:
            if is_frame:
                return _from_table(frames.read_frame(path), path, options)
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            return _from_table(_read_table(existing(path), scratch, options), None, options)
        except Unclear as error:  # Its cure would name the flags of a command.
            cures = " or ".join(f"{k}={v!r}" for way in error.ways for k, v in way.items())
            raise ValueError(f"{error.cause} Pass {cures}.") from None


def _read_table(path: Path, scratch: Path, options: ReadOptions) -> Table:
    table = None
    if not path.is_dir():
        # The time's header helps to find the line of the headers, and the series' name stays text.
        usual = {role: options.headers[role] or _USUAL[role][0] for role in ("day", "server")}
        options = options._replace(headers={**options.headers, **usual})
        table = files.read_file(*unpack(path, scratch, options.max_cells), options, path.name)
    if not isinstance(table, Table):
        raise ValueError("it is not one table. Name a file with a column for each model.")
    return table


def _from_table(table: Table, frame: Any, options: ReadOptions) -> Forecasts:
    target = _column(table, options.headers["cost"], (), "target")
    assert target is not None
    keys = {
        role: _column(table, options.headers.get(role), usual, role)
        for role, usual in _USUAL.items()
    }
    # A DataFrame's index comes first in the table. It is no model, and may well be the time.
    first = len(table.header) - frame.shape[1] if isinstance(frame, pd.DataFrame) else 0
    levels = [k for k in range(first) if k not in (target, *keys.values()) and table.header[k]]
    if keys["day"] is None and len(levels) == 1:
        keys["day"] = levels[0]
    taken = [
        place
        for place in (keys["server"], keys["day"], keys["cutoff"], target)
        if place is not None
    ]
    models, notes = _models(table, taken + levels, options.experts)
    values = _numbers(table, [target, *models], options)

    servers = ONE if keys["server"] is None else _named(table, keys["server"])
    series = np.broadcast_to(servers.places, table.length)
    days, horizons, delay = _times(table, keys["day"], keys["cutoff"], series, options)
    places = (days.places, series) if not horizons.any() else (days.places, series, horizons)
    shape = (len(days.names), len(servers.names), int(horizons.max()) + 1)[: len(places)]
    check_cells((len(models), *shape), options.max_cells, "models × times × series")
    cells = np.full((len(values), *shape), np.nan)
    cells[(slice(None), *places)] = values

    if isinstance(frame, pd.DataFrame):
        rows = frame.iloc[:, [place - first for place in taken if place >= first]].copy()
    else:
        texts = {table.header[place]: table.text(place).to_numpy() for place in taken[:-1]}
        rows = pd.DataFrame(texts | {table.header[target]: values[0]})
    grid = torch.from_numpy(cells)
    names = [table.header[place] for place in models]
    tensors = grid[1:].movedim(0, 1).contiguous(), grid[0].clone()
    return Forecasts(*tensors, days.names, names, servers.names, delay, notes, rows, places)


def _column(table: Table, given: str | None, usual: Sequence[str], argument: str) -> int | None:
    for name in usual if given is None else [given]:
        places = find(table.header, name)
        if name == "":  # An index without a name is the time, if it holds dates.
            places = [k for k in places if table.kind(k) == "text"][:1]
        if len(places) > 1:
            raise ValueError(f"it has {len(places)} columns named {name!r}. Rename all but one.")
        if places:
            return places[0]
    if given is not None:
        columns = listed(map(repr, table.header))
        raise ValueError(f"it has no column {given!r}, only {columns}. Name one as `{argument}`.")
    return None


def _models(
    table: Table, taken: list[int], wanted: Sequence[str] | None
) -> tuple[list[int], list[str]]:
    """The models' columns, and what is said of the others."""
    if not table.length:
        raise ValueError("it has no rows. Give it one for each time and series.")
    free = [place for place in range(len(table.header)) if place not in taken]
    notes = []
    if wanted is None:
        named = [k for k in free if not words.PANDAS_INDEX.fullmatch(table.header[k])]
        for place in named:
            name = table.header[place]
            if _INTERVAL.fullmatch(name) or name == "index":
                notes.append(f"Left out {name!r}, which is no forecast of the target itself.")
            elif table.kind(place) in ("text", "flags"):
                notes.append(f"Left out {name!r}, which does not hold numbers.")
                warn(
                    f"{notes[-1]} If it names the time or the series, pass it as `day` or `server`."
                )
            else:
                wanted = [*(wanted or []), name]
    models = [_column(table, name, (), "experts") for name in wanted or []]
    if not models or not set(models) <= set(free) or len(set(models)) < len(models):
        raise ValueError(
            "it needs a column of numbers for each model, apart from the target, the time and the "
            f"series. Its columns are {listed(map(repr, table.header))}."
        )
    return [place for place in models if place is not None], notes


def _numbers(table: Table, places: list[int], options: ReadOptions) -> np.ndarray:
    """`[columns, rows]`, with NaN for an empty cell."""
    values, is_text, place = table.numbers(places, options.decimal)
    is_bad = is_text | np.isinf(values)
    if is_bad.any():
        i = int(is_bad.argmax())
        row = i % table.length
        text = table.text(places[i // table.length], slice(row, row + 1))[0].as_py().strip()
        raise ValueError(
            f"{place(i)} is {text[:60]!r}, which is not a finite number. Mend it, or leave the "
            "cell empty."
        )
    return values.reshape(len(places), -1)


def _named(table: Table, column: int) -> Axis:
    labels, index = table.labels(column)
    if "" in labels:
        row = table.row(int((index == labels.index("")).argmax()))
        raise ValueError(f"row {row} has nothing under {table.header[column]!r}. Name its series.")
    series = natural_axis(labels, index)
    twins = sorted(set(series.names) - set(merged(series).names))
    if twins:  # They are not joined, since an identifier may depend on its case.
        warn(
            f"The series {twins[0]!r} differs from another only in letter case or spacing, and is "
            "kept apart from it. If they are one, spell them alike."
        )
    return series


def _times(
    table: Table, time: int | None, cutoff: int | None, series: np.ndarray, options: ReadOptions
) -> tuple[Axis, np.ndarray, int]:
    """The days; each row's horizon, from 0; and the delay at which no target is used too early."""
    rows = pd.DataFrame({"series": series})
    if time is None:
        if cutoff is not None:
            raise ValueError("it has a cutoff, but no time of the target. Name that as `day`.")
        return turns(series), series * 0, 0

    # The times and the cutoffs are read together, so that they can be compared.
    columns = [time] if cutoff is None else [time, cutoff]
    both = table._replace(
        cells=[pa.chunked_array([k for c in columns for k in table.text(c).chunks])]
    )
    labels, index = both.labels(0)

    def place(i: int) -> str:
        return f"row {table.row(int((index == i).argmax()) % table.length)}"

    moments = sorted_axis(read_days(labels, options.dayfirst, place), index)
    rows["time"] = moments.places[: table.length]
    rows["cutoff"] = moments.places[-table.length :]
    if (twice := rows.duplicated()).any():
        raise ValueError(
            f"row {table.row(int(twice.argmax()))} has the time and the series of an earlier row. "
            "Drop one of them, or name the column of the series as `server`."
        )
    if cutoff is not None and (early := rows["time"] <= rows["cutoff"]).any():
        row = table.row(int(early.argmax()))
        raise ValueError(f"row {row} has a time that is not after its cutoff. Drop it.")

    overlap = rows.duplicated(["series", "time"]).any()
    starts, days = np.unique(rows["cutoff" if overlap else "time"], return_inverse=True)
    if overlap:  # A time then has several forecasts, so a day is a cutoff.
        horizons = rows.groupby(["series", "cutoff"])["time"].rank().to_numpy(np.int64) - 1
        waits = starts.searchsorted(rows["time"]) - days - 1  # The later cutoffs before its time.
    else:
        horizons = days * 0
        waits = days - starts.searchsorted(rows["cutoff"], "right")  # The times since its cutoff.
    return Axis([moments.names[k] for k in starts], days), horizons, max(0, int(waits.max()))
