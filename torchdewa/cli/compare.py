"""Rank the models in FILE, and say what could change the winner.

It writes the ranking as JSON and CSV too, with a picture. For results over many steps, it shows
how few evaluations and words would have found the best, with TensorBoard logs.
"""

import argparse

from ..primitives.exponents import exponent
from . import common, sources

_TOP = 15


def _aggregation(text: str) -> float:
    try:
        return exponent(text if text in ("sum", "max", "min") else float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be sum, max, min or P >= 1, not {text}") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    sources.add_arguments(parser)
    parser.add_argument(
        "--rank-by",
        choices=("mean", "last", "best", "rank"),
        default="mean",
        help="a model's mean, its last step, its best step, or its mean rank over the tasks (mean)",
    )
    shown = f"how many models to show ({_TOP})"
    parser.add_argument("--top", type=common.count, default=_TOP, metavar="N", help=shown)
    add = parser.add_argument_group("the learners").add_argument
    add(
        "--aggregation",
        type=_aggregation,
        default=1.0,
        metavar="sum|max|min|P",
        help="what makes an expert's true cost from its costs on the servers (sum)",
    )
    add("--budget", type=float, metavar="WORDS", help="fit every learner to WORDS a day")
    add("--eta", type=float, help="a fixed learning rate (adaptive)")
    add("--half-life", type=float, metavar="DAYS", help="discount old costs (never)")
    add("--scale", type=float, help="DEWA-S's scale (the experts' mean summed cost)")
    common.add_run_arguments(parser, seeds=20)
    common.add_json_argument(parser)


def run(options: argparse.Namespace) -> None:
    from .comparing import run  # It loads torch, for which `--help` should not wait.

    run(options)
