"""The entries: copies of the user's task, each with its own model, solver or prompt."""

import copy
import itertools
import os
from collections.abc import Hashable, Mapping
from typing import Any

from dotenv import find_dotenv, load_dotenv
from inspect_ai import Task, task_with
from inspect_ai.model import Model, get_model
from inspect_ai.solver import Solver, prompt_template, system_message

from ...selection.scoring.names import by_name, has_names

# These options of `eval` would overrule an entry's own, so they go into each entry instead.
_MODEL_OPTIONS = ("model", "model_base_url", "model_args")
_TASK_OPTIONS = ("solver", "epochs", "fail_on_error")
APPLIED_OPTIONS = _MODEL_OPTIONS + _TASK_OPTIONS


def build(
    task: Task, models: Any, solvers: Any, prompts: Any, options: Mapping[str, Any]
) -> dict[Hashable, Task]:
    """An entry for each combination. Its name has the parts that differ, joined by " / "."""
    if models is None and solvers is None and prompts is None:
        raise TypeError("There is nothing to compare. Give `models`, `solvers` or `prompts`.")
    if models is not None and options.get("model") is not None:
        raise TypeError("`model` is for comparing solvers or prompts. With `models`, leave it out.")
    load_dotenv(find_dotenv(usecwd=True))  # `eval` would, but the models need their keys before.

    base = copy.copy(task)
    task_with(base, **{key: options[key] for key in _TASK_OPTIONS if options.get(key) is not None})
    choices = {}
    if models is None:
        base.model = task.model or _resolve(options.get("model") or _default_model(), options)
    else:
        choices["models"] = _models_by_name(models, options)
    if solvers is not None:
        choices["solvers"] = by_name("solvers", solvers)
    if prompts is not None:
        choices["prompts"] = by_name("prompts", prompts)
    for argument, named in choices.items():
        if not named:
            raise ValueError(f"`{argument}` is empty. Give at least one.")

    differing = [argument for argument, named in choices.items() if len(named) > 1] or list(choices)
    entries: dict[Hashable, Task] = {}
    for combination in itertools.product(*choices.values()):
        names = dict(zip(choices, combination, strict=True))
        parts = [names[argument] for argument in differing]
        name = parts[0] if len(parts) == 1 else " / ".join(map(str, parts))
        entries[name] = _variant(base, {key: choices[key][names[key]] for key in choices})
    return entries


def _variant(base: Task, chosen: Mapping[str, Any]) -> Task:
    entry = copy.copy(base)  # `task_with` changes the task that it is given.
    if "models" in chosen:
        task_with(entry, model=chosen["models"])
    if "solvers" in chosen:
        task_with(entry, solver=chosen["solvers"])
    if "prompts" in chosen:
        task_with(entry, solver=[_solver_of_prompt(chosen["prompts"]), entry.solver])
    return entry


def _solver_of_prompt(prompt: Any) -> Solver:
    if not isinstance(prompt, str):
        got = type(prompt).__name__
        raise TypeError(f"A prompt must be a string, but got {got}. Give solvers as `solvers`.")
    return prompt_template(prompt) if "{prompt}" in prompt else system_message(prompt)


def _models_by_name(models: Any, options: Mapping[str, Any]) -> dict[Any, Model]:
    given = by_name("models", models)
    resolved = {name: _resolve(model, options) for name, model in given.items()}
    if has_names(models):
        return resolved
    named = {str(model): model for model in resolved.values()}
    if len(named) < len(resolved):
        raise ValueError("Two of the `models` have the same name. Give a dict, with your names.")
    return named


def _resolve(model: Any, options: Mapping[str, Any]) -> Model:
    if not isinstance(model, str | Model):
        got = type(model).__name__
        raise TypeError(
            f"A model must be a name such as 'openai/gpt-4o' or a Model, but got {got}."
        )
    arguments = options.get("model_args") or {}
    return get_model(model, base_url=options.get("model_base_url"), **arguments)


def _default_model() -> str:
    model = os.environ.get("INSPECT_EVAL_MODEL")
    if model:
        return model.split(",")[0]
    raise TypeError("No model is given. Pass `model`, or set INSPECT_EVAL_MODEL.")
