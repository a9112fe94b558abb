"""One task's result from MTEB."""

from collections.abc import Mapping
from typing import Any

from .results import ToolResult

# Before version 1.11, MTEB did not always mark a task's main score. It is the first of these.
_MAIN_SCORES = "main_score cos_sim.spearman ndcg_at_10 v_measure map max.ap cos_sim.ap".split()


def result_in(result: Mapping[str, Any]) -> ToolResult:
    """The task's main scores. Each subset of each split counts, as in MTEB's `get_score`."""
    scores: dict[str, Any] = {}
    for split, own in result.get("scores", result).items():
        if isinstance(own, list):
            subsets = {subset.get("hf_subset", k): subset for k, subset in enumerate(own)}
        elif isinstance(own, dict):
            subsets = own if _main_score(own) is None else {"default": own}
        else:
            continue
        scores |= {f"{split}/{name}": _main_score(subset) for name, subset in subsets.items()}
    scores = {name: score for name, score in scores.items() if score is not None}
    task = result.get("task_name") or result["mteb_dataset_name"]
    return ToolResult((), task, "main_score" if scores else "", scores, higher=True)


def _main_score(subset: Any) -> float | None:
    for path in _MAIN_SCORES:
        value = subset
        for key in path.split("."):
            value = value.get(key) if isinstance(value, dict) else None
        if isinstance(value, int | float):
            return value
    return None
