"""The dataset of one entry's task: it holds the samples that the race has asked for so far."""

import asyncio
import contextvars
from collections.abc import Callable

from inspect_ai import SampleSource, enqueue_sample
from inspect_ai.dataset import Sample
from inspect_ai.log import EvalSample


class TaskEnded(Exception):
    """The entry's task has failed or was cancelled, so the sample will not be run."""


class SampleFeed(SampleSource):
    """Inspect calls the methods of `SampleSource`, and the race calls `run` and `close`.

    Args:
        epochs: How often the task runs each sample.
        on_start: Called on Inspect's event loop, once the task is ready for samples.
    """

    def __init__(self, epochs: int, on_start: Callable[[], None]) -> None:
        self._epochs = epochs
        self._on_start = on_start
        self._task_context: contextvars.Context | None = None
        self._changed = asyncio.Event()
        self._is_closed = False
        self._early: list[Sample] = []  # Asked for before the task was ready.
        self._results: dict[str, dict[int, EvalSample | None]] = {}  # By id, and then by epoch.
        self._waiting: dict[str, asyncio.Future[list[EvalSample]]] = {}

    async def run(self, sample: Sample) -> list[EvalSample]:
        """Have the task run the sample, and wait for the epochs that it logs."""
        if self._is_closed:
            raise TaskEnded
        finished = asyncio.get_running_loop().create_future()
        self._waiting[str(sample.id)] = finished
        if self._task_context is None:
            self._early.append(sample)
        else:
            # `enqueue_sample` finds the task by the context that it is called in.
            self._task_context.run(enqueue_sample, sample)
        self._changed.set()
        return await finished

    def close(self) -> None:
        """Let the task end. No sample that is still awaited will arrive."""
        self._is_closed = True
        self._changed.set()
        for finished in self._waiting.values():
            if not finished.done():
                finished.set_exception(TaskEnded())
        self._waiting.clear()

    async def next_samples(self) -> list[Sample] | None:
        """Inspect calls this whenever the task is idle. After an empty list, it looks again."""
        if self._task_context is None:
            self._task_context = contextvars.copy_context()
            self._on_start()
            return self._early
        if self._is_closed:
            return None
        await self._changed.wait()
        self._changed.clear()
        return []

    async def sample_complete(self, sample: EvalSample) -> None:
        self._note_epoch(str(sample.id), sample.epoch, sample)

    async def sample_abandoned(self, sample: Sample, epoch: int) -> None:
        self._note_epoch(str(sample.id), epoch, None)

    def _note_epoch(self, sample_id: str, epoch: int, result: EvalSample | None) -> None:
        if sample_id not in self._waiting:
            return
        results = self._results.setdefault(sample_id, {})
        results[epoch] = result
        if len(results) == self._epochs:
            del self._results[sample_id]
            finished = self._waiting.pop(sample_id)
            if not finished.done():
                finished.set_result([own for _, own in sorted(results.items()) if own is not None])
