"""Costs in NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ..support.text import listed
from .grid import Grid
from .guess import direction, words
from .limits import check_cells, check_unpacked
from .named_costs import chosen, numbered
from .options import FILL_GAPS, Reading, ReadOptions

_EXTRAS = ("days", "experts", "servers", "present")


def read_npy(path: Path, stem: str, options: ReadOptions) -> Grid:
    with path.open("rb") as file:
        costs = _read_array(file, path.stat().st_size, options.max_cells)
    return _assemble(costs, {}, [], stem, options, [])


def read_npz(path: Path, stem: str, options: ReadOptions) -> Grid:
    """The array that `cost` names, or else "costs" or the only one; and the `_EXTRAS`."""
    key = options.headers["cost"]
    max_cells = options.max_cells
    with zipfile.ZipFile(path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        others = [name for name in members if name not in _EXTRAS]
        key = key or (others[0] if len(others) == 1 else "costs")
        if key not in members:
            raise ValueError(
                f"it has no array {key!r}, only {listed(map(repr, members))}. "
                "Name the right one with `cost` (--cost-column)."
            )
        wanted = {name: members[name] for name in (key, *_EXTRAS) if name in members}
        check_unpacked(sum(member.file_size for member in wanted.values()), max_cells)
        arrays = {}
        for name, member in wanted.items():
            with archive.open(member) as file:
                arrays[name] = _read_array(file, member.file_size, max_cells)
    unused = [repr(name) for name in members if name not in wanted]
    notes = [f"Not read: {listed(unused)}."] if unused else []
    return _assemble(arrays.pop(key), arrays, [key], stem, options, notes)


def _read_array(file: IO[bytes], size: int, max_cells: int) -> np.ndarray:
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which are unsafe to load. "
            "Save numbers as floats, and names with `np.array(names, dtype=str)`."
        )
    check_cells(shape, max_cells)
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise EOFError("an array is cut short")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _assemble(
    costs: np.ndarray,
    extras: dict[str, np.ndarray],
    names: list[str],
    stem: str,
    options: ReadOptions,
    notes: list[str],
) -> Grid:
    if options.where or options.weight or options.models_in or options.target:
        raise ValueError(
            "it is an array, and `where`, `weight`, `target` and `models_in` are for tables."
        )
    if costs.dtype.kind not in "biuf" or costs.ndim not in (2, 3) or not costs.size:
        raise ValueError(
            f"it holds {costs.dtype} of shape {list(costs.shape)}. "
            "Save real numbers of shape [days, experts, servers]."
        )
    if costs.ndim == 2:
        costs = costs[:, :, None]
        notes.append("The array has two axes, which were read as days and experts on one server.")
    single = costs.dtype.kind == "f" and costs.itemsize <= 4
    costs = np.ascontiguousarray(costs, np.float32 if single else np.float64)
    days, experts, servers = (
        _names(extras.get(axis), axis, size)
        for axis, size in zip(_EXTRAS, costs.shape, strict=False)
    )
    if options.experts is not None:
        kept = chosen(experts, options.experts)
        costs = np.ascontiguousarray(costs[:, kept])
        experts = [experts[i] for i in kept]
    present = extras.get("present", np.ones(costs.shape[::2], bool))
    if present.dtype != bool or present.shape != costs.shape[::2]:
        raise ValueError(f"'present' must be bools of shape {list(costs.shape[::2])}.")
    bad = ~np.isfinite(costs) & present[:, None] if options.missing == "error" else np.zeros(0)
    if bad.any():
        day, expert, server = np.unravel_index(bad.argmax(), bad.shape)
        raise ValueError(
            f"it holds {costs[day, expert, server]:g} on day {days[day]}, for expert "
            f"{experts[expert]} on server {servers[server]}. Mend it, {FILL_GAPS}"
        )
    np.copyto(costs, np.nan, where=~present[:, None])
    reading = Reading(options.decisive, notes=notes)
    direction.settle(names, {}, [("the file's name", words.hinted(stem))], options, reading)
    return Grid(costs, days, experts, servers, reading)


def _names(names: np.ndarray | None, axis: str, size: int) -> list[str]:
    if names is None:
        return numbered(size)
    if names.shape != (size,) or len(set(names.tolist())) < size:
        raise ValueError(f"{axis!r} must hold {size} different names, to match the costs.")
    return [name.decode() if isinstance(name, bytes) else str(name) for name in names]
