"""What an object, an array or a class holds, whether it is written in Python or in C."""

import contextlib
import copyreg
import dataclasses
import hashlib
import inspect
import types
from typing import Any, NamedTuple

import numpy as np

from ....support.optional_torch import is_tensor, loaded_torch
from . import code

_IS_HEAP_TYPE = 1 << 9  # In a class's `__flags__`. Without it, the class is fixed in C.
# The code that is generated for these differs between versions of Python.
_GENERATED = "new init repr eq ne hash lt le gt ge setattr delattr getstate setstate".split()


class Buffer(NamedTuple):
    dtype: str
    digest: bytes


def data_of(array: Any) -> Any:
    """The `Buffer` of an array or a tensor, or its parts where bytes would mislead."""
    if is_tensor(array):
        torch = loaded_torch()
        dense = array.detach().dequantize() if array.is_quantized else array.detach()
        if dense.layout != torch.strided:
            dense = dense.to_sparse().coalesce()
            return ["sparse", list(dense.shape), dense.indices(), dense.values()]
        data = dense.cpu().resolve_conj().contiguous().reshape(-1).view(torch.uint8).numpy()
        return Buffer(str(dense.dtype).removeprefix("torch."), hashlib.sha256(data.data).digest())
    if array.dtype.hasobject or array.dtype.kind in "UT" or np.ma.isMaskedArray(array):
        return array.tolist()
    if array.dtype.names:  # The padding between its fields holds whatever was there.
        return {name: array[name] for name in array.dtype.names}
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return Buffer(array.dtype.name, hashlib.sha256(data.data).digest())


def attributes_of(thing: Any) -> dict[str, Any]:
    attributes = dict(getattr(thing, "__dict__", {}))
    for base in type(thing).__mro__:
        if "__slots__" in vars(base):
            for name, slot in vars(base).items():
                if isinstance(slot, types.MemberDescriptorType):
                    with contextlib.suppress(AttributeError):  # It has no value.
                        attributes[name] = slot.__get__(thing)
    return attributes


def has_native_maker(kind: type) -> bool:
    makers = (vars(base).get("__new__") for base in kind.__mro__ if base is not object)
    return any(isinstance(maker, types.BuiltinFunctionType) for maker in makers)


def has_native_state(kind: type) -> bool:
    """Whether a base class is written in C, and so may hold more than its attributes show."""
    has_attributes = kind.__dictoffset__ or hasattr(kind, "__slots__")
    return has_native_maker(kind) or not has_attributes


def reduced(thing: Any) -> Any:
    """What the object would hand to `copy`: its name, or how to make it, its state and items."""
    reduce = copyreg.dispatch_table.get(type(thing))
    return reduce(thing) if reduce else thing.__reduce_ex__(4)


def is_fixed(kind: type) -> bool:
    """Whether a class is a library's, and was not made to order as the program ran."""
    if not kind.__flags__ & _IS_HEAP_TYPE or code.goes_by_name(kind):
        return True
    # The name of a class that is written in C may lead nowhere.
    has_python = any(isinstance(member, types.FunctionType) for member in vars(kind).values())
    is_native = "__dict__" not in vars(kind) and "__slots__" not in vars(kind)
    is_native = is_native and has_native_state(kind) and not has_python
    return is_native and code.is_library_module(kind.__module__)


def members_of(kind: type) -> dict[str, Any]:
    """What a class's author wrote, without what Python or a decorator has added."""
    members = {name: member for name, member in vars(kind).items() if _is_written(kind, name)}
    # A docstring can be a prompt. That of a record without one is made from its signature.
    text = inspect.cleandoc(kind.__doc__ or "")
    members["__doc__"] = "" if text.startswith(f"{kind.__name__}(") else text
    members["(declaration)"] = [kind.__name__, type(kind), *kind.__bases__]
    if dataclasses.is_dataclass(kind):
        fields = dataclasses.fields(kind)
        members["(fields)"] = {one.name: [one.default, one.default_factory] for one in fields}
    elif hasattr(kind, "__attrs_attrs__"):
        members["(fields)"] = {one.name: one.default for one in kind.__attrs_attrs__}
    elif hasattr(kind, "model_fields"):  # Pydantic's, and so DSPy's prompts.
        members["(fields)"] = kind.model_fields
    return members


def _is_written(kind: type, name: str) -> bool:
    if not (name.startswith("__") and name.endswith("__")):
        return True
    member = vars(kind)[name]
    member = getattr(member, "__func__", member)
    if not callable(member) or name.startswith("__annotate"):
        return False
    body = getattr(inspect.unwrap(member), "__code__", None)
    if body is None:  # A decorator may have made an object of it.
        return name == "__call__"
    is_record = any(
        hasattr(kind, k) for k in ("__dataclass_fields__", "__attrs_attrs__", "_fields")
    )
    is_generated = is_record and body.co_filename.startswith("<") and name[2:-2] in _GENERATED
    is_wrapper = getattr(member, "__closure__", None) and name == "__call__"
    return bool(is_wrapper) or not (is_generated or code.is_library_file(body.co_filename))
