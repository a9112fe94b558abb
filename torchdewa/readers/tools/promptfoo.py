"""The JSON that promptfoo exports."""

import collections
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ...support.text import shortened
from .results import ToolResult, checksum

_ERROR = 2  # The `failureReason` of a call that failed, and so was never graded.


def is_row(row: Any) -> bool:
    has_a_test = isinstance(row, dict) and ("testIdx" in row or "vars" in row)
    return has_a_test and "success" in row and isinstance(row.get("provider"), dict)


def results_in(rows: Sequence[Mapping[str, Any]]) -> Iterator[ToolResult]:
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
                name = f"{shortened(key, 40)} #{checksum((key, seen[key]))}"
                tests[str(row.get("testIdx", name))] = row
            model = provider if len(twins) == 1 else f"{provider} #{number}", label
            failures = sum(map(_is_error, tests.values()))
            conditions = {"samples": f"{len(tests)} tests #{checksum(sorted(seen))}"}
            for metric in ("success", "score"):
                scores = {k: float(row.get(metric) or 0) for k, row in tests.items()}
                yield ToolResult(
                    model, "", metric, scores, higher=True, conditions=conditions, failures=failures
                )


def _is_error(row: Mapping[str, Any]) -> bool:
    if "failureReason" in row:
        return row["failureReason"] == _ERROR
    return bool(row.get("error")) and not row.get("gradingResult")
