"""Fingerprints of what is run: models, and the `score` function."""

import os
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from . import bookkeeping, code, files, objects
from .content import ExampleReader

_METHODS_THAT_COUNT = ("__call__", "__getitem__", "__getattr__", "__str__", "__format__")


class ModelReader(ExampleReader):
    """Fingerprints models. The user's classes count with their code, and bookkeeping is skipped.

    Models often share large parts. One reader hashes those once, so use it only while they hold
    still.
    """

    def _value(self, thing: Any) -> bytes | None:
        # A path within a model may be for its logs, so only a model that is a path is opened.
        if isinstance(thing, os.PathLike) and self._depth == 1:
            self._arrays += 1
            return self._all("path", [os.fspath(thing), files.contents_of(Path(thing))])
        return super()._value(thing)

    def _after_each(self) -> None:
        pass

    def _kept(self, variables: Mapping[str, Any], owner: type | None = None) -> dict[str, Any]:
        kept = super()._kept(variables, owner)
        return {k: v for k, v in kept.items() if not bookkeeping.is_bookkeeping(k, v, owner)}

    def _class(self, kind: type) -> bytes:
        parts: list[Any] = [kind.__name__]
        fields = getattr(kind, "model_fields", None)
        if isinstance(fields, dict):
            # A pydantic class can itself be a prompt, as DSPy's signatures are.
            parts.append(kind.__doc__)
            for name, field in fields.items():
                parts.append([name, field.annotation, field.description, field.json_schema_extra])
        for base in kind.__mro__:
            if not code.is_library_class(base):
                members = {k: v for k, v in vars(base).items() if _member_counts(k, v)}
                parts.append(self._kept(members))
        return self._all("class", parts)


class CodeReader(ModelReader):
    """Fingerprints a `score` function: its code and settings, and not the data that it looks up."""

    def _kept(self, variables: Mapping[str, Any], owner: type | None = None) -> dict[str, Any]:
        kept = super()._kept(variables, owner)
        return {k: v for k, v in kept.items() if callable(v) or isinstance(v, str | bool)}

    def _arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {
            k: v for k, v in arguments.items() if callable(v) or isinstance(v, str | int | float)
        }

    def _array(self, thing: Any) -> bytes | None:
        return None

    def _object(self, thing: Any) -> bytes:
        kind: type = type(thing)
        settings = (
            {} if code.is_library_class(kind) else self._kept(objects.attributes_of(thing), kind)
        )
        return self._all("object", [kind, settings])


def _member_counts(name: str, member: Any) -> bool:
    if name == "__init__":  # A dataclass's is generated, and differs between versions of Python.
        return hasattr(member, "__code__") and code.syntax_of(member.__code__) is not None
    if name.startswith("__"):
        return name in _METHODS_THAT_COUNT
    if isinstance(member, types.FunctionType | staticmethod | classmethod | property):
        function = getattr(member, "__func__", member)
        body = getattr(function, "__code__", None)
        return not code.is_installed(getattr(body, "co_filename", None))
    is_generated = name.startswith(("_abc", "_is_", "_field", "model_"))
    return isinstance(member, str) or not (is_generated or hasattr(type(member), "__get__"))
