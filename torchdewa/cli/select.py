"""Choose a model online from the results in FILE, as if each task were on a server of its own.

It plays the results day by day. It says which model the protocols end on, what their picks cost and
how little they sent, beside a periodic sync. It writes their curves for TensorBoard.
"""

import argparse

from . import common, sources


def add_arguments(parser: argparse.ArgumentParser) -> None:
    sources.add_arguments(parser)
    fading = "let old costs fade, for a best model that changes (never)"
    parser.add_argument("--half-life", type=float, metavar="DAYS", help=fading)
    common.add_run_arguments(parser, seeds=100)
    # The readers are shared with `compare`, which has flags for these.
    parser.set_defaults(aggregation=1.0, rank_by="mean", json=False)


def run(options: argparse.Namespace) -> None:
    from .selecting import run  # It loads torch, for which `--help` should not wait.

    run(options)
