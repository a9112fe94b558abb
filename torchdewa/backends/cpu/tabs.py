"""When to compile: once the torch ops have taken about as long as the compile would.

So a short job never waits, and a long one loses at most one more compile's time. The draws are the
same on both paths, so the picks do not depend on when that is.
"""

import contextlib
import contextvars
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any


class NotCompiledError(Exception):
    """A kernel was needed that is not in the cache, while `may_compile` is false."""


may_compile = contextvars.ContextVar("may_compile", default=True)


class Tab:
    """The seconds that this process has gone without some kernels, and their `price`."""

    def __init__(self, price: float) -> None:
        self.price = price
        self.spent = 0.0
        self._foreseen = 0.0
        self._last = 0.0
        self._missing: set[Hashable] = set()

    def attempt(self, need: Hashable, job: Callable[[], Any], eager: bool = False) -> Any:
        """What `job` returns; or None, if it needs kernels that are not worth compiling yet.

        A job must have met all its kernels before it changes anything.
        """
        due = eager or self.spent + self._foreseen >= self.price
        if need in self._missing and not due:
            return None
        token = may_compile.set(due)
        try:
            return job()
        except NotCompiledError:
            self._missing.add(need)
            return None
        finally:
            may_compile.reset(token)

    @contextlib.contextmanager
    def running(self, more: float = 0) -> Iterator[None]:
        """Count work on the torch ops, of which `more` times as much has been asked for."""
        start = time.perf_counter()
        yield
        taken = time.perf_counter() - start
        # Two timings have to agree, as a first call or a hiccup takes many times too long.
        if self._missing:
            self.spent += taken
            self._foreseen = max(self._foreseen, min(taken * more, self._last))
            self._last = taken * more


_tabs: dict[Hashable, Tab] = {}


def tab_for(kernels: Hashable, price: float) -> Tab:
    return _tabs.setdefault(kernels, Tab(price))
