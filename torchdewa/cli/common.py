"""What the commands share: options, the output folder, progress and tables."""

import argparse
import itertools
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import platformdirs

from ..support.progress import bar
from ..support.text import printable, slug

_WRITTEN = ".", "results.json", "results.csv", "models.csv"  # The output folder, and its tables.


def count(text: str) -> int:
    """An option's value of 1 or more. It may be written as 1e9."""
    number = float(text)
    if not 1 <= number < 2**63 or not number.is_integer():
        raise argparse.ArgumentTypeError(f"must be a whole number >= 1, but got {text}")
    return int(number)


def _folder(text: str) -> Path:
    if "://" in text:
        raise argparse.ArgumentTypeError(f"must be a folder on this machine, but got {text}")
    return Path(text)


def add_run_arguments(parser: argparse.ArgumentParser, seeds: int) -> None:
    add = parser.add_argument
    add(
        "--seeds",
        type=count,
        default=seeds,
        metavar="R",
        help=f"replicas of each learner ({seeds})",
    )
    add("--seed", type=int, default=0, help="the seed that they derive from (0)")
    add("--device", default="cpu", help="where the learners run, such as cuda (cpu)")
    add("--out", type=_folder, metavar="FOLDER", help="where the files go (a new folder in runs/)")


def add_json_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")


def usable_device(name: str) -> str:
    import torch

    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"--device {name} cannot be used here ({cause}). Try cpu.") from None
    return name


def make_folder(given: Path | None, name: str, source: Path | None = None) -> Path:
    """The folder that was asked for, or a new one that is not inside the `source` that is read."""
    read = source and source.expanduser().resolve()
    folder = given
    if folder is None:
        home = _home_outside(read)
        stem = f"{slug(name)}-{time.strftime('%Y%m%d-%H%M%S')}"
        candidates = (home / (stem + (f"-{k}" if k else "")) for k in itertools.count())
        folder = next(path for path in candidates if not path.exists())
    elif read in [(folder / name).resolve() for name in _WRITTEN]:
        raise ValueError(f"--out {folder} would write over what is being read. Name another.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"Cannot write to {folder} ({error.strerror}). Name another --out.") from None
    return folder


def _home_outside(read: Path | None) -> Path:
    """The first of the usual folders for results that does not lie in the one that is read."""
    for home in (
        Path("runs"),
        Path("torchdewa-runs"),
        Path(tempfile.gettempdir(), "torchdewa-runs"),
    ):
        if read is None or not home.resolve().is_relative_to(read):
            return home
    return platformdirs.user_cache_path("torchdewa") / "runs"


def progress(total: int) -> Any:
    """A bar that shows on a terminal, once the work has taken a second."""
    return bar(None, total=total, unit=" days", unit_scale=True, delay=1, leave=False)


def table(rows: Sequence[Sequence[str]], align: str) -> str:
    """Rows under the first as a header. `align` has a < or a > for each column."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ("  ".join(map("{:{}{}}".format, row, align, widths)).rstrip() for row in cells)
    return "\n".join(lines)
