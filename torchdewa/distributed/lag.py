"""Days that end on a thread of their own, while the training goes on.

That thread takes the days in order, so the state is the same whatever the timing. Only the age of
the picks that are shown differs from `RankDays`.
"""

import collections
import contextlib
import copy
import threading
import time
import weakref
from collections.abc import Callable
from concurrent import futures
from typing import Any

import torch
from torch import Tensor

from ..engine.labels import Labels
from .days import Outlook, RankDays, Source, warn_of_unraised
from .halves import Given, Halves, Reported
from .messages import Message, from_text, to_text
from .star import Answer, Begun, RankError, RankLostError, Star, Topic
from .traffic import TrafficMeter
from .waiting import WaitWatch


class Worker:
    """Runs jobs in order. Python lets it finish them before the process ends."""

    def __init__(self) -> None:
        self._executor = futures.ThreadPoolExecutor(1, "torchdewa")
        self._thread = self._executor.submit(threading.get_ident).result()
        self._last: list[futures.Future[Any]] = []

    def submit(self, job: Callable[[], Outlook]) -> "futures.Future[Outlook]":
        self._last = [self._executor.submit(job)]
        return self._last[0]

    def is_idle(self) -> bool:
        return all(job.done() for job in self._last)

    def is_calling(self) -> bool:
        return threading.get_ident() == self._thread

    def wait(self) -> None:
        futures.wait(self._last)


class WaitingLock:
    """Takes the place of a learner's lock, so that whoever uses it finds all its days ended."""

    def __init__(self, lock: Any, worker: Worker) -> None:
        self.inner = lock
        self._worker = worker

    def __enter__(self) -> None:
        if not self._worker.is_calling():  # Whoever holds the lock is waiting for the worker.
            with self.inner:
                self._worker.wait()
                self.inner.acquire()

    def __exit__(self, *error: object) -> None:
        if not self._worker.is_calling():
            self.inner.release()


class LaggedDays(RankDays):
    """`play` returns the pick of `lag` days ago, and waits only if that day has yet to end."""

    _outlooks: "collections.deque[Outlook | futures.Future[Outlook]]"  # The coming day's first.
    _day: int
    _silent_days: int  # From that day on.
    _ahead: Halves | None

    def __init__(self, halves: Halves, star: Star, traffic: TrafficMeter, lag: int) -> None:
        self.lag = lag
        self.worker = Worker()
        self._errors: dict[int, Exception] = {}  # By day. They are the same on every rank.
        weakref.finalize(self, warn_of_unraised, self._errors.values())
        protocol = halves.engine.protocol
        self._watch = WaitWatch(lag, protocol.every if protocol.needs_news() else None)
        super().__init__(halves, star, traffic)

    @property
    def day(self) -> int:
        self._settle_if_idle()
        return self._day

    def outlook(self) -> Outlook:
        self._settle_if_idle()
        first = self._outlooks[0]
        began = time.perf_counter()
        try:
            return first if isinstance(first, Outlook) else first.result()
        except Exception:
            self._errors.clear()
            raise
        finally:
            self._watch.waited(time.perf_counter() - began)

    def play(self, source: Source, asks: bool) -> Tensor:
        played = self.outlook().pick.clone()
        self._raise_errors(before=self._day - self.lag)
        self._watch.end_day()
        self._star.connect()
        talks = not self._silent_days
        if self._ahead is not None:
            job = self._report_ahead(self._ahead, source, talks)
        else:
            job = self._report_later(source, asks, talks)
        stream = _current_stream(self.engine.device)
        self._outlooks.append(self.worker.submit(lambda: self._work(job, stream)))
        self._day += 1
        self._silent_days -= 1
        if talks:
            state = self.engine.backend.state
            self._silent_days = self.engine.protocol.silent_days(state, self._day)
        return played

    def exchange_as_they_are(
        self, topic: Topic, own_message: Callable[[], Message], answer: Answer
    ) -> Message:
        self.settle()
        self._raise_errors(before=self._day)
        return super().exchange_as_they_are(topic, own_message, answer)

    def settle(self) -> None:
        self.worker.wait()
        super().settle()

    def _settle_if_idle(self) -> None:
        """Nothing else can have touched the learner while a day is under way."""
        if self.worker.is_idle():
            super().settle()

    def _take_up_the_state(self, probs: Tensor | None = None) -> None:
        super()._take_up_the_state(probs)
        self._outlooks = collections.deque(self._recent, self.lag + 1)
        self._day = self.engine.day
        self._silent_days = len(self.halves.coming)
        # Servers that need no news can report before the days before have ended. They do so on a
        # copy of the engine, whose clock is then ahead.
        self._ahead = None
        if not self.engine.protocol.needs_news():
            self._ahead = self.halves.on(copy.copy(self.engine))

    def _report_ahead(self, ahead: Halves, source: Source, talks: bool) -> Callable[[], None]:
        ahead.engine.labels = self.engine.labels
        read = _copied(self._read(ahead.engine, source))
        self.engine.labels = ahead.engine.labels
        own, job = self._begin(ahead, read, ahead.engine.labels, talks)
        if ahead.holds_its_part():
            ahead.move_on(own)
        return job

    def _report_later(self, source: Source, asks: bool, talks: bool) -> Callable[[], None]:
        read: Given | Exception | None = None
        if not asks or talks or self.engine.estimator.reads_daily:
            if asks:  # Today's question depends on yesterday's news.
                self.worker.wait()
            read = _copied(self._read(self.engine, source))
        labels = self.engine.labels
        halves = self.halves
        return lambda: self._begin(halves, read or halves.nothing(), labels, talks)[1]()

    def _begin(
        self, halves: Halves, read: Given | Exception, labels: Labels, talks: bool
    ) -> tuple[Reported | None, Callable[[], None]]:
        """The servers' half of a day. Returns their reports, and the job that ends the day."""
        if not talks:
            kept = self._report_silently(halves, read)
            return kept, lambda: self._pass_day(kept)
        own: list[Reported] = []

        def own_message() -> Message:
            self._envelopes.require_its_part(halves)
            own.append(self._report_or_complain(halves, read))
            complaint = from_text(str(self._take_complaint() or ""))
            message = [complaint, *self._message_of(halves, own[0])]
            return self._envelopes.seal(halves.engine, labels, message)

        begun = self._star.begin(Topic.STEP, own_message)
        return (own[0] if own else None), lambda: self._finish(begun, own)

    def _finish(self, begun: Begun, own: list[Reported]) -> None:
        def lead(sealed: list[Message]) -> Message:
            heard = self._envelopes.open(sealed)
            complaints = "\n".join(to_text(message[0]) for message in heard if len(message[0]))
            return [from_text(complaints), *self._lead(own[0], [k[1:] for k in heard])]

        day = self.engine.day
        with self._traffic.counting_a_day():
            complaints, *reply = self._star.finish(begun, lead)
        if len(complaints):
            self._errors[day] = RankError(to_text(complaints))
        self._end_talking_day(own[0], reply)

    def _work(self, job: Callable[[], None], stream: Any) -> Outlook:
        """On the worker. The later days are on their way, so no failure here can be taken back."""
        self._star.require_intact()
        try:
            with stream:
                job()
        except Exception as error:
            if not isinstance(error, RankLostError):
                cure = "With a `lag`, the job has to start again from a checkpoint after this."
                broken = RankError(f"{self._star.describe(error)} {cure}")
                broken.__cause__ = error
                self._star.break_with(broken)
            self._errors[self.engine.day] = self._star.broken or error
            self._star.require_intact()
        return self._recent[-1]

    def _raise_errors(self, before: int) -> None:
        """Raise, once, for the days before this one. They have ended on every rank."""
        under_way = range(before, self._day)  # A later day is from before a load or a reset.
        due = [self._errors.pop(day) for day in list(self._errors) if day not in under_way]
        if due:
            raise type(due[-1])("\n".join(map(str, due)))


def _copied(read: Given | Exception) -> Given | Exception:
    """The user may write to the costs and the mask once `step` has returned."""
    if isinstance(read, Exception):
        return read
    costs, mask = read
    costs = costs.clone() if isinstance(costs, Tensor) else costs
    return Given(costs, None if mask is None else mask.clone())


def _current_stream(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """The worker's ops have to follow those that made the costs."""
    if device.type != "cuda":
        return contextlib.nullcontext()
    return torch.cuda.stream(torch.cuda.current_stream(device))
