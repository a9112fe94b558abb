"""What an entry's log says about the race, and what the race must learn from the log."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

from inspect_ai import Task
from inspect_ai.log import EvalLog, MetadataEdit, ProvenanceData, edit_eval_log, write_eval_log

from ...selection.race import Gate, Race

KEY = "torchdewa"  # In a log's metadata. `compare` reads what is under it.
FORMAT_VERSION = 1
_TAG = "samples-chosen-by-race"
_CAUTION = (
    "This log's metrics are over the samples that the race chose for this entry in this run. They "
    "do not compare with another log's. `estimate` is for all the samples, and does."
)


def describe(task: Task, name: Hashable, place: int, size: int) -> None:
    """Put into the task what its log must say even if the run never ends."""
    note = {
        "format_version": FORMAT_VERSION,
        "caution": _CAUTION,
        "entry": str(name),
        "place": place,
        "samples_in_dataset": size,
    }
    task.metadata = {**(task.metadata or {}), KEY: note}
    task.tags = [*(task.tags or []), _TAG]


def place_in(log: EvalLog) -> int | None:
    return (log.eval.metadata or {}).get(KEY, {}).get("place")


def require_success(logs: Mapping[Any, EvalLog], last_failure: str) -> None:
    for name, log in logs.items():
        if log.status == "error":
            cause = f"more samples failed than it tolerates. {last_failure}".removesuffix(". ")
            cause = log.error.message if log.error else cause
            raise RuntimeError(
                f"Entry {name!r} failed: {cause}. Its log is {log.location}. Mend the cause, or "
                "pass `retry_on_error` or `fail_on_error=False`. A `checkpoint` keeps the scores."
            )


def with_outcome(
    logs: Mapping[Any, EvalLog], contest: Race | Gate, metric: str | None, maximize: bool
) -> dict[Any, EvalLog]:
    """Add the verdict and the entry's standing to each log, and to its file."""
    leaderboard = contest.leaderboard().to_dict("index")
    provenance = ProvenanceData(author="torchdewa", reason="The race has ended.")
    outcome = {"verdict": str(contest), "decided": contest.decided}
    edited = {}
    for name, log in logs.items():
        standing = {key: _or_none(value) for key, value in leaderboard[name].items()}
        note = log.metadata[KEY] | outcome | standing | {"metric": metric, "maximize": maximize}
        edited[name] = edit_eval_log(log, [MetadataEdit(metadata_set={KEY: note})], provenance)
        write_eval_log(edited[name], log.location, header_only=True)
    return edited


def _or_none(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
