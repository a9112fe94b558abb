"""The `torchdewa` command."""

import argparse
import io
import sys
from collections.abc import Sequence

from .. import __version__
from ..support.text import printable
from . import compare, download, reproduce, select


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="torchdewa",
        description="Choose a model online, rank results, or rerun the distributed experts paper.",
    )
    parser.add_argument("--version", action="version", version=f"torchdewa {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (select, compare, reproduce, download):
        name = command.__name__.split(".")[-1]
        summary, _, more = str(command.__doc__).partition("\n")
        subparser = commands.add_parser(name, help=summary, description=f"{summary} {more}")
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every terminal can show every name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options.run(options)
    except (ValueError, OSError, MemoryError) as error:
        print(f"torchdewa: error: {printable(str(error) or repr(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
