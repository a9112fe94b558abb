"""What an object holds, whether it is written in Python or in C."""

import copyreg
import functools
import types
from typing import Any

from ....support.optional_torch import loaded_torch


def attributes_of(thing: Any) -> dict[str, Any]:
    attributes = dict(getattr(thing, "__dict__", {}))
    for base in type(thing).__mro__:
        if "__slots__" in vars(base):
            for name, slot in vars(base).items():
                if isinstance(slot, types.MemberDescriptorType) and hasattr(thing, name):
                    attributes[name] = slot.__get__(thing)
    torch = loaded_torch()
    if torch is not None and isinstance(thing, torch.nn.Module):
        # What every module has, such as `training`, is torch's own, but for the following.
        own = {k: v for k, v in attributes.items() if k not in _attributes_of_any_module()}
        own["parameters"] = dict(thing.named_parameters(recurse=False, remove_duplicate=False))
        own["buffers"] = dict(thing.named_buffers(recurse=False, remove_duplicate=False))
        own["children"] = list(attributes["_modules"].items())
        for hooks in ("_forward_pre_hooks", "_forward_hooks"):
            own[hooks] = list(attributes[hooks].values())
        return own
    return attributes


@functools.cache
def _attributes_of_any_module() -> frozenset[str]:
    return frozenset(vars(loaded_torch().nn.Module()))


def has_native_state(kind: type) -> bool:
    """Whether a base class is written in C, and so may hold more than its attributes show."""
    makers = (vars(base).get("__new__") for base in kind.__mro__ if base is not object)
    return any(isinstance(maker, types.BuiltinFunctionType) for maker in makers)


def reduced_state(thing: Any) -> Any:
    """What the object would hand to `copy`: the arguments and the state that make it up."""
    reduce = copyreg.dispatch_table.get(type(thing))
    reduced = reduce(thing) if reduce else thing.__reduce_ex__(4)
    return reduced if isinstance(reduced, str) else reduced[1:3]
