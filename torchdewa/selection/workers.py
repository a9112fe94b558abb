"""Where calls are made: in threads, on an event loop, or on the user's executor."""

import contextvars
import functools
import inspect
import os
import threading
from collections.abc import Awaitable, Callable
from concurrent import futures
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple

from ..support.optional_torch import loaded_torch

if TYPE_CHECKING:
    import asyncio  # It is slow to load, and only an `async` score needs it.

Score = Callable[[Any, Any], Any]


@functools.cache
def _loop(process: int) -> "asyncio.AbstractEventLoop":
    """One loop for good, since an API's client is bound to the loop on which it first ran."""
    import asyncio

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="torchdewa", daemon=True).start()
    return loop


def in_background(awaitable: Awaitable[Any]) -> Future[Any]:
    import asyncio

    async def wait() -> Any:
        try:
            return await awaitable
        except (KeyboardInterrupt, SystemExit) as interrupt:  # Raised here, it would end the loop.
            return _Raise(interrupt)

    def relay(inner: Future[Any]) -> None:
        try:
            if isinstance(result := inner.result(), _Raise):
                raise result.error
            outer.set_result(result)
        except BaseException as error:
            outer.set_exception(error)

    outer: Future[Any] = Future()
    asyncio.run_coroutine_threadsafe(wait(), _loop(os.getpid())).add_done_callback(relay)
    return outer


class _Raise:
    def __init__(self, error: BaseException) -> None:
        self.error = error


def wait_for(awaitable: Awaitable[Any]) -> Any:
    return in_background(awaitable).result()


def finish(score: Score, model: Any, data: Any) -> Any:
    """The score, even if the function is `async`."""
    result = score(model, data)
    return wait_for(result) if inspect.isawaitable(result) else result


def shares_memory(executor: Executor | None) -> bool:
    return executor is None or isinstance(executor, futures.ThreadPoolExecutor)


class Threads:
    """Threads of our own, which start with the first call."""

    awaits = True  # An `async` score runs on an event loop instead.

    def __init__(self, size: int) -> None:
        self._size = size
        self._pool: Executor | None = None

    def submit(self, score: Score, model: Any, data: Any) -> Future[Any]:
        # Python refuses to import this class after the main thread has ended, so it is named late.
        self._pool = self._pool or futures.ThreadPoolExecutor(self._size, "torchdewa")
        call = contextvars.copy_context().run
        return self._pool.submit(call, _in_modes, _modes(), score, model, data)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False)


class Remote:
    """The user's executor. A Dask cluster gets the function and each model only once."""

    awaits = False

    def __init__(self, executor: Any) -> None:
        self._executor = executor
        is_dask = type(executor).__module__.startswith("distributed.")
        self._client = getattr(executor, "_client", executor) if is_dask else None
        if self._client is executor:  # The client itself, whose futures are of another kind.
            self._executor = self._executor.get_executor()
        self._sent: dict[int, tuple[Any, Any]] = {}

    def size(self) -> int:
        if self._client:
            return max(1, sum(self._client.nthreads().values()))
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def forget(self) -> None:
        self._sent.clear()

    def submit(self, score: Score, model: Any, data: Any) -> Future[Any]:
        if self._client is None:
            return self._executor.submit(_in_modes, _modes(), finish, score, model, data)
        parcels = self._send(score), self._send(model), _Parcel(data)
        return self._executor.submit(_unpack, _Parcel(_modes()), *parcels, pure=False)

    def _send(self, thing: Any) -> Any:
        """As a task, not by `scatter`, so that the scheduler can restore what a worker loses."""
        assert self._client is not None
        if id(thing) not in self._sent:
            self._sent[id(thing)] = thing, self._client.submit(_Parcel(thing).copy, pure=False)
        return self._sent[id(thing)][1]


class _Parcel:
    """Keeps Dask from looking for its own keys and tasks inside users' lists, dicts and strings."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def copy(self) -> "_Parcel":
        return _Parcel(self.content)


def _unpack(modes: _Parcel, *parcels: _Parcel) -> Any:
    return _in_modes(modes.content, finish, *(parcel.content for parcel in parcels))


class _Modes(NamedTuple):
    """Torch keeps these for each thread, so a worker would not have the caller's."""

    inference: bool = False
    grad: bool = True
    autocast: tuple[tuple[str, Any], ...] = ()  # Each type of device that has it, with its dtype.


def _modes() -> _Modes:
    if not (torch := loaded_torch()):
        return _Modes()
    casting = filter(torch.is_autocast_enabled, ("cpu", "cuda"))
    autocast = tuple((device, torch.get_autocast_dtype(device)) for device in casting)
    return _Modes(torch.is_inference_mode_enabled(), torch.is_grad_enabled(), autocast)


def _in_modes(modes: _Modes, function: Callable[..., Any], *arguments: Any) -> Any:
    if modes == _modes():  # So a worker process does not load torch just to set its defaults.
        return function(*arguments)
    import torch

    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(modes.inference))
        stack.enter_context(torch.set_grad_enabled(modes.grad))
        for device, dtype in modes.autocast:
            stack.enter_context(torch.autocast(device, dtype))
        return function(*arguments)
