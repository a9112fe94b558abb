"""Races and Gates that name one file take turns.

SQLite's own lock would not do. The system drops it as soon as the process closes that file
anywhere, as a copy does.
"""

import contextlib
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ....support.progress import say
from ....support.stored import refusal

_PAUSE = 0.05  # seconds between two tries
_PATIENCE = 40  # tries, before it says that it waits

# By the lock's path: who holds it in this process, in which thread, and filelock's object.
_held: dict[Path, tuple["Lock", int, Any]] = {}


class Lock:
    """A lock on a small file beside the checkpoint, which is there only while it is held."""

    def __init__(self, path: Path) -> None:
        self._checkpoint = path
        self._path = Path(f"{path.resolve()}-lock")
        self._depth = 0

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Wait for the turn. Its holder may ask for it again."""
        tries = 0
        while not self.try_to_take():
            if self._path in _held and _held[self._path][1] == threading.get_ident():
                raise refusal(
                    f"another Race is using {self._checkpoint} in this thread, and cannot end "
                    "while this one waits. Let it end first, or give each its own file"
                )
            tries += 1
            if tries == _PATIENCE:
                say(f"Waiting for another Race or Gate to finish with {self._checkpoint}.")
            time.sleep(_PAUSE)
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if not self._depth:
                self._release()

    async def await_turn(self) -> None:
        """Let the event loop go on until it is taken. Enter `held` next."""
        import asyncio

        while not self.try_to_take():
            await asyncio.sleep(_PAUSE)

    def try_to_take(self) -> bool:
        import filelock

        holder, thread, _ = _held.get(self._path, (None, 0, None))
        if holder is not None:
            return holder is self and thread == threading.get_ident()
        lock = filelock.FileLock(self._path)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            return False
        except OSError:  # The folder is read-only, so no one writes there.
            return True
        _held[self._path] = self, threading.get_ident(), lock
        return True

    def _release(self) -> None:
        *_, lock = _held.pop(self._path, (None,))
        if lock is not None:
            # filelock tries again if the file that it has locked turns out to be deleted.
            with contextlib.suppress(OSError):
                self._path.unlink()
            lock.release()
