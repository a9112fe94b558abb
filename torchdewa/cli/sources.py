"""The options that say how to read FILE."""

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..readers.hpob_json import SPLITS, is_hpob
from ..readers.limits import MAX_CELLS
from ..readers.options import flag_of
from .common import count

if TYPE_CHECKING:
    from ..readers.formats.table import Table
    from ..readers.named_costs import NamedCosts

_ROLES = ("day", "expert", "server", "cost")
# Each reader's arguments, and their flags.
_HPOB = {name: f"--{name}" for name in ("align", "split", "spaces", "servers", "normalize")}
_ARGUMENTS = (
    "where maximize minimize models_in weight target dayfirst decimal encoding include exclude "
    "table"
)
_TABLE = {name: flag_of(name) for name in (*_ROLES, *_ARGUMENTS.split())}


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be COLUMN=VALUE, but got {text}")
    return column, value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    switch = argparse.BooleanOptionalAction
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="your results as CSV, JSON, .xlsx, Parquet, Markdown, LaTeX, .npy or .npz, also in a "
        ".gz or a .zip; a folder of tables, TensorBoard runs or a tool's results; or HPO-B "
        "(default: the bundled sample of scikit-learn searches)",
    )
    add("--experts", nargs="+", metavar="NAME", help="keep these models; * matches anything")
    add("--days", type=count, metavar="T", help="keep the first T days")
    limit = f"the size limit on days × experts × servers ({MAX_CELLS:,})"
    add("--max-cells", type=count, default=MAX_CELLS, metavar="CELLS", help=limit)

    add = parser.add_argument_group("HPO-B and the sample").add_argument
    aligning = "make a server one dataset (the default), or each space's j-th dataset"
    add("--align", choices=("dataset", "position"), help=aligning)
    add("--split", choices=SPLITS, help="the split in a folder or a zip (test)")
    add("--spaces", nargs="+", metavar="ID", help="keep just these search spaces")
    add("--servers", type=count, metavar="S", help="keep S datasets, and the spaces that have them")
    add("--normalize", action=switch, help="scale each task's accuracies to [0, 1] (on for HPO-B)")

    add = parser.add_argument_group(
        "your own results",
        "An expert is a model, a server a task or an example, and a day a step or a repeat. "
        "These flags are needed only where the file leaves something open.",
    ).add_argument
    for role in _ROLES:
        # Without its own entry, `--expert` could be short for `--experts` too.
        flags = [_TABLE[role], "--expert"] if role == "expert" else [_TABLE[role]]
        add(*flags, dest=role, metavar="NAME", help=f"the header of the {role} column")
    keeping = "keep the rows with this value; repeat it for more columns or values"
    add("--where", "--w", type=_condition, action="append", metavar="COLUMN=VALUE", help=keeping)
    globs: dict[str, Any] = {"action": "append", "metavar": "GLOB"}
    add("--include", **globs, help="read only these files of a folder; it may be repeated")
    add("--exclude", **globs, help="leave these files or folders out; it may be repeated")
    add("--table", "--ta", type=count, metavar="N", help="which table or sheet of a file, from 1")
    add(
        "--missing",
        "--mi",
        choices=("cautious", "mean", "worst", "error"),
        default="cautious",
        help="a missing cell counts as the mean of the other models there, or as their worst; "
        "cautious reads a missing step or repeat from the model's own numbers (cautious)",
    )
    add("--maximize", action="store_true", default=None, help="the numbers are scores, not costs")
    add("--minimize", action="store_true", default=None, help="they are costs, whatever their name")
    add("--models-in", choices=("rows", "columns"), help="where a table has its models")
    add("--weight-column", dest="weight", metavar="NAME", help="the header of the tasks' weights")
    forecasts = "the header of the true values; the models are then ranked by absolute error"
    add("--target-column", dest="target", metavar="NAME", help=forecasts)
    add("--dayfirst", action=switch, help="whether 01/02/2024 is in February")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="the text encoding, such as cp1251")


def label_of(options: argparse.Namespace) -> str:
    """What FILE is called in the answer, and in the name of its folder."""
    return "sample" if options.file is None else options.file.resolve().name


def load(options: argparse.Namespace, tables: dict[str, "Table"]) -> "NamedCosts":
    """`tables` keeps what was parsed, for the next call."""
    from ..readers.hpob import load_hpob, sample_path
    from ..readers.named_costs import chosen
    from ..readers.user_files import options_of, read

    path = options.file or sample_path()

    def given(flags: dict[str, str]) -> dict[str, Any]:
        values = {name: getattr(options, name) for name in flags}
        return {name: value for name, value in values.items() if value is not None}

    if is_hpob(path):
        # Its numbers are accuracies in any case.
        foreign = [_TABLE[name] for name in given(_TABLE) if name != "maximize"]
        if foreign:
            raise ValueError(f"{foreign[0]} is for tables, not for HPO-B's format. Leave it out.")
        limits = {"days": options.days, "max_cells": options.max_cells}
        own: dict[str, Any] = {"normalize": options.file is not None} | given(_HPOB)
        data = load_hpob(path, **own, **limits, progress=True)
        kept = chosen(data.experts, options.experts or ["*"])
        experts = [data.experts[i] for i in kept]
        return dataclasses.replace(data, costs=data.costs[:, kept].contiguous(), experts=experts)
    foreign = [_HPOB[name] for name in given(_HPOB)]
    if foreign:
        raise ValueError(f"{foreign[0]} is for HPO-B's format, not for {path.name}. Leave it out.")
    own = given(_TABLE) | {"experts": options.experts, "missing": options.missing}
    own["whole_curves"] = options.rank_by in ("last", "best")
    conditions = options.where or []
    own["where"] = {column: [v for c, v in conditions if c == column] for column, _ in conditions}
    with warnings.catch_warnings():
        if not options.json:  # The lines beside the winner say the same.
            warnings.simplefilter("ignore", UserWarning)
        data = read(path, options_of(decisive=True, max_cells=options.max_cells, **own), tables)
    if options.days is None or options.days >= len(data.days):
        return data
    first = slice(options.days)
    notes = [
        *data.notes,
        f"Kept the first {options.days} days. Coverage is that of the whole file.",
    ]
    by_day = {
        name: getattr(data, name) for name in ("costs", "days", "present", "weights", "_filled")
    }
    cut = {name: part[first] for name, part in by_day.items() if part is not None}
    return dataclasses.replace(data, notes=notes, **cut)
