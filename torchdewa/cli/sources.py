"""The options that say how to read FILE."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from ..readers.hpob import load_hpob, sample_path
from ..readers.hpob_json import SPLITS
from ..readers.named_costs import MAX_CELLS, NamedCosts
from ..readers.user_files import load_costs
from .common import count

_ROLES = ("day", "expert", "server", "cost")
# Each reader's arguments, and their flags.
_HPOB = {name: f"--{name}" for name in ("align", "split", "spaces", "servers", "normalize")}
_TABLE = {role: f"--{role}-column" for role in _ROLES}
_TABLE |= {name: f"--{name}" for name in ("maximize", "dayfirst", "decimal", "encoding")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="HPO-B's JSON, folder or zip; or your costs as CSV, Parquet, .npy or .npz "
        "(default: the bundled sample of scikit-learn searches)",
    )
    add("--days", type=count, metavar="T", help="keep the first T days")
    limit = f"the size limit on days × experts × servers ({MAX_CELLS:,})"
    add("--max-cells", type=count, default=MAX_CELLS, metavar="CELLS", help=limit)

    add = parser.add_argument_group("HPO-B and the sample").add_argument
    aligning = "make a server one dataset (the default), or each space's j-th dataset"
    add("--align", choices=("dataset", "position"), help=aligning)
    add("--split", choices=SPLITS, help="the split in a folder or a zip (test)")
    add("--spaces", nargs="+", metavar="ID", help="keep just these search spaces")
    add("--servers", type=count, metavar="S", help="keep S datasets, and the spaces that have them")
    add("--normalize", action=switch, help="scale each task's accuracies to [0, 1] (on)")

    add = parser.add_argument_group(
        "your own costs",
        "A long table has the columns day, expert, server, cost. A wide one has day, server and "
        "a column for each expert. An array is [days, experts, servers].",
    ).add_argument
    for role in _ROLES:
        add(_TABLE[role], dest=role, metavar="NAME", help=f"the header of the {role} column")
    add("--maximize", action="store_true", default=None, help="the numbers are scores, not costs")
    add("--dayfirst", action=switch, help="whether 01/02/2024 is in February")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="the text encoding, such as cp1251")


def load(options: argparse.Namespace) -> NamedCosts:
    path = options.file or sample_path()
    is_hpob = path.is_dir() or path.suffix.lower() in (".json", ".zip")

    def given(flags: dict[str, str]) -> dict[str, Any]:
        return {name: value for name in flags if (value := getattr(options, name)) is not None}

    if is_hpob:
        # Its numbers are accuracies in any case.
        if foreign := [_TABLE[name] for name in given(_TABLE) if name != "maximize"]:
            raise ValueError(f"{foreign[0]} is for tables, not for HPO-B's format. Leave it out.")
        limits = {"days": options.days, "max_cells": options.max_cells}
        return load_hpob(path, **given(_HPOB), **limits, progress=True)
    if foreign := [_HPOB[name] for name in given(_HPOB)]:
        raise ValueError(f"{foreign[0]} is for HPO-B's format, not for {path.name}. Leave it out.")
    data = load_costs(path, **given(_TABLE), max_cells=options.max_cells)
    kept = slice(options.days)
    present = None if data.present is None else data.present[kept]
    return dataclasses.replace(data, costs=data.costs[kept], days=data.days[kept], present=present)
