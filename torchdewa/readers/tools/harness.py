"""The results and the samples of lm-evaluation-harness."""

import collections
import re
from collections.abc import Iterator, Mapping
from typing import Any

from .results import ToolReport, ToolResult, labels_of

SAMPLES_FILE = re.compile(r"samples_(.+?)(_\d{4}-\d\d-\d\dT[\d.:-]+)?\.jsonl")
KEYS = {"higher_is_better", "n-samples", "n-shot", "versions", "config_general"}


def samples_in(task: str, rows: Iterator[Any]) -> ToolReport:
    scores: dict[str, dict[str, float]] = collections.defaultdict(dict)
    for row in rows:
        others = [k for k in row if k not in ("doc_id", "target") and not k.startswith("doc.")]
        for name in row.get("metrics") or others:
            if isinstance(row.get(name), int | float):
                metric = f"{name},{row.get('filter', 'none')}".removesuffix(",none")
                scores[metric][str(row.get("doc_id"))] = float(row[name])
    results = [ToolResult((), task, metric, own, size=len(own)) for metric, own in scores.items()]
    return ToolReport("the harness's samples", results)


def results_in(run: Mapping[str, Any]) -> Iterator[ToolResult]:
    config = run.get("config") or run.get("config_general") or {}
    arguments = config.get("model_args") or {}
    if isinstance(arguments, str):
        arguments = dict(pair.partition("=")[::2] for pair in arguments.split(","))
    model = run.get("model_name") or config.get("model_name") or arguments.get("pretrained") or ""
    if arguments.get("revision", "main") != "main":
        model += f"@{arguments['revision']}"
    prompting = {name: run.get(name) for name in ("chat_template", "system_instruction")}
    settings = labels_of({**arguments, **prompting, "gen_kwargs": config.get("gen_kwargs")})

    scores = {task: _scores_in(own) for task, own in run["results"].items() if task != "all"}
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
            yield ToolResult(
                model=(model,) if model else (),
                task=task,
                metric=key.removesuffix(",none"),
                value=value,
                higher=stated.get(name),
                size=count,
                error=error,
                conditions=conditions,
                settings=settings,
                is_subtask=task in subtasks,
            )


def _scores_in(metrics: Mapping[str, Any]) -> dict[str, float]:
    names = [k for k in metrics if "stderr" not in k and k not in ("sample_len", "samples")]
    return {name: metrics[name] for name in names if isinstance(metrics[name], int | float)}
