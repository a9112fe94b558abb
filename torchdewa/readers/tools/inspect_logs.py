"""The header of an Inspect log."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..guess import words
from .results import ToolResult, checksum, labels_of

_NORMAL_95 = 1.96  # Half the width of a 95% interval, in standard errors.


def _race_estimate(run: ToolResult, race: Mapping[str, Any]) -> ToolResult:
    """The result in the note that `integrations.inspect_ai` leaves in a log."""
    error = None if race["low"] is None else (race["behind"] - race["low"]) / _NORMAL_95
    return run._replace(
        metric=race["metric"] or "score",
        value=race["estimate"],
        higher=race["maximize"],
        error=error,
        failures=race["failures"],
    )


def results_in(log: Mapping[str, Any]) -> Iterator[ToolResult]:
    about = log["eval"]
    race = (log.get("metadata") or about.get("metadata") or {}).get("torchdewa") or {}
    run = ToolResult((race.get("entry", about["model"]),), about["task"], "")
    if race.get("estimate") is not None:  # The log's own mean is over the samples that it chose.
        yield _race_estimate(run, race)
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
    conditions = labels_of({"solver": solver, "prompt": prompts, **(about.get("task_args") or {})})
    conditions["samples"] = f"{count} samples" + (f" #{checksum(ids)}" if ids else "")
    settings = (about.get("model_generate_config") or {}) | (plan.get("config") or {})
    run = run._replace(
        conditions=conditions,
        settings=labels_of(settings | (about.get("model_args") or {})),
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
                    conditions=conditions | labels_of({"scorer": scorer}),
                )
                lower = words.measure(name if name != "mean" else score["name"]).higher is False
                is_headline = all(
                    place.get(key) == value for key, value in headline.items() if value
                )
                found.append((not is_headline, result._replace(higher=not lower)))
    yield from (result for _, result in sorted(found, key=lambda pair: pair[0]))
