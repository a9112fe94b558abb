"""Checks of scalar arguments. An error names the argument, what was expected and what came."""

import inspect
import math
import numbers
import os
import random
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .optional_torch import is_tensor, loaded_torch

FilePath = str | os.PathLike[str]
_ROUNDING = 1e-9


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """A warning that points at the user's line."""
    package = str(Path(__file__).parents[1])
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def plain(value: Any) -> Any:
    """The Python number in a 0-d tensor or a NumPy scalar."""
    is_array = isinstance(value, np.ndarray | np.generic) or is_tensor(value)
    return value.item() if is_array and value.ndim == 0 else value


def _wrong_type(name: str, expected: str, value: Any) -> TypeError:
    return TypeError(f"`{name}` must be {expected}, but got {value!r} ({type(value).__name__}).")


def integer(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """An integer from `low` to `high`."""
    expected = f"an integer >= {low}" if high is None else f"an integer from {low} to {high}"
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise _wrong_type(name, expected, value)
    value = int(value)
    if value < low or (high is not None and value > high):
        raise ValueError(f"`{name}` must be {expected}, but got {value}.")
    return value


def seed_from(seed: Any) -> int:
    """A seed as 64 bits. None takes one from torch's global generator, if torch is loaded."""
    torch = loaded_torch() if seed is None else None
    if torch is not None:
        seed = int(torch.randint(2**63 - 1, (), device="cpu"))
    elif seed is None:
        seed = random.SystemRandom().getrandbits(63)
    return integer("seed", seed, -(2**63), 2**64 - 1) % 2**64


def real(name: str, value: Any, expected: str = "a number") -> float:
    """Any real number."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise _wrong_type(name, expected, value)
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite number above 0."""
    expected = "a finite number > 0"
    number = real(name, value, expected)
    if not 0 < number < math.inf:
        raise ValueError(f"`{name}` must be {expected}, but got {number}.")
    return number


def not_negative(name: str, value: Any) -> float:
    """A finite number that is at least 0."""
    expected = "a finite number >= 0"
    number = real(name, value, expected)
    if not 0 <= number < math.inf:
        raise ValueError(f"`{name}` must be {expected}, but got {number}.")
    return number


def share(name: str, value: Any) -> float:
    """A number above 0 and at most 1."""
    number = positive(name, value)
    if number > 1:
        raise ValueError(f"`{name}` is a share, so at most 1, but got {number:g}.")
    return number


def allowed_by(budget: float, total: int) -> int:
    """How many of `total` a budget allows. 0.29 allows 29 of 100, though the product is less."""
    return math.floor(budget * total + _ROUNDING)


def optional_positive(name: str, value: Any) -> float | None:
    """A finite number above 0, or None."""
    return None if value is None else positive(name, value)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    value = plain(value)
    if not isinstance(value, bool):
        raise _wrong_type(name, "True or False", value)
    return value


def choice(name: str, value: Any, *options: str) -> str:
    """One of a few words."""
    expected = " or ".join(map(repr, options))
    if not isinstance(value, str):
        raise _wrong_type(name, expected, value)
    if value not in options:
        raise ValueError(f"`{name}` must be {expected}, but got {value!r}.")
    return value
