"""Where calls are made: in threads, on an event loop, or on the user's executor."""

import contextlib
import contextvars
import functools
import inspect
import os
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent import futures
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING, Any

import numpy as np

from ...support.optional_torch import is_tensor
from .torch_modes import Modes, SharedModes, applied, current_modes

if TYPE_CHECKING:
    import asyncio  # It is slow to load, and only an `async` score needs it.

Score = Callable[[Any, Any], Any]
Submit = Callable[[Score, Any, Any], Future[Any]]  # Starts `score(model, data)`.


@functools.cache
def _loop(process: int) -> tuple["asyncio.AbstractEventLoop", SharedModes]:
    """One loop for the process, since an API's client is bound to the loop that it first ran on."""
    import asyncio

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="torchdewa", daemon=True).start()
    return loop, SharedModes()


def in_background(awaitable: Awaitable[Any]) -> Future[Any]:
    import asyncio

    loop, loop_modes = _loop(os.getpid())
    modes = current_modes()

    async def wait() -> Any:
        try:
            with loop_modes.held(modes):
                return await awaitable
        except (KeyboardInterrupt, SystemExit) as interrupt:  # Raised here, it would end the loop.
            return _Raise(interrupt)

    def relay(inner: Future[Any]) -> None:
        try:
            result = inner.result()
            if isinstance(result, _Raise):
                raise result.error
            outer.set_result(result)
        except BaseException as error:
            outer.set_exception(error)

    outer: Future[Any] = Future()
    asyncio.run_coroutine_threadsafe(wait(), loop).add_done_callback(relay)
    return outer


class _Raise:
    def __init__(self, error: BaseException) -> None:
        self.error = error


def wait_for(awaitable: Awaitable[Any]) -> Any:
    return in_background(awaitable).result()


def shares_memory(executor: Executor | None) -> bool:
    return executor is None or isinstance(executor, futures.ThreadPoolExecutor)


class Runner:
    """Starts the calls in one kind of place. This base class says what each kind must do."""

    leaves_async_to_the_loop = False

    def size(self) -> int:
        """The calls that it can make at once, unless the user says otherwise."""
        return 1

    def forget(self) -> None:
        """The models may have changed, so any copies of them are stale."""

    def opened(self, workers: int) -> contextlib.AbstractContextManager[Submit]:
        """Gives the function that starts a call, in the torch modes that hold now, for one run."""
        raise NotImplementedError


def runner_for(executor: Any) -> Runner:
    if executor is None:
        return _OwnThreads()
    if type(executor).__module__.startswith("distributed."):
        return _DaskCluster(executor)
    return _Pool(executor)


class _OwnThreads(Runner):
    leaves_async_to_the_loop = True

    @contextlib.contextmanager
    def opened(self, workers: int) -> Iterator[Submit]:
        modes = current_modes()
        # Python refuses to import this class after the main thread has ended, so it is named late.
        pool = functools.cache(lambda: futures.ThreadPoolExecutor(workers, "torchdewa"))

        def submit(score: Score, model: Any, data: Any) -> Future[Any]:
            return pool().submit(contextvars.copy_context().run, _call, modes, score, model, data)

        try:
            yield submit
        finally:
            if pool.cache_info().currsize:
                pool().shutdown(wait=False)


class _Pool(Runner):
    """The user's executor, of threads or of processes."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def size(self) -> int:
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    @contextlib.contextmanager
    def opened(self, workers: int) -> Iterator[Submit]:
        modes = current_modes()
        if shares_memory(self._executor):
            yield functools.partial(self._executor.submit, _finish, modes)
            return
        from . import processes

        def submit(score: Score, model: Any, data: Any) -> Future[Any]:
            with processes.submitting(marker):
                return self._executor.submit(
                    _finish_in_process, marker, modes.without_devices(), score, model, data
                )

        with processes.run_marker() as marker:
            yield submit


class _DaskCluster(Runner):
    """Makes the calls on Dask, which gets the function and each model only once."""

    def __init__(self, executor: Any) -> None:
        self._client = getattr(executor, "_client", executor)
        # The user may give the client itself, whose futures are of another kind.
        self._executor = executor.get_executor() if executor is self._client else executor
        self._sent: dict[int, tuple[Any, Any]] = {}  # Each thing and its copy's future, by `id`.

    def size(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def forget(self) -> None:
        self._sent.clear()

    @contextlib.contextmanager
    def opened(self, workers: int) -> Iterator[Submit]:
        modes = _Opaque(current_modes().without_devices())

        def submit(score: Score, model: Any, data: Any) -> Future[Any]:
            wrapped = self._send(score), self._send(model), _Opaque(data)
            return self._executor.submit(_finish_on_cluster, modes, *wrapped, pure=False)

        yield submit

    def _send(self, thing: Any) -> Any:
        """Send it as a task.

        With `scatter`, the scheduler could not restore what a worker loses.
        """
        _, copy = self._sent.get(id(thing), (None, None))
        if copy is None or copy.cancelled():  # A restart of the cluster cancels all futures.
            copy = self._client.submit(_Opaque(thing).copy, pure=False)
            self._sent[id(thing)] = thing, copy
        return copy


class _Opaque:
    """Keeps Dask from looking for its own keys and tasks inside users' lists, dicts and strings."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def copy(self) -> "_Opaque":
        return _Opaque(self.content)


def _call(modes: Modes, score: Score, model: Any, data: Any) -> Any:
    with applied(modes):
        return score(model, data)


def _finish(modes: Modes, score: Score, model: Any, data: Any) -> Any:
    """The score, even if the function is `async`."""
    with applied(modes):
        result = score(model, data)
        return wait_for(result) if inspect.isawaitable(result) else result


def _finish_in_process(marker: str, modes: Modes, score: Score, model: Any, data: Any) -> Any:
    from . import processes

    processes.prepare_worker(marker)
    return _without_tensors(_finish(modes, score, model, data))


def _finish_on_cluster(*wrapped: _Opaque) -> Any:
    return _without_tensors(_finish(*(part.content for part in wrapped)))


def _without_tensors(result: Any) -> Any:
    """A tensor with a graph cannot be sent to another process, and its numbers are all we need."""
    if is_tensor(result):
        return np.array(result.tolist())
    if isinstance(result, list | tuple):
        return [_without_tensors(value) for value in result]
    return result
