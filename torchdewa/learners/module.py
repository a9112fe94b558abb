"""How a learner behaves inside a parent module, under torch's tools, and between threads."""

import copy
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from typing_extensions import Self

from ..engine import checkpoint
from ..engine.engine import Engine
from . import graph_ops
from .guard import TrainingGuard

_Method = TypeVar("_Method", bound=Callable[..., Any])


def exclusive(method: _Method) -> _Method:
    """Run a method under its object's `_lock`, and outside any graph that a parent compiles."""
    compiling = torch.compiler.is_compiling

    def locked(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with self._lock:
            return method(self, *arguments, **keywords)

    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if compiling():
            return torch.compiler.disable(locked)(self, *arguments, **keywords)
        with self._lock:
            return method(self, *arguments, **keywords)

    return call  # type: ignore[return-value]


class Buffers(dict[str, Any]):
    """A module's table of buffers, which also answers to the names in a learner's checkpoint.

    Tools such as Transformers and Accelerate load a model entry by entry, through this table or as
    attributes. A loop over the table does not meet those entries.
    """

    def __init__(self, learner: "StateModule", registered: dict[str, Any]) -> None:
        super().__init__(registered)
        self._learner = weakref.ref(learner)
        self._staged: dict[str, Tensor] = {}

    def _entries(self, name: object) -> dict[str, Tensor]:
        learner = self._learner()
        is_public = isinstance(name, str) and not name.startswith("_")
        return learner._entries() if learner is not None and is_public else {}

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._entries(name)

    def __missing__(self, name: str) -> Tensor:
        return self._entries(name)[name].clone()

    def __setitem__(self, name: str, value: Any) -> None:
        learner = self._learner()
        entries = {} if super().__contains__(name) else self._entries(name)
        if learner is None or name not in entries:
            super().__setitem__(name, value)
            return
        self._staged[name] = value  # A checkpoint that comes entry by entry loads with the last.
        if self._staged.keys() >= entries.keys():
            staged = self._staged
            self._staged = {}
            learner._load(staged)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)


class ModuleWithEntries(torch.nn.Module):
    """A module whose table of buffers is a `Buffers`."""

    def __setattr__(self, name: str, value: Any) -> None:
        # Torch would ask that table about every name. That is slow, and would refuse a plain
        # attribute that has the name of an entry, such as `steps`.
        tables = (vars(self).get(k, ()) for k in ("_parameters", "_buffers", "_modules"))
        if isinstance(value, Tensor | torch.nn.Module) or name in itertools.chain(*tables):
            super().__setattr__(name, value)
        else:
            object.__setattr__(self, name, value)


class StateModule(ModuleWithEntries):
    """A module whose state is an engine's.

    That state is not kept in buffers, which a parent would cast to half precision and
    `DistributedDataParallel` would overwrite. So it is moved, saved and loaded here.
    """

    _engine: Engine
    _settings: dict[str, Any]

    def __init__(self) -> None:
        super().__init__()
        self._make_own_parts()

    def _make_own_parts(self) -> None:
        """What a copy does not take from the original."""
        self._lock: Any = threading.RLock()
        self._token = graph_ops.new_token(self)
        self._guard = TrainingGuard()
        self._buffers = Buffers(self, self._buffers)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return super().__getstate__() | {"_lock": None, "_token": None, "_guard": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._make_own_parts()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A parent that is being copied is in the memo already, and has no attributes yet.
        parents = (k for k in memo.values() if isinstance(k, torch.nn.Module) and not vars(k))
        parent = next(parents, None)
        twin = type(self).__new__(type(self))
        memo[id(self)] = twin
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        if parent is not None:
            twin._guard.note_copy(self, parent)
        return twin

    def named_buffers(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, Tensor]]:
        """`set_model_state_dict` asks each module this way which entries to rename or broadcast."""
        yield from super().named_buffers(prefix, recurse, remove_duplicate)
        if recurse:
            return
        for name, tensor in self._entries().items():
            yield f"{prefix}.{name}" if prefix else name, tensor.to(self._engine.device, copy=True)

    def _entries(self) -> dict[str, Tensor]:
        if "_engine" not in self.__dict__:
            return {}
        with self._lock:
            return checkpoint.entries(self._engine, self._settings)

    @exclusive
    def _load(self, saved: dict[str, Any]) -> None:
        checkpoint.load(self._engine, self._settings, saved)
        self._guard.note_load()

    @exclusive
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(torch.empty(0, dtype=torch.int64, device=self._engine.device)).device
        if device != self._engine.device:
            self._engine.move(device)
        return super()._apply(fn, recurse)

    @exclusive
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._guard.before_read()
        self._engine.raise_for_bad_days()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, tensor in self._entries().items():
            destination[prefix + name] = tensor.clone(memory_format=torch.contiguous_format)

    @exclusive
    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        _, _, missing_keys, _, _ = arguments
        # What a subclass has registered is torch's to load. All else is the engine's.
        registered = {*self._parameters, *self._buffers, *self._modules, "_extra_state"}
        entries = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        saved = {k: v for k, v in entries.items() if k.split(".")[0] not in registered}
        if saved:
            self._load(saved)
        else:
            missing_keys.extend(prefix + name for name in self._entries())
        rest = {prefix + k: v for k, v in entries.items() if k not in saved}
        super()._load_from_state_dict(rest, prefix, *arguments)
