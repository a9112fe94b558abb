"""How the kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

Function = Callable[..., Any]

# Numba refreshes a cached kernel when its own file changes, but not when a helper's file does.
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_VERSION = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))


def helper(function: Function) -> Function:
    """Compile a function for kernels to inline. Its arithmetic keeps the order it is written in."""
    return numba.njit(function, error_model="numpy", forceinline=True, fastmath={"contract"})


def reduction(function: Function) -> Function:
    """Like `helper`, but sums may be reordered, which lets a loop over them vectorize."""
    flags = {"contract", "reassoc", "nsz"}
    return numba.njit(function, error_model="numpy", forceinline=True, fastmath=flags)


def kernel(function: Function) -> Function:
    """Compile an entry point on first use. It releases the GIL, and is cached on disk."""
    function.__qualname__ += f"_{_VERSION:08x}"
    options = {"nogil": True, "error_model": "numpy", "fastmath": False}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Neither the package nor the user's cache folder is writable.
        return numba.njit(function, **options)
