"""The Hugging Face Trainer's trainer_state.json. Each checkpoint has the whole history so far."""

import re
from collections.abc import Iterable
from typing import Any

_STATE = re.compile(r"(.*?)(?:(?:^|/)checkpoint-(\d+))?/?trainer_state\.json")


def history_in(document: Any) -> list[Any] | None:
    """The logged records, or None if it is no Trainer's state."""
    is_state = isinstance(document, dict) and {"log_history", "global_step"} <= document.keys()
    return document["log_history"] if is_state else None


def run_of(path: str) -> str:
    """The path of the run's own state, if this is the path of a state."""
    found = _STATE.fullmatch(path)
    return f"{found[1]}/trainer_state.json".lstrip("/") if found else path


def superseded(paths: Iterable[str]) -> set[str]:
    """All states but the last of each run. One outside the checkpoints is saved at the end."""
    states = filter(None, map(_STATE.fullmatch, paths))
    in_order = [k[0] for k in sorted(states, key=lambda found: float(found[2] or "inf"))]
    return set(in_order) - set({run_of(path): path for path in in_order}.values())
