"""How the kernels are compiled and cached."""

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = Callable[..., Any]

# Numba refreshes a cached kernel when its own file changes, but not when a helper's file does.
_PATTERNS = ["backends/cpu/*.py", "accountant.py", "random.py", "weights.py"]
_PATTERNS += [f"estimators/{name}.py" for name in ("focus", "guess", "tracking")]
_SOURCES = sorted(path for pattern in _PATTERNS for path in Path(__file__).parents[2].glob(pattern))
_VERSION = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))


class _QuickCache(FunctionCache):
    """Loads a kernel without first importing all of Numba's compiler, which takes half a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            found = self._load_overload(signature, context)
        except (AttributeError, OSError, TypeError):  # Such as from a Numba with other internals.
            found = super().load_overload(signature, context)
        # Processes that save at the same moment can leave one signature's code under another's.
        return found if found and found.signature.args == signature else None


def helper(function: Function) -> Function:
    """Compile a function for kernels to inline. Its arithmetic keeps the order it is written in."""
    return numba.njit(function, error_model="numpy", forceinline=True, fastmath={"contract"})


def exact(function: Function) -> Function:
    """Like `helper`, but each product is rounded before it is added, as in torch's ops."""
    return numba.njit(function, error_model="numpy", forceinline=True, fastmath=False)


def reduction(function: Function) -> Function:
    """Like `helper`, but sums may be reordered, which lets a loop over them vectorize."""
    flags = {"contract", "reassoc", "nsz"}
    return numba.njit(function, error_model="numpy", forceinline=True, fastmath=flags)


def kernel(function: Function) -> Function:
    """Compile an entry point on first use. It releases the GIL, and is cached on disk."""
    function.__qualname__ += f"_{_VERSION:08x}"
    compiled = numba.njit(function, nogil=True, error_model="numpy", fastmath=False)
    # Raised if neither the package nor the user's cache folder is writable.
    with contextlib.suppress(RuntimeError):
        compiled._cache = _QuickCache(function)
    return compiled
