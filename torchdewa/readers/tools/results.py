"""What a tool's file says, in one form for all the tools."""

import json
import re
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

_LONGEST_LABEL = 30
# Settings that change how a run goes, and not its scores.
_HARMLESS = re.compile(r"max_(connections|retries)|.*timeout|device.*|.*batch.*|.*parallel.*")


class ToolResult(NamedTuple):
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


class ToolReport(NamedTuple):
    tool: str
    results: list[ToolResult]


def labels_of(settings: Mapping[str, Any]) -> dict[str, str]:
    """Each setting as short text. Long values may differ in the middle, so they get a checksum."""
    labels = {}
    for name, value in settings.items():
        if value not in (None, "", {}, []) and not _HARMLESS.fullmatch(name):
            text = value if isinstance(value, str) else json.dumps(value, sort_keys=True)
            if len(text) > _LONGEST_LABEL:
                text = f"#{checksum(text)}"
            labels[name] = f"{name}={text}"
    return labels


def checksum(value: Any) -> str:
    return f"{zlib.crc32(ascii(value).encode()):08x}"[:5]
