"""How a kernel finds its constants and its tensors.

Each kernel takes one constant argument, `F`, and reads sizes and options off it: `F.n`. Its tensors
lie in two blocks of memory. `state` has what the learner keeps, and `work` has what one day's
launches hand to each other. `F` has the place of each: `at(state, F.lag, run)` points at one run's
lags. So a launch takes few arguments, and a replay finds them all where they were.
"""

import hashlib
import math
import os
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

TRITON = tuple(map(int, triton.__version__.split(".")[:2]))
INTERPRETS = os.environ.get("TRITON_INTERPRET") == "1"
TYPES = {
    torch.bool: tl.int8,
    torch.int32: tl.int32,
    torch.int64: tl.int64,
    torch.float32: tl.float32,
    torch.float64: tl.float64,
}
_ALIGNMENT = 16  # Bytes. With it, a thread can load four numbers at once.


def constant(value: Any) -> Any:
    """A value for kernels to use. The compiler wants it wrapped, and the interpreter does not."""
    return value if INTERPRETS else tl.constexpr(value)


class Form:
    """Constants by name. Triton compiles a kernel anew for each form."""

    def __init__(self, **constants: Any) -> None:
        for name, value in constants.items():
            setattr(self, name, constant(value))
        self._digest = hashlib.sha256(repr(sorted(constants.items())).encode()).hexdigest()[:24]

    def __repr__(self) -> str:
        """Triton makes the keys of its caches, and the names of functions, from this."""
        return f"form{self._digest}"

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self._digest == other._digest


def _constant_of_a_form(wrapped: Any, name: str) -> Any:
    value = vars(wrapped).get("value")
    if not isinstance(value, Form):
        raise AttributeError(f"'constexpr' object has no attribute {name!r}")
    return getattr(value, name)


if TRITON < (3, 4):  # These wrap a constant argument, and then hide its attributes.
    tl.constexpr.__getattr__ = _constant_of_a_form


class Layout:
    """The places of tensors in one block of memory.

    Attributes:
        places: Each tensor's place, for `at`.
        size: The bytes that they take.
    """

    def __init__(self) -> None:
        self.places: dict[str, Form] = {}
        self.size = 0
        self._tensors: dict[str, tuple[slice, torch.dtype, tuple[int, ...]]] = {}

    def add(self, name: str, dtype: torch.dtype, shape: tuple[int, ...], rows: int = 1) -> None:
        """Add a tensor, which kernels take as this many equal rows."""
        count = math.prod(shape)
        pointer = tl.pointer_type(TYPES[dtype])
        self.places[name] = Form(start=self.size, pointer=pointer, stride=count // rows)
        self._tensors[name] = slice(self.size, self.size + count * dtype.itemsize), dtype, shape
        self.size += triton.cdiv(count * dtype.itemsize, _ALIGNMENT) * _ALIGNMENT

    def view(self, memory: Tensor, name: str) -> Tensor:
        """The tensor within `memory`, which is `[..., size]` bytes."""
        span, dtype, shape = self._tensors[name]
        return memory[..., span].view(dtype).view((*memory.shape[:-1], *shape))


@triton.jit
def at(memory, PLACE: tl.constexpr, row):  # type: ignore[no-untyped-def]
    """The pointer to a row of a tensor."""
    start = memory + tl.cast(PLACE.start, tl.int64)
    return start.to(PLACE.pointer) + tl.cast(row, tl.int64) * PLACE.stride


@triton.jit
def number(state, PLACE: tl.constexpr):  # type: ignore[no-untyped-def]
    """A setting, in float64. It lies in memory, so that a new value needs no new compile."""
    return tl.load((state + PLACE.start).to(PLACE.pointer))
