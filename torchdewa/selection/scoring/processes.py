"""What a worker of a process pool needs so that it neither hangs nor loses a call at Ctrl-C.

A terminal sends Ctrl-C to the workers too. If one of them dies of it, the pool drops all the calls
under way. So while a run lasts, a worker leaves the first Ctrl-C to the parent, which starts no
more calls and waits for the rest. A second one, or one after the run, acts as usual.
"""

import contextlib
import os
import signal
import tempfile
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

from ...support.optional_torch import loaded_torch

_submitting = threading.local()  # Its `marker` tells a worker that is forked now about the run.


@contextlib.contextmanager
def run_marker() -> Iterator[str]:
    """The path of a folder that exists for as long as the run does. The workers can see that."""
    path = tempfile.mkdtemp(prefix="torchdewa-run-")
    try:
        yield path
    finally:
        with contextlib.suppress(OSError):
            os.rmdir(path)


@contextlib.contextmanager
def submitting(marker: str) -> Iterator[None]:
    """A pool forks all its workers at the first `submit`, also those that never get a call."""
    _submitting.marker = marker
    try:
        yield
    finally:
        _submitting.marker = None


def prepare_worker(marker: str) -> None:
    """Call this in the worker, before each call."""
    import multiprocessing

    on_main_thread = threading.current_thread() is threading.main_thread()
    if multiprocessing.parent_process() is None or not on_main_thread:
        return
    _spare_first_interrupt(marker)
    torch = loaded_torch()
    if torch is not None and multiprocessing.get_start_method(allow_none=True) == "fork":
        # OpenMP's threads do not survive a fork, and a threaded op would wait for them for ever.
        torch.set_num_threads(1)


class _SpareFirstInterrupt:
    """A handler of SIGINT."""

    def __init__(self, marker: str, usual: Any) -> None:
        self.marker = marker
        self.usual = usual

    def __call__(self, number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGINT, self.usual)
        if not os.path.exists(self.marker):
            self.usual(number, frame)


def _spare_first_interrupt(marker: str) -> None:
    handler = signal.getsignal(signal.SIGINT)
    if isinstance(handler, _SpareFirstInterrupt):
        handler.marker = marker
    elif callable(handler):
        signal.signal(signal.SIGINT, _SpareFirstInterrupt(marker, handler))


def _after_fork() -> None:
    marker = getattr(_submitting, "marker", None)
    if marker is not None:
        _spare_first_interrupt(marker)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
