"""`step` and `expert` as custom operators, so that they fit in a graph of `torch.compile`.

The compiler does not look inside an operator. When the graph runs, the operator plays the day just
as an eager call would. So the picks are the same, and the day's number is never part of the graph.

An operator takes only tensors and numbers, so it finds its learner by a *token*: a CPU tensor that
holds the learner's number. Both operators declare that they write to the token. The compiler
therefore keeps one learner's calls in order, and drops none whose result is unused.
"""

import itertools
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine.engine import Engine
from ..primitives import devices

_learners: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()
_numbers = itertools.count()

# The tag keeps Inductor from recording an operator in a CUDA graph, whose replay would skip our
# Python. A torch that lacks the tag records no graph that has a CPU input, such as the token.
_TAGS = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []


def new_token(learner: Any) -> Tensor:
    """A token for a `StateModule`. It does not keep the module alive."""
    number = next(_numbers)
    _learners[number] = learner
    with torch.inference_mode(False):
        return torch.tensor(number, device="cpu")


def can_take(costs: Any, present: Any) -> bool:
    """Whether these arguments of `step` can be inputs of a graph. A function cannot."""
    is_mask = present is None or isinstance(present, (Tensor, np.ndarray, list, tuple))
    return is_mask and isinstance(costs, (Tensor, np.ndarray))


def step(token: Tensor, engine: Engine, costs: Any, present: Any) -> Tensor:
    """Put a day into the graph that is being traced."""
    costs = _as_input(costs)
    present = None if present is None else _as_input(present)
    return torch.ops.torchdewa.step(token, engine.pick_shape, engine.device, costs, present)


def expert(token: Tensor, engine: Engine) -> Tensor:
    """Put a look at the coming day's pick into the graph that is being traced."""
    return torch.ops.torchdewa.expert(token, engine.pick_shape, engine.device)


def _as_input(value: Any) -> Tensor:
    return value.detach() if isinstance(value, Tensor) else torch.as_tensor(value)


def _learner_of(token: Tensor) -> Any:
    learner = _learners.get(int(token))
    if learner is None:
        raise RuntimeError(
            "This graph was traced with a learner that no longer exists. A graph cannot hold a "
            "learner: keep the learner, or build a new one and compile again."
        )
    # The user can still capture the whole compiled function. A replay would skip the CPU's work.
    if devices.is_capturing_anywhere() and learner.device.type != "cuda":
        raise RuntimeError(
            "This learner is not on the GPU, so a CUDA graph would replay a stale day. Move it "
            "there, call it outside the capture, or use `torch.compile(mode='reduce-overhead')`."
        )
    return learner


def _run_step(
    token: Tensor, shape: list[int], device: torch.device, costs: Tensor, present: Tensor | None
) -> Tensor:
    learner = _learner_of(token)
    with learner._lock:
        learner._guard.before_change()
        return learner._engine.step(costs, present)


def _run_expert(token: Tensor, shape: list[int], device: torch.device) -> Tensor:
    learner = _learner_of(token)
    with learner._lock:
        learner._guard.before_read()
        return learner._engine.backend.expert()


def _blank_picks(token: Tensor, shape: list[int], device: torch.device, *_: Any) -> Tensor:
    """What the compiler sees in place of either operator's result."""
    return torch.empty(shape, dtype=torch.int64, device=device)


def _register(name: str, schema: str, run: Any) -> None:
    torch.library.define(name, schema, tags=_TAGS)
    torch.library.impl(name, "default", run)
    torch.library.register_fake(name, _blank_picks)


_register(
    "torchdewa::step",
    "(Tensor(a!) token, int[] shape, Device device, Tensor costs, Tensor? present) -> Tensor",
    _run_step,
)
_register(
    "torchdewa::expert", "(Tensor(a!) token, int[] shape, Device device) -> Tensor", _run_expert
)
