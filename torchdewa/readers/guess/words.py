"""What the names in results usually mean. Each pattern is matched against a `plain` name."""

import functools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..names import find, loose
from ..options import Headers

# A column of a role's own name always has that role. These others are tried, in their order.
_SURELY_MODELS = (
    "model, model id, model name, method, algorithm, estimator, classifier, system, system name, "
    "models, methods, approach, architecture, learner, agent, llm, model name or path, "
    "classifier name, algorithm name, method name, estimator name, framework, solver"
)
_ALIASES = {
    "day": "training iteration, date, step, global step, trainer/global step, train/global step, "
    "round, server round, iteration, iter, reference date, forecast date, origin date, "
    "target end date, week, epoch, timesteps, total timesteps, time/total timesteps, "
    "timestep, env steps, num steps, steps, updates, frames, "
    "ds, timestamp, datetime, time",
    "expert": "model, model id, model name, run, run name, run id, dir name, config, "
    f"configuration, params, {_SURELY_MODELS}, trial, trial id, name, number",
    "server": "client, client id, cid, site, site id, shard, node, node id, location, "
    "location name, region, hospital, dataset, task, fold, partition id, dataset name, task name, "
    "data set, datasets, tasks, benchmark, subject, environment, env, game, problem, language, "
    "corpus",
}
PANDAS_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")

_PHASE = "(global|train|training|trainer|val|valid|eval|test|current|total|local|server|client)"
_BOOKKEEPING = re.compile(
    rf"""
    (({_PHASE}|num|n)_)?(epochs?|steps?|iters?|iterations?|rounds?|batch(es)?|timesteps)
      (_(idx|index|id|size|num|number|total|since_restore))?
    | \w+_is_better|index|idx|id|seed|pid|done|week|year|(client|node|trial|run)_id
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


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(f"(^|_)({'|'.join(words.split())})(_|$)")


def _one_of(words: str) -> re.Pattern[str]:
    return re.compile(f"^({'|'.join(words.split())})$")


_LOWER = _one_of(
    "(log)?loss(es)? costs? errors? err wis mae mse rmse rmsle nll crps brier perplexity ppl wer "
    "cer s?mape mase fid ece regret bpb bpc lpips penalty failed wrong incorrect deviance entropy "
    "pinball toxicity hallucinations?"
)
_HIGHER = _one_of(
    r"acc\d? accuracy accuracies f1 auc auroc auprc scores? rewards? returns? r2 precision recall "
    r"(sacre)?bleu\d? rouge\w* meteor chrf em match pass passed correct success solved resolved "
    r"win winrate ndcg mrr m?ap\d* m?iou dice psnr ssim mcc kappa spearmanr? pearsonr? elo top\d "
    "sensitivity specificity likelihood rating rew"
)
_QUALIFIER = _one_of(
    "train training val valid validation eval test dev mean avg average norm normalized log top "
    "at rate macro micro weighted balanced squared absolute root roc pr exact cross best final "
    "neg negative total epoch step is main overall word metrics? episodic none"
)
_UP = re.compile(r"(?i)[↑⬆▲]|\b(higher|larger) is better")
_DOWN = re.compile(r"(?i)[↓⬇▼]|\b(lower|smaller) is better")
BETTER = re.compile("(higher|greater|larger|lower)_is_better")

HELD_OUT = _any_of("val valid validation eval test")
SPREAD = _any_of(
    "std stdev stddev stderr sd sem se ci ci95 variance standard_(error|deviation) "
    r"(lo|hi)_\d+$ yhat_(lower|upper)"
)
SUMMARY = _any_of("avg average mean median overall total sum geomean aggregate wins p_value")
_WHOLE_SUMMARY = re.compile(
    r"((macro|micro|weighted|geometric|overall|grand|total)_)?"
    r"(avg|average|mean|median|overall|total|sum|geomean|std|wins|p_value)(_(rank|score|acc\w*))?"
)
_DIFFERENCE = re.compile(
    r"((rel|relative|abs|absolute)_)?(δ|improv|improvement|difference)(_(over|vs|to)_\w+)?"
)
EXTREME = _one_of("best worst min max minimum maximum oracle")
# What a leaderboard says of a model beside its results.
ATTRIBUTE = _any_of(
    "rank ranking position params? parameters size [gmt]?flops g?macs context memory vram dim "
    "dimensions? layers downloads likes hub votes price usd latency throughput speed fps co2 co "
    "time runtime date year version temperature tokens length support gpus? organization license "
    "seconds ms mb gb ^(n_|num_|zero_|few_?)?shots?$"
)
# The same in a row among the tasks, where a bare "time" or "price" may well be one.
SPECIFICATION = _one_of(
    r"((total|active|activated|trainable|number_of|num|n)_)?(params|parameters)(_[mb])? "
    r"[gmt]?flops(_[gm])? context_(length|window|size) (model_)?size_[mgb]b? memory_[mg]b "
    r"(\w+_)?(time|latency|runtime)_(s|ms|sec|min|h)"
)
# What a table says of a task beside its results.
_OF_A_TASK = re.compile(
    r"((n|num|nb|no_of|number_of)_([a-z]+_)?[a-z]+s|(\w+_)?(size|count|length))|weight|support|dim|"
    r"classes|labels|features|attributes|dimensions|instances|questions|items|cases|docs|documents|"
    r"label|target|gold|answer|difficulty|level|category"
)
RANK = _one_of(r"(avg_|average_|mean_)?rank(_\w+)? ranking position pos place")
EXAMPLE = _one_of(
    "(example|sample|question|item|doc|document|instance|problem|case|test|test_case|query|"
    "segment|seg|image|prompt|task|unique|q)_?(id|idx|index|number|no) "
    "example question item instance query segment id idx uid uuid"
)
REPEAT = _one_of(
    "(random_)?seeds? (seed|repeat|rep|repetition|replicate|resample|trial|run|attempt)"
    "(_(id|idx|index|number))? random_state"
)
# Rows that differ in one of these are of other models or other data, so a mean would mix them.
_SETTING = _any_of(
    "split phase stage mode set lr learning_rate batch_size temperature shots? fewshot variant "
    "version size precision quantization setting optimizer"
)
CLOCK = _any_of("time timestamp tstamp datetime date ds runtime duration elapsed seconds latency")
# The true values beside forecasts. The second kind of name may as well mean something else.
TRUTH = _one_of(
    r"(y_)?(actuals?|observed|truth)(_\w+)? ground_truth y_(true|test) true_(y|values?)"
)
TARGET = _one_of("y true targets? labels? observations?")
METRIC_KEY = _one_of("metrics? metric_name tag measure key")
_SAMPLED_NAMES = 200
_A_MODEL = re.compile(
    r"gpt|llama|claude|gemini|gemma|mi[sx]tral|qwen|deepseek|falcon|pythia|bert|resnet|net(_|\d|$)|"
    r"boost|gbm|forest|regress|bayes|transformer|baseline|model|method|"
    r"(^|_)(ours|phi|t5|vit|sv[mc]|k?nn|mlp|lstm|gru|[cr]nn|rf|xgb|tree|ridge|lasso|\d+b)(_|\d|$)"
)
_A_TASK = re.compile(
    r"mmlu|hellaswag|gsm8k|winogrande|truthful|humaneval|boolq|squad|cifar|mnist|imagenet|task|"
    r"dataset|bench|qa(_|$)|nli(_|$)|"
    r"(^|_)(arc|bbh|math|mbpp|ifeval|cola|sst|rte|mrpc|qqp|coco|iris|wine|digits|cora)(_|\d|$)"
)


@functools.lru_cache(1 << 14)
def plain(name: str) -> str:
    """A name as lower-case words between underscores."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", "_", name)
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def has(kind: re.Pattern[str], name: str) -> bool:
    return bool(kind.search(plain(name)))


def aliases(header: Sequence[str], role: str) -> list[int]:
    """The columns with one of the role's usual names, the likeliest first."""
    folded = [loose(cell).strip() for cell in header]
    return [i for name in _ALIASES[role].split(", ") for i, k in enumerate(folded) if k == name]


def candidates(header: Sequence[str], role: str, headers: Headers) -> list[int]:
    """The columns that the user names for the role, or else those of its own or a usual name."""
    given = headers[role]
    return find(header, given or role) + ([] if given or role == "cost" else aliases(header, role))


def surely_models(name: str) -> bool:
    return plain(name).replace("_", " ") in _SURELY_MODELS.split(", ")


def is_bookkeeping(name: str) -> bool:
    """Whether it names a counter, a time or a setting. It may start as in "fast-run - _step"."""
    own = name.rpartition(" - ")[2]
    parts = plain(own), plain(own.rpartition("/")[2])
    named = any(map(_BOOKKEEPING.fullmatch, parts))
    return named or bool(_BAND.search(name)) or is_parameter(own)


def is_setting(name: str) -> bool:
    return has(_SETTING, name) or is_parameter(name)


def may_be_a_key(name: str) -> bool:
    """Counts and times differ from row to row by chance."""
    return is_setting(name) or not is_bookkeeping(name)


def is_parameter(name: str) -> bool:
    """Whether it has a prefix that W&B, Ray, Optuna, MLflow or scikit-learn gives to settings."""
    return name.casefold().startswith(("config/", "params_", "params.", "param_", "user_attrs_"))


def is_count(name: str) -> bool:
    """Whether whole numbers under this name count or label something, and are no results."""
    counts = name.startswith("#") or _OF_A_TASK.fullmatch(plain(name))
    return bool(counts) and not measure(name).metric


def are_counted(labels: Iterable[str]) -> bool:
    """Whether all are such as "2" or "run_2"."""
    return all(re.fullmatch(r"(run|seed|rep\w*?|trial)?_?\d+", plain(label)) for label in labels)


def is_difference(label: str) -> bool:
    return bool(_DIFFERENCE.fullmatch(plain(label)))


def is_summary(label: str) -> bool:
    """Whether the whole label says that its row sums others up. "All" is pandas's word for it."""
    return label == "All" or bool(_WHOLE_SUMMARY.fullmatch(plain(label)))


def may_be_a_rate(name: str) -> bool:
    """The name "lr" is for a learning rate, or for logistic regression."""
    return plain(re.split(" - |/", name)[-1]) == "lr"


class Measure(NamedTuple):
    """A name such as "heron/val_acc" in parts: "heron", "val_acc", "acc" and True."""

    subject: str
    metric: str
    family: str
    higher: bool | None

    @property
    def is_pure(self) -> bool:
        return bool(self.metric) and not self.subject


@functools.lru_cache(1 << 14)
def measure(name: str) -> Measure:
    """The metric is the name's last word for one, with the qualifiers on either side of it."""
    words = plain(name).split("_")
    lower = [i for i, word in enumerate(words) if _LOWER.match(word)]
    higher = [i for i, word in enumerate(words) if _HIGHER.match(word)]
    arrow = _arrow(name)
    if not (lower or higher):
        return Measure("_".join(words), "", "", arrow)
    core = max(lower + higher)
    start = core
    stop = core + 1
    while start and (start - 1 in lower + higher or _qualifies(words, start - 1)):
        start -= 1
    while stop < len(words) and (_QUALIFIER.match(words[stop]) or words[stop].isdecimal()):
        stop += 1
    own = words[start:stop]
    up = not any(map(_LOWER.match, own))
    if "neg" in own or "negative" in own:
        up = not up
    subject = "_".join(words[:start] + words[stop:])
    return Measure(subject, "_".join(own), words[core], up if arrow is None else arrow)


def _arrow(name: str) -> bool | None:
    """Whether an arrow, or "higher is better", in the name points up. None if it has neither."""
    if _UP.search(name):
        return True
    return False if _DOWN.search(name) else None


def _qualifies(words: list[str], place: int) -> bool:
    numbered = words[place].isdecimal() and place > 0 and words[place - 1] == "top"
    return numbered or bool(_QUALIFIER.match(words[place]))


def hinted(text: str) -> bool | None:
    """Whether a title or a file's name says that higher is better. None if it says both."""
    if bool(_UP.search(text)) != bool(_DOWN.search(text)):
        return bool(_UP.search(text))
    words = [word for word in plain(text).split("_") if word not in ("map", "match", "win", "em")]
    lower = set(filter(_LOWER.match, words))
    higher = set(filter(_HIGHER.match, words))
    if lower:
        higher -= {"score", "scores"}  # As in "Brier scores".
    return None if bool(lower) == bool(higher) else bool(higher)


def model_likeness(names: Iterable[str]) -> float:
    """From 1 if all are the names of well-known models, to -1 if all are those of tasks."""
    sample = list(names)[:_SAMPLED_NAMES]
    models = [name for name in sample if has(_A_MODEL, name)]
    tasks = [name for name in sample if has(_A_TASK, name)]
    return (len(models) - len(tasks)) / max(len(sample), 1)
