"""Calls the user's `score`, and hands on each result as it arrives, whatever else goes wrong."""

import contextlib
import inspect
import queue
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from ..support.arguments import integer
from ..support.interrupts import Guard
from . import workers as places
from .modes import ModeWatch

# A call of `score(model, data)` is `(name, model, data, ticket)`. The model goes by `name`, and the
# ticket is the caller's own. To build a class for it would take longer than a quick score does.
Call = tuple[Hashable, Any, Any, Any]
Next = Callable[[], Call | None]  # None if no more is wanted until another result has come.
Keep = Callable[[Call, Any], None]


class Scorer:
    """After an error or an interrupt it starts no call, keeps those under way, and then raises.

    A second interrupt gives them up.
    """

    def __init__(
        self,
        score: Callable[[Any, Any], Any] | None,
        workers: int | None,
        executor: Executor | None,
    ) -> None:
        if not (score is None or callable(score)):
            raise TypeError(f"`score` must be a function or None, but got {type(score).__name__}.")
        if not (executor is None or hasattr(executor, "submit")):
            got = type(executor).__name__
            raise TypeError(f"`executor` must be a concurrent.futures.Executor, but got {got}.")
        self._score, self._watch = score, ModeWatch(places.shares_memory(executor))
        self._remote = None if executor is None else places.Remote(executor)
        self._workers = None if workers is None else integer("workers", workers)

    @property
    def workers(self) -> int:
        return self._workers or (self._remote.size() if self._remote else 1)

    def forget(self) -> None:
        """The models may have changed, so a cluster must get them anew."""
        if self._remote:
            self._remote.forget()

    def run(self, next_call: Next, keep: Keep, guard: Guard) -> None:
        with self._session(next_call, keep) as session:
            if self._remote is None and session.workers == 1:
                while call := next_call():
                    name, model, data, _ = call
                    self._watch.observe(name, model)
                    result = guard.exposed(session.score, model, data)
                    if type(result) is not float and inspect.isawaitable(result):
                        result = guard.exposed(places.wait_for, result)
                    keep(call, result)
                return
            arrived: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
            while session.fill(places.in_background, arrived.put):
                try:
                    session.land(guard.exposed(arrived.get))
                except (KeyboardInterrupt, SystemExit) as interrupt:
                    if session.interrupted(interrupt):
                        break
                    for future in [future for future in session.running if future.done()]:
                        session.land(future)  # The interrupt may have taken one off the queue.

    async def run_async(self, next_call: Next, keep: Keep) -> None:
        import asyncio

        loop = asyncio.get_running_loop()
        arrived: asyncio.Queue[Any] = asyncio.Queue()

        def announce(future: Any) -> None:
            with contextlib.suppress(RuntimeError):  # It was given up, and the loop has closed.
                loop.call_soon_threadsafe(arrived.put_nowait, future)

        with self._session(next_call, keep) as session:
            while session.fill(asyncio.ensure_future, announce):
                try:
                    session.land(await arrived.get())
                except asyncio.CancelledError as cancellation:
                    if session.interrupted(cancellation):
                        break
                    for task in filter(asyncio.isfuture, session.running):
                        task.cancel()  # As a timeout expects. A thread cannot be stopped.

    @contextlib.contextmanager
    def _session(self, next_call: Next, keep: Keep) -> Iterator["_Session"]:
        if self._score is None:
            raise TypeError("There is no `score` function. Give one, or use `ask` and `tell`.")
        local = places.Threads(self.workers)
        place = self._remote or local
        session = _Session(self._score, place, self.workers, next_call, keep, self._watch)
        try:
            yield session
        finally:
            local.close()
            self._watch.close()
        if session.error is not None:
            raise session.error
        self._watch.report()


class _Session:
    """The calls under way, and the first error."""

    def __init__(
        self,
        score: Callable[[Any, Any], Any],
        place: "places.Threads | places.Remote",
        workers: int,
        next_call: Next,
        keep: Keep,
        watch: ModeWatch,
    ) -> None:
        self.score, self.workers = score, workers
        self._place, self._next, self._keep, self._watch = place, next_call, keep, watch
        self.running: dict[Any, Call] = {}
        self.error: BaseException | None = None
        self._coroutines: list[tuple[Any, Call]] = []
        self._interrupts = 0

    def fill(self, start: Callable[[Any], Any], announce: Callable[[Any], None]) -> bool:
        """Start calls until the workers are busy. Returns whether any is under way."""

        def track(future: Any, call: Call) -> None:
            self.running[future] = call
            future.add_done_callback(announce)

        while self._coroutines:
            coroutine, started = self._coroutines.pop()
            track(start(coroutine), started)
        try:
            while not self.error and len(self.running) < self.workers and (call := self._next()):
                name, model, data, _ = call
                self._watch.observe(name, model)
                if self._place.awaits and inspect.iscoroutinefunction(self.score):
                    track(start(self.score(model, data)), call)
                else:
                    track(self._place.submit(self.score, model, data), call)
        except Exception as error:
            self.error = error
        return bool(self.running)

    def land(self, future: Any) -> None:
        if (call := self.running.pop(future, None)) is None:
            return
        try:
            if inspect.isawaitable(result := future.result()):  # As a lambda may return.
                self._coroutines.append((result, call))
            else:
                self._keep(call, result)
        except BaseException as error:
            self.error = self.error or error

    def interrupted(self, interrupt: BaseException) -> bool:
        """Note an interrupt. Returns whether to give up the calls under way."""
        self.error, self._interrupts = interrupt, self._interrupts + 1
        return self._interrupts > 1
