"""A named tuple's `_replace`, in a form that `torch.compile` can trace on torch 2.6."""

from typing import Any, TypeVar

_Tuple = TypeVar("_Tuple", bound=tuple[Any, ...])


def replace(old: _Tuple, **changes: Any) -> _Tuple:
    """A copy of a named tuple, with new values in some of its fields."""
    kind: Any = type(old)
    values = {name: old[place] for place, name in enumerate(kind._fields)}
    return kind(**{**values, **changes})
