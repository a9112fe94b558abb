"""Calls the user's `score`, and hands on each result as it arrives, whatever else goes wrong."""

import contextlib
import inspect
import queue
import sys
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from ...support.arguments import integer, warn
from ...support.interrupts import Guard
from . import runners
from .modes import ModeWatch

# A call of `score(model, data)` is `(name, model, data, ticket)`. The model goes by `name`, and the
# ticket is the caller's own. To build a class for it would take longer than a quick score does.
Call = tuple[Hashable, Any, Any, Any]
Next = Callable[[], Call | None]  # None if no more is wanted until another result has come.
Keep = Callable[[Call, Any], None]
Fail = Callable[[Call, Exception], None]  # Hears what a call raised. It may raise that again.


def add_note(error: Exception, note: str) -> None:
    """Add a line to the error's traceback. Its type and message stay, since programs test them."""
    notes = getattr(error, "__notes__", [])
    if note in notes:
        return
    with contextlib.suppress(AttributeError):  # A frozen dataclass takes no attribute.
        error.__notes__ = [*notes, note]
    if sys.version_info < (3, 11):  # Its tracebacks show no notes.
        warn(note)


class Scorer:
    """Makes the calls, one at a time or on workers.

    After an error or an interrupt it starts no new call. It waits for those under way, keeps their
    results, and then raises. A second interrupt gives them up.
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
        self._score = score
        self._watch = ModeWatch(runners.shares_memory(executor))
        self._has_executor = executor is not None
        self._runner = runners.runner_for(executor)
        self._workers = None if workers is None else integer("workers", workers)

    @property
    def workers(self) -> int:
        return self._workers or self._runner.size()

    def forget(self) -> None:
        """The models may have changed, so a cluster must get them anew."""
        self._runner.forget()

    def run(self, next_call: Next, keep: Keep, fail: Fail, guard: Guard) -> None:
        if not self._has_executor and self.workers == 1:
            self._run_here(next_call, keep, fail, guard)
            return
        with self._session(next_call, keep, fail) as session:
            arrived: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
            while session.fill(runners.in_background, arrived.put):
                try:
                    session.receive(guard.exposed(arrived.get))
                except (KeyboardInterrupt, SystemExit) as interrupt:
                    if session.interrupted(interrupt):
                        break
                    for future in [future for future in session.running if future.done()]:
                        session.receive(future)  # The interrupt may have taken one off the queue.

    async def run_async(self, next_call: Next, keep: Keep, fail: Fail) -> None:
        import asyncio

        loop = asyncio.get_running_loop()
        arrived: asyncio.Queue[Any] = asyncio.Queue()

        def announce(future: Any) -> None:
            with contextlib.suppress(RuntimeError):  # It was given up, and the loop has closed.
                loop.call_soon_threadsafe(arrived.put_nowait, future)

        with self._session(next_call, keep, fail) as session:
            while session.fill(asyncio.ensure_future, announce):
                try:
                    session.receive(await arrived.get())
                except asyncio.CancelledError as cancellation:
                    if session.interrupted(cancellation):
                        break
                    for task in filter(asyncio.isfuture, session.running):
                        task.cancel()  # As a timeout expects. A thread cannot be stopped.

    def _run_here(self, next_call: Next, keep: Keep, fail: Fail, guard: Guard) -> None:
        """Make one call at a time, in this thread."""
        with self._watched() as score:
            while call := next_call():
                name, model, data, _ = call
                self._watch.observe(name, model)
                try:
                    result = guard.exposed(score, model, data)
                    if type(result) is not float and inspect.isawaitable(result):
                        result = guard.exposed(runners.wait_for, result)
                except Exception as error:
                    fail(call, error)
                else:
                    keep(call, result)

    @contextlib.contextmanager
    def _watched(self) -> Iterator[runners.Score]:
        if self._score is None:
            raise TypeError("There is no `score` function. Give one, or use `ask` and `tell`.")
        try:
            yield self._score
        finally:
            self._watch.close()
        self._watch.report()

    @contextlib.contextmanager
    def _session(self, next_call: Next, keep: Keep, fail: Fail) -> Iterator["_Session"]:
        workers = self.workers
        with self._watched() as score, self._runner.opened(workers) as submit:
            is_async = inspect.iscoroutinefunction(score)
            on_loop = is_async and self._runner.leaves_async_to_the_loop

            def start(call: Call) -> Any:
                name, model, data, _ = call
                self._watch.observe(name, model)
                return score(model, data) if on_loop else submit(score, model, data)

            session = _Session(start, workers, next_call, keep, fail)
            yield session
            if session.error is not None:
                raise session.error


class _Session:
    """The calls under way, and the first error. `start` gives a future or a coroutine."""

    def __init__(
        self, start: Callable[[Call], Any], workers: int, next_call: Next, keep: Keep, fail: Fail
    ) -> None:
        self._start = start
        self._workers = workers
        self._next = next_call
        self._keep = keep
        self._fail = fail
        self.running: dict[Any, Call] = {}
        self.error: BaseException | None = None
        self._coroutines: list[tuple[Any, Call]] = []
        self._interrupts = 0

    def fill(self, schedule: Callable[[Any], Any], announce: Callable[[Any], None]) -> bool:
        """Start calls until the workers are busy. Returns whether any is under way."""

        def track(started: Any, call: Call) -> None:
            future = schedule(started) if inspect.isawaitable(started) else started
            self.running[future] = call
            future.add_done_callback(announce)

        while self._coroutines:
            track(*self._coroutines.pop())
        try:
            while not self.error and len(self.running) < self._workers:
                call = self._next()
                if call is None:
                    break
                track(self._start(call), call)
        except Exception as error:
            self.error = error
        return bool(self.running)

    def receive(self, future: Any) -> None:
        call = self.running.pop(future, None)
        if call is None:
            return
        try:
            self._hand_on(future, call)
        except BaseException as error:
            self.error = self.error or error

    def _hand_on(self, future: Any, call: Call) -> None:
        try:
            result = future.result()
        except (BrokenExecutor, CancelledError):
            raise  # The executor has failed, which says nothing about the model.
        except Exception as error:
            self._fail(call, error)
            return
        if inspect.isawaitable(result):  # As a lambda may return.
            self._coroutines.append((result, call))
        else:
            self._keep(call, result)

    def interrupted(self, interrupt: BaseException) -> bool:
        """Note an interrupt. Returns whether to give up the calls under way."""
        self.error = interrupt
        self._interrupts += 1
        return self._interrupts > 1
