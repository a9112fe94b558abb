"""What the results of lm-evaluation-harness, Inspect, promptfoo and MTEB mean, by their own rules.

Each tool has a file that turns its JSON into `ToolResult`s, and `table.py` joins those in a table.
"""

from typing import Any

from . import harness, inspect_logs, mteb, promptfoo
from .results import ToolReport


def report_in(document: Any) -> ToolReport | None:
    """The results in a JSON document, or None if it is in no tool's layout."""
    rows = document
    while isinstance(rows, dict):
        rows = rows.get("results")
    keys = document.keys() if isinstance(document, dict) else set()
    try:
        if isinstance(rows, list) and rows and promptfoo.is_row(rows[0]):
            return ToolReport("promptfoo", list(promptfoo.results_in(rows)))
        if "mteb_version" in keys or "mteb_dataset_name" in keys:
            return ToolReport("MTEB", [mteb.result_in(document)])
        if "status" in keys and isinstance(document.get("eval"), dict):
            return ToolReport("Inspect", list(inspect_logs.results_in(document)))
        if "results" in keys and not harness.KEYS.isdisjoint(keys):
            return ToolReport("lm-evaluation-harness", list(harness.results_in(document)))
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        cure = "Save its scores as a table, or report the tool's version"
        raise ValueError(f"it is like a tool's results, but for {error!r}. {cure}.") from None
    return None
