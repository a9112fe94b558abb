"""Where compiled kernels are kept on disk. This builds on Numba's private cache classes.

Nothing is written into the installed package. `pip uninstall` would leave such files behind, and
Python would then take the leftover folder for the package.
"""

import contextlib
import math
import os
import sys
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.runtime import rtsys

from ... import __version__
from .tabs import NotCompiledError, may_compile

# The files that kernels take code or constants from. Numba alone would notice a change only in the
# file of the kernel itself.
_SOURCE_PATTERNS = ["backends/cpu/*.py", "primitives/*.py"]
_SOURCE_PATTERNS += [f"estimators/{name}.py" for name in ("focus", "guess", "paced", "tracking")]
_SECONDS_BETWEEN_NOTICES = 60


def _folder() -> Path:
    """A folder for each version, so that two environments never overwrite each other's kernels."""
    package = Path(__file__).parents[2]
    sources = sorted(path for pattern in _SOURCE_PATTERNS for path in package.glob(pattern))
    checksum = zlib.crc32(b"".join(path.read_bytes() for path in sources))
    if numba.config.CACHE_DIR:
        root = Path(numba.config.CACHE_DIR, "torchdewa")
    else:
        usual = platformdirs.user_cache_dir("torchdewa", appauthor=False)
        root = Path(os.environ.get("TORCHDEWA_CACHE") or usual)
    return root.absolute() / f"kernels-{__version__}-{checksum:08x}-numba-{numba.__version__}"


_FOLDER = _folder()


class _Locator:
    """Tells Numba where a kernel's files are. The folder is made only when a kernel is saved."""

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> "_Locator":
        return cls()

    def get_cache_path(self) -> str:
        return str(_FOLDER)

    def ensure_cache_path(self) -> None:
        _FOLDER.mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return _FOLDER.name

    def get_disambiguator(self) -> str:
        return "kernel"


class _Files(CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Disk(FunctionCache):
    _impl_class = _Files


class KernelCache(NullCache):
    """One kernel's cache. Numba asks it before each compile. A fault in it costs only a compile."""

    _last_notice = -math.inf

    def __init__(self, function: Callable[..., Any]) -> None:
        self._disk: Any = None
        with contextlib.suppress(Exception):  # Such as from a Numba with other internals.
            self._disk = _Disk(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        with contextlib.suppress(Exception):  # A file that is cut short can raise anything.
            found = self._disk and self._load(signature, context)
        # Processes that save at the same moment can leave one signature's code under another's.
        if found and found.signature.args == signature:
            return found
        if not may_compile.get():
            raise NotCompiledError
        if time.monotonic() > KernelCache._last_notice + _SECONDS_BETWEEN_NOTICES:
            KernelCache._last_notice = time.monotonic()
            print(
                "torchdewa: compiling CPU kernels, once. This takes some seconds.", file=sys.stderr
            )
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            try:
                self._disk.save_overload(signature, compiled)
            except Exception:
                self._disk.flush()  # Its index may be damaged.
                self._disk.save_overload(signature, compiled)

    def _load(self, signature: Any, context: Any) -> Any:
        """Without first importing all of Numba's compiler, which takes half a second."""
        try:
            rtsys.initialize(context)
            return self._disk._load_overload(signature, context)
        except (AttributeError, TypeError):  # Such as from a Numba with other internals.
            return self._disk.load_overload(signature, context)
