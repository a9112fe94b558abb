"""What the names of columns usually mean."""

import re
from collections.abc import Mapping, Sequence

from .table import find, fold

# The header that the user gives for "day", "expert", "server" and "cost", or None.
Headers = Mapping[str, str | None]

# A column of a role's own name always has that role. These others are tried, in their order.
ALIASES = {
    "day": "training iteration, date, step, global step, trainer/global step, train/global step, "
    "round, server round, iteration, iter, reference date, forecast date, origin date, "
    "target end date, week, epoch, timestamp, datetime, time",
    "expert": "model, model id, model name, run, run name, run id, dir name, config, "
    "configuration, params, method, algorithm, estimator, classifier, trial, trial id, name",
    "server": "client, client id, cid, site, site id, shard, node, node id, location, "
    "location name, region, hospital, dataset, task, fold, partition id",
    "cost": "",
}
PANDAS_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")

_PHASE = "(global|train|training|trainer|val|valid|eval|test|current|total|local|server|client)"
_BOOKKEEPING = re.compile(
    rf"""
    (({_PHASE}|num|n)_)?(epochs?|steps?|iters?|iterations?|rounds?|batch(es)?|timesteps)
      (_(idx|index|id|size|num|number|total|since_restore))?
    | index|idx|id|seed|pid|done|week|year|(client|node|trial|run)_id
    | (({_PHASE}|wall|relative|elapsed|start|end|epoch|step|round|(mean_|std_)?(fit|score))_?)?
      (time|timestamp|runtime|duration|elapsed|seconds|date|datetime)
      (_(s|ms|sec|secs|seconds|min|process|wall|taken|elapsed|total_s|this_iter_s|since_restore))?
    | ((n|num|number_of|{_PHASE})_)*(samples|examples|rows|tokens|clients|obs)(_seen|_per_second)?
    | (n|num)_({_PHASE}|params|parameters)|(sample|dataset|data|{_PHASE})_(count|size)|count|n
    | ({_PHASE}_)?steps_per_second|total_flos|grad_norm|weight_decay|hp_metric
    | (.*_)?learning_rate|lr_(adam|adamw|sgd|rmsprop|adagrad|pg\d+|group_?\d+)(_.*)?
    """,
    re.VERBOSE,
)
_BAND = re.compile(r"(?i)__(min|max)$")  # The edges of a band in a W&B chart.
_LOSS = re.compile(r"(^|_)(loss|cost|error|err|wis|mae|mse|rmse|nll|crps|brier|perplexity)(_|$)")
_SCORE = re.compile(r"(^|_)(acc|accuracy|f1|auc|auroc|score|reward|r2|precision|recall)(_|$)")
_HELD_OUT = re.compile(r"(^|_)(val|valid|validation|eval|test)(_|$)")


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def candidates(header: Sequence[str], role: str, headers: Headers) -> list[list[int]]:
    """The columns of each name that the role may have, best first. The first name is certain."""
    if (given := headers[role]) is not None:
        return [find(header, given)]
    folded = [fold(cell).strip() for cell in header]
    names = [role, *filter(None, ALIASES[role].split(", "))]
    return [[i for i, cell in enumerate(folded) if cell == name] for name in names]


def is_bookkeeping(name: str) -> bool:
    """By its name alone, which may start with a run's, as in "fast-run - _step"."""
    own = name.rpartition(" - ")[2]
    parts = _words(own), _words(own.rpartition("/")[2])
    return (
        bool(_BAND.search(name))
        or own.startswith("config/")
        or any(map(_BOOKKEEPING.fullmatch, parts))
    )


def may_be_a_rate(name: str) -> bool:
    """The name "lr" is for a learning rate, or for logistic regression."""
    return _words(re.split(" - |/", name)[-1]) == "lr"


def is_loss(name: str) -> bool:
    return bool(_LOSS.search(_words(name)))


def is_score(name: str) -> bool:
    return bool(_SCORE.search(_words(name))) and not is_loss(name)


def is_held_out(name: str) -> bool:
    return bool(_HELD_OUT.search(_words(name)))
