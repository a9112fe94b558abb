"""What a checkpoint compares, to know whether a stored score still counts for an entry."""

from collections.abc import Mapping
from typing import Any

from inspect_ai import Task
from inspect_ai.model import ChatMessageBase, GenerateConfig, Model

# Settings of a task, of `eval` or of a model that change how a run goes, and not what it scores.
# Any setting that is not named here counts.
_HARMLESS = frozenset(
    """
    _display_name _name acp_server adaptive_connections attempt_timeout batch cache cache_prompt
    checkpoint continue_on_fail ctl_server dataset debug_errors description display extra_headers
    fail_on_error limit max_connections max_dataset_memory max_retries max_samples max_sandboxes
    max_subprocesses max_tasks model_cost_config notification retry_on_error sample_source
    sandbox_cleanup score_display stream_idle_timeout tags timeout viewer
    """.split()
)


class Entry:
    """An entry as its Race sees it: its task's settings, of which a fingerprint is taken."""

    def __init__(self, task: Task, options: Mapping[str, Any]) -> None:
        self.settings = _that_count(vars(task))
        self.options = _that_count({**options, "metadata": None})  # That of a run only labels it.
        self.model_args = task.model.model_args if task.model else {}


def identify(thing: Any) -> str | None:
    """The text for a part whose attributes would mislead. None leaves it to the Race."""
    if isinstance(thing, ChatMessageBase):  # Its id is random.
        return thing.model_dump_json(exclude={"id"}, exclude_none=True)
    if isinstance(thing, GenerateConfig):
        return thing.model_dump_json(exclude=set(_HARMLESS), exclude_none=True)
    if isinstance(thing, Model):  # It holds a client and a key, or its weights.
        return f"{thing} at {thing.api.base_url} with {identify(thing.config)}"
    return None


def _that_count(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings that are None are left out, since a new version of Inspect adds more of them."""
    return {
        name: value
        for name, value in settings.items()
        if value is not None and name not in _HARMLESS and not name.startswith(("log_", "__"))
    }
