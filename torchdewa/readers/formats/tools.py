"""What the results of lm-evaluation-harness, Inspect, promptfoo and MTEB mean, by their rules."""

import collections
import json
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ...support.text import shortened
from . import words

HARNESS_SAMPLES = re.compile(r"samples_(.+?)(_\d{4}-\d\d-\d\dT[\d.:-]+)?\.jsonl")
_HARNESS_KEYS = {"higher_is_better", "n-samples", "n-shot", "versions", "config_general"}
# Before version 1.11, MTEB did not always mark a task's main score. It is the first of these.
_MTEB_MAIN = "main_score cos_sim.spearman ndcg_at_10 v_measure map max.ap cos_sim.ap".split()
_PROMPTFOO_ERROR = 2  # The `failureReason` of a call that failed, and so was never graded.
# Settings that change how a run goes, and not its scores.
_HARMLESS = re.compile(r"max_(connections|retries)|.*timeout|device.*|.*batch.*|.*parallel.*")


class Result(NamedTuple):
    """One metric of one run on one task. A task's first result has its headline metric."""

    model: tuple[str, ...]  # The parts of its name. It is empty if only the folder says.
    task: str
    metric: str  # Empty if the run did not finish.
    value: Any = None  # A number, or the numbers by example or by subset.
    higher: bool | None = None  # Whether higher is better, if the tool says.
    size: int | None = None  # The number of its samples.
    error: Any = None  # The standard error.
    conditions: Mapping[str, str] = {}  # What has to be alike for a fair comparison.
    settings: Mapping[str, str] = {}  # What may differ between models, and tells reruns apart.
    failures: int = 0  # The samples that ended in an error.
    is_subtask: bool = False  # Its group has a score of its own.


class Report(NamedTuple):
    tool: str
    results: list[Result]


def report_in(document: Any) -> Report | None:
    """None, unless it is in the layout of one of the tools."""
    rows = document
    while isinstance(rows, dict):
        rows = rows.get("results")
    keys = document.keys() if isinstance(document, dict) else set()
    try:
        if isinstance(rows, list) and rows and is_promptfoo_row(rows[0]):
            return Report("promptfoo", list(_promptfoo(rows)))
        if "mteb_version" in keys or "mteb_dataset_name" in keys:
            return Report("MTEB", [_mteb(document)])
        if "status" in keys and isinstance(document.get("eval"), dict):
            return Report("Inspect", list(_inspect(document)))
        if "results" in keys and not _HARNESS_KEYS.isdisjoint(keys):
            return Report("lm-evaluation-harness", list(_harness(document)))
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        cure = "Save its scores as a table, or report the tool's version"
        raise ValueError(f"it is like a tool's results, but for {error!r}. {cure}.") from None
    return None


def is_promptfoo_row(row: Any) -> bool:
    has_a_test = isinstance(row, dict) and ("testIdx" in row or "vars" in row)
    return has_a_test and "success" in row and isinstance(row.get("provider"), dict)


def harness_samples(task: str, rows: Iterator[Any]) -> Report:
    scores: dict[str, dict[str, float]] = collections.defaultdict(dict)
    for row in rows:
        others = [k for k in row if k not in ("doc_id", "target") and not k.startswith("doc.")]
        for name in row.get("metrics") or others:
            if isinstance(row.get(name), int | float):
                metric = f"{name},{row.get('filter', 'none')}".removesuffix(",none")
                scores[metric][str(row.get("doc_id"))] = float(row[name])
    results = [Result((), task, metric, own, size=len(own)) for metric, own in scores.items()]
    return Report("the harness's samples", results)


def _labels(settings: Mapping[str, Any]) -> dict[str, str]:
    """Each as short text. Long values may differ only in the middle, so they get a checksum."""
    labels = {}
    for name, value in settings.items():
        if value not in (None, "", {}, []) and not _HARMLESS.fullmatch(name):
            text = value if isinstance(value, str) else json.dumps(value, sort_keys=True)
            labels[name] = f"{name}={text if len(text) <= 30 else '#' + _checksum(text)}"
    return labels


def _checksum(value: Any) -> str:
    return f"{zlib.crc32(ascii(value).encode()):08x}"[:5]


def _harness(run: Mapping[str, Any]) -> Iterator[Result]:
    config = run.get("config") or run.get("config_general") or {}
    arguments = config.get("model_args") or {}
    if isinstance(arguments, str):
        arguments = dict(pair.partition("=")[::2] for pair in arguments.split(","))
    model = run.get("model_name") or config.get("model_name") or arguments.get("pretrained") or ""
    model += f"@{arguments['revision']}" if arguments.get("revision", "main") != "main" else ""
    prompting = {name: run.get(name) for name in ("chat_template", "system_instruction")}
    settings = _labels({**arguments, **prompting, "gen_kwargs": config.get("gen_kwargs")})

    scores = {task: _harness_scores(own) for task, own in run["results"].items() if task != "all"}
    children = run.get("group_subtasks") or {}

    def below(task: str) -> list[str]:
        return [
            k for child in children.get(task, ()) if child != task for k in (child, *below(child))
        ]

    subtasks = {subtask for task in scores if scores[task] for subtask in below(task)}
    if not children and any(scores.get(group) for group in run.get("groups") or ()):
        # Early versions show the groups only by indenting their members' aliases.
        subtasks = {k for k in scores if run["results"][k].get("alias", "").lstrip()[:2] == "- "}
    for task, own in scores.items():
        members = [task, *below(task)]
        sizes = [(run.get("n-samples") or {}).get(k, {}).get("effective") for k in members]
        shots = [(run.get("n-shot") or {}).get(k, config.get("num_fewshot")) for k in members]
        conditions = {"shots": f"{shots[-1]}-shot"} if shots[-1] is not None else {}
        count = sum(filter(None, sizes)) or None
        if count or config.get("limit"):
            conditions["samples"] = f"{count} samples" if count else f"limit={config['limit']}"
        stated = (run.get("higher_is_better") or {}).get(task) or {}
        for key, value in own.items():
            name, comma, kind = key.partition(",")
            error = run["results"][task].get(f"{name}_stderr{comma}{kind}")
            about = stated.get(name), count, error, conditions, settings, 0, task in subtasks
            yield Result((model,) if model else (), task, key.removesuffix(",none"), value, *about)


def _harness_scores(metrics: Mapping[str, Any]) -> dict[str, float]:
    names = [k for k in metrics if "stderr" not in k and k not in ("sample_len", "samples")]
    return {name: metrics[name] for name in names if isinstance(metrics[name], int | float)}


def _inspect(log: Mapping[str, Any]) -> Iterator[Result]:
    about = log["eval"]
    race = (log.get("metadata") or about.get("metadata") or {}).get("torchdewa") or {}
    run = Result((race.get("entry", about["model"]),), about["task"], "")
    if race.get("estimate") is not None:  # The log's own mean is over the samples that it chose.
        error = (race["behind"] - race["low"]) / 1.96 if race["low"] is not None else None
        outcome = race["metric"] or "score", race["estimate"], race["maximize"], None, error
        yield Result(run.model, run.task, *outcome, failures=race["failures"])
        return
    if race or log["status"] != "success" or not (log.get("results") or {}).get("scores"):
        yield run
        return

    results = log["results"]
    plan = log.get("plan") or {}
    total = results.get("total_samples") or results.get("completed_samples") or 0
    count = total // ((about.get("config") or {}).get("epochs") or 1)
    ids = sorted(map(str, (about.get("dataset") or {}).get("sample_ids") or ()))
    solver = about.get("solver") or "+".join(step["solver"] for step in plan.get("steps") or ())
    prompts = [step.get("params") for step in plan.get("steps") or () if step.get("params")]
    conditions = _labels({"solver": solver, "prompt": prompts, **(about.get("task_args") or {})})
    conditions["samples"] = f"{count} samples" + (f" #{_checksum(ids)}" if ids else "")
    settings = (about.get("model_generate_config") or {}) | (plan.get("config") or {})
    run = run._replace(
        conditions=conditions,
        settings=_labels(settings | (about.get("model_args") or {})),
        failures=total - results.get("completed_samples", total),
    )

    scores = results["scores"]
    names = [score["name"] for score in scores]
    headline = results.get("headline") or about.get("headline_metric") or {}
    found = []
    for score in scores:
        scorer = score["name"] + (f"/{score['reducer']}" if names.count(score["name"]) > 1 else "")
        for name, metric in score["metrics"].items():
            if not words.has(words.SPREAD, name) and name != "var":
                place = {**score, "score": score["name"], "metric": name}
                result = run._replace(
                    metric=name if len(scores) == 1 else f"{scorer}/{name}",
                    value=metric["value"],
                    size=score.get("scored_samples") or count or None,
                    error=score["metrics"].get("stderr", {}).get("value"),
                    conditions=conditions | _labels({"scorer": scorer}),
                )
                lower = words.measure(name if name != "mean" else score["name"]).higher is False
                is_headline = all(
                    place.get(key) == value for key, value in headline.items() if value
                )
                found.append((not is_headline, result._replace(higher=not lower)))
    yield from (result for _, result in sorted(found, key=lambda pair: pair[0]))


def _promptfoo(rows: Sequence[Mapping[str, Any]]) -> Iterator[Result]:
    """An entry is a column of its table: a provider with a prompt. Two may have the same names."""
    columns: dict[tuple[str, str], dict[Any, list[Any]]] = collections.defaultdict(dict)
    for row in rows:
        prompt = row.get("prompt") or {}
        label = str(prompt.get("label") or prompt.get("display") or row.get("promptIdx"))
        provider = row["provider"].get("label") or row["provider"]["id"]
        columns[provider, label].setdefault(row.get("promptIdx"), []).append(row)
    for (provider, label), twins in columns.items():
        for number, place in enumerate(sorted(twins, key=lambda place: place or 0), 1):
            tests = {}
            seen: collections.Counter[str] = collections.Counter()
            for row in twins[place]:
                key = json.dumps(row.get("vars"), sort_keys=True)
                seen[key] += 1
                name = f"{shortened(key, 40)} #{_checksum((key, seen[key]))}"
                tests[str(row.get("testIdx", name))] = row
            model = provider if len(twins) == 1 else f"{provider} #{number}", label
            failures = sum(map(_is_promptfoo_error, tests.values()))
            conditions = {"samples": f"{len(tests)} tests #{_checksum(sorted(seen))}"}
            for metric in ("success", "score"):
                scores = {k: float(row.get(metric) or 0) for k, row in tests.items()}
                yield Result(model, "", metric, scores, True, None, None, conditions, {}, failures)


def _is_promptfoo_error(row: Mapping[str, Any]) -> bool:
    if "failureReason" in row:
        return row["failureReason"] == _PROMPTFOO_ERROR
    return bool(row.get("error")) and not row.get("gradingResult")


def _mteb(result: Mapping[str, Any]) -> Result:
    """As MTEB's `get_score`, each subset of each split counts."""
    scores: dict[str, Any] = {}
    for split, own in result.get("scores", result).items():
        if isinstance(own, list):
            subsets = {subset.get("hf_subset", k): subset for k, subset in enumerate(own)}
        elif isinstance(own, dict):
            subsets = own if _mteb_main(own) is None else {"default": own}
        else:
            continue
        scores |= {f"{split}/{name}": _mteb_main(subset) for name, subset in subsets.items()}
    scores = {name: score for name, score in scores.items() if score is not None}
    task = result.get("task_name") or result["mteb_dataset_name"]
    return Result((), task, "main_score" if scores else "", scores, True)


def _mteb_main(subset: Any) -> float | None:
    for path in _MTEB_MAIN:
        value = subset
        for key in path.split("."):
            value = value.get(key) if isinstance(value, dict) else None
        if isinstance(value, int | float):
            return value
    return None
