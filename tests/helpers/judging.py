"""What `compare` would say of a file, without its learners and its picture."""

import argparse
import shlex

from torchdewa.cli import compare, other_ways
from torchdewa.cli.verdict import verdict_on
from torchdewa.evaluation.ranking import rank_models


def judge(path, *flags):
    """The ranked models, and the first lines. Each caution starts with "!"."""
    compare.add_arguments(parser := argparse.ArgumentParser())
    options = parser.parse_args([str(path), *flags])
    data = other_ways.load_or_explain(options)
    models = rank_models(data, 1, options.rank_by)
    verdict = verdict_on(data, models, 1, options.rank_by)
    cautions = verdict.cautions
    return models, "\n".join([*verdict[:3], verdict.margin, *(f"! {line}" for line in cautions)])


def ranking(path, *flags):
    return " ".join(model.name for model in judge(path, *flags)[0])


def cautions(path, *flags):
    return [line for line in judge(path, *flags)[1].splitlines() if line.startswith("!")]


def ways_on(path, *flags):
    """The flags that a refusal prints, as lists. None if there is no refusal."""
    try:
        judge(path, *flags)
    except ValueError as error:
        cure = (
            str(error).rpartition(". Add ")[2].removesuffix(" (and --maximize if higher is better)")
        )
        assert cure.startswith("--"), error
        return [shlex.split(way) for way in cure.split(", or ")]
    return None
