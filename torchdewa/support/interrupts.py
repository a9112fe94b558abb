"""Hold Ctrl-C back while state is half written."""

import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from typing_extensions import Self

try:
    # This is CPython's private module behind `signal`, whose wrappers are ten times as slow.
    import _signal as signal  # type: ignore[import-not-found]
except ImportError:
    import signal

_Result = TypeVar("_Result")


class Guard:
    """Within it, an interrupt waits for the next `exposed` call, or for the end."""

    def __enter__(self) -> Self:
        self._open = False
        self._waiting = False
        on_main = threading.current_thread() is threading.main_thread()
        self._handler: Any = signal.getsignal(signal.SIGINT) if on_main else None
        if callable(self._handler):
            signal.signal(signal.SIGINT, self._hear)
        return self

    def __exit__(self, *_: object) -> None:
        if callable(self._handler):
            signal.signal(signal.SIGINT, self._handler)
        self._pass_on()

    def exposed(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """Make a call that may be interrupted."""
        self._open = True
        try:
            if self._waiting:
                self._pass_on()
            return function(*arguments)
        finally:
            self._open = False

    def _hear(self, *_: object) -> None:
        self._waiting = True
        if self._open:
            self._pass_on()

    def _pass_on(self) -> None:
        if self._waiting:
            self._waiting = False
            self._handler(signal.SIGINT, None)


def _unguard_child() -> None:
    """A forked process never leaves its parent's Guard, and so would never hear Ctrl-C."""
    while True:
        guard = getattr(signal.getsignal(signal.SIGINT), "__self__", None)
        if not isinstance(guard, Guard):
            return
        signal.signal(signal.SIGINT, guard._handler)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unguard_child)
