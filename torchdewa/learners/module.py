"""How a learner behaves inside a parent module, under torch's tools, and between threads."""

import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from typing_extensions import Self

from ..core import checkpoint
from ..core.engine import Engine
from . import graph_ops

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


class StateModule(torch.nn.Module):
    """A module whose state is an engine's.

    That state is not kept in buffers, which a parent would cast to half precision and
    `DistributedDataParallel` would overwrite. So it is moved, saved and loaded here. Some tools
    reach the entries of a `state_dict` as attributes, and that works too.
    """

    _engine: Engine
    _settings: dict[str, Any]

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.RLock()
        self._token = graph_ops.new_token(self)
        self._staged: dict[str, Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_lock": None, "_token": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = {"_lock": threading.RLock(), "_token": graph_ops.new_token(self)}
        super().__setstate__(state | own)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            entries = {} if name.startswith("_") else self._entries()
            if name not in entries:
                raise
        return entries[name].clone()

    def __setattr__(self, name: str, value: Any) -> None:
        if not (isinstance(value, Tensor) and self._is_entry(name)):
            super().__setattr__(name, value)
            return
        self._staged[name] = value  # A checkpoint that comes entry by entry loads with the last.
        if len(self._staged) == len(self._entries()):
            staged = self._staged
            self._staged = {}
            checkpoint.load(self._engine, self._settings, staged)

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
        built = "_engine" in self.__dict__
        return checkpoint.entries(self._engine, self._settings) if built else {}

    def _is_entry(self, name: str) -> bool:
        return name in self._entries() and name not in self._parameters.keys() | self._buffers

    @exclusive
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(torch.empty(0, dtype=torch.int64, device=self._engine.device)).device
        if device != self._engine.device:
            self._engine.move(device)
        return super()._apply(fn, recurse)

    @exclusive
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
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
            checkpoint.load(self._engine, self._settings, saved)
        else:
            missing_keys.extend(prefix + name for name in self._entries())
        rest = {prefix + k: v for k, v in entries.items() if k not in saved}
        super()._load_from_state_dict(rest, prefix, *arguments)
