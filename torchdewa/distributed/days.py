"""One rank's days over the network, each of which ends before the next begins."""

import collections
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.engine import Engine
from ..engine.roster import Rearrangement
from ..engine.state import State
from ..support.arguments import warn
from . import messages
from .envelope import Envelopes, checksum
from .halves import Given, Halves, Reported
from .messages import Message
from .star import Answer, RankError, Star, Topic
from .traffic import TrafficMeter

# Reads and checks this rank's costs for the engine's day.
Source = Callable[[Engine], Given]


class Outlook(NamedTuple):
    """What every rank knows between two days."""

    pick: Tensor
    probs: Tensor | None  # As they were sent: [replicas, n].


class RankDays:
    """On a talking day, each rank sends its servers' reports, and rank 0 answers with the news."""

    lag = 0

    def __init__(self, halves: Halves, star: Star, traffic: TrafficMeter) -> None:
        self.halves = halves
        self.engine = halves.engine
        self._star = star
        self._traffic = traffic
        self._envelopes = Envelopes()
        self._complaints: list[RankError] = []  # About past days, and not yet sent.
        weakref.finalize(self, warn_of_unraised, self._complaints)
        self._remember()
        self._take_up_the_state()

    @property
    def day(self) -> int:
        return self.engine.day

    def outlook(self) -> Outlook:
        """For the coming day."""
        self.settle()
        return self._recent[0]

    def play(self, source: Source, asks: bool) -> Tensor:
        """Play one day, and return its pick. `asks` says that `source` needs the day's question."""
        played = self.outlook().pick
        halves = self.halves
        if halves.coming:
            self._pass_day(self._report_silently(halves, self._read(self.engine, source)))
            return played
        own: list[Reported] = []

        def own_message() -> Message:
            own.append(halves.report(source(self.engine)))
            return self._message_of(halves, own[0])

        with self._traffic.counting_a_day():
            reply = self.exchange(Topic.STEP, own_message, lambda heard: self._lead(own[0], heard))
        self._end_talking_day(own[0], reply)
        return played

    def exchange(self, topic: Topic, own_message: Callable[[], Message], answer: Answer) -> Message:
        """`Star.exchange` between ranks that are in step, once all their days have ended."""
        labels = self.engine.labels

        def sealed() -> Message:
            self._envelopes.require_its_part(self.halves)
            message = own_message()
            return self._envelopes.seal(self.engine, self.engine.labels, message)

        def opened(heard: list[Message]) -> Message:
            return answer(self._envelopes.open(heard))

        try:
            return self.exchange_as_they_are(topic, sealed, opened)
        except RankError:
            self.engine.labels = labels
            self._envelopes.forget_the_rows()
            raise

    def exchange_as_they_are(
        self, topic: Topic, own_message: Callable[[], Message], answer: Answer
    ) -> Message:
        """The same for ranks that may be out of step. An error of a past day comes first."""
        self.settle()

        def checked() -> Message:
            complaint = self._take_complaint()
            if complaint is not None:
                raise complaint
            return own_message()

        return self._star.exchange(topic, checked, answer)

    def rearrange(self, make: Callable[..., Rearrangement] | None, *arguments: Any) -> None:
        """`sleep`, `wake` or `restart`, with the same arguments on every rank. Or None.

        Either way, all the ranks then have the news of the silent days that are next.
        """
        change = None

        def own_message() -> Message:
            nonlocal change
            change = None if make is None else self.engine.change_from(make, *arguments)
            if change is None:
                return [np.empty(0, np.int64)]
            experts = [-1 if k is None else k for k in (change.restarted, change.like)]
            return [np.array([checksum(change.awake), *experts], np.int64)]

        def lead(heard: list[Message]) -> Message:
            for rank, (asked,) in enumerate(heard):
                if asked.tolist() != heard[0][0].tolist():
                    raise RankError(
                        f"Rank {rank} has named other experts than rank 0. Call `sleep`, `wake` "
                        "and `restart` on every rank, with the same arguments."
                    )
            return self.halves.lead_change(change)

        reply = self.exchange(Topic.REARRANGE, own_message, lead)
        if self._star.rank:
            self.halves.follow_change(change, reply)
        self._remember()
        self._take_up_the_state(self.halves.probs)

    def share_within(self, drift: float) -> None:
        """Change how far the probabilities move before they are sent. Call it on every rank."""
        self.settle()
        self.halves.drift = drift
        self.rearrange(None)

    def settle(self) -> None:
        """End the days that are under way, and notice a load, a reset or a move of the learner."""
        engine = self.engine
        if self._seen == (engine.restores, engine.day):
            return
        is_same = self._left[:2] == (engine.seed, engine.day) and self.halves.holds_its_part()
        pairs = zip(self._common(self._left[2]), self._common(engine.state), strict=True)
        if not (is_same and all(torch.equal(old.cpu(), new.cpu()) for old, new in pairs)):
            self.halves.coming.clear()  # So the next day is an exchange, which brings new ones.
        self._remember()
        self._take_up_the_state()

    def _common(self, state: State) -> list[Tensor]:
        """All ranks hold these alike. So they agree on whether a load has changed them."""
        awake = state.weights.get("awake", state.tally)
        shared = (state.memory[name] for name in self.engine.estimator.shared)
        return [state.tally, awake, *state.picks(), *shared]

    def _remember(self) -> None:
        engine = self.engine
        self._seen = engine.restores, engine.day
        self._left = engine.seed, engine.day, engine.backend.state

    def _take_up_the_state(self, probs: Tensor | None = None) -> None:
        """Go on from the outlooks that came with the state. An older one is like the last known."""
        engine = self.engine
        notes = {name: note.to(engine.device) for name, note in engine.recent.items()}
        outlook = Outlook(engine.backend.expert(), probs)
        self._recent: collections.deque[Outlook] = collections.deque(maxlen=self.lag + 1)
        for age in range(self.lag + 1):
            probs = None if self.halves.drift is None else notes.get(f"probs_{age}", outlook.probs)
            outlook = Outlook(notes.get(f"pick_{age}", outlook.pick), probs)
            self._recent.appendleft(outlook)
        self.halves.probs = self._recent[-1].probs
        self._note_the_outlooks()

    def _note_the_outlooks(self) -> None:
        """Leave them with the engine, whose checkpoint then has them."""
        notes: dict[str, Tensor] = {}
        for age, (pick, probs) in enumerate(reversed(self._recent)):
            notes |= {f"pick_{age}": pick} if age else {}
            notes |= {} if probs is None else {f"probs_{age}": probs}
        self.engine.recent = notes

    def _read(self, engine: Engine, source: Source) -> Given | Exception:
        try:
            return source(engine)
        except Exception as error:
            return error

    def _report_silently(self, halves: Halves, read: Given | Exception) -> Reported | None:
        if halves.engine.estimator.reads_daily or isinstance(read, Exception):
            return self._report_or_complain(halves, read)
        return None

    def _report_or_complain(self, halves: Halves, read: Given | Exception) -> Reported:
        """For a day that cannot be undone: after an error, this rank's servers are absent."""
        try:
            if isinstance(read, Exception):
                raise read
            return halves.report(read)
        except Exception as error:
            if not self._complaints:  # The first one will do.
                self._complaints.append(
                    RankError(
                        f"{self._star.describe(error)} That was on day {halves.engine.day}, "
                        "counted from 0, which went on without the costs of that rank."
                    )
                )
                self._complaints[0].__cause__ = error
            return halves.report(halves.nothing())

    def _take_complaint(self) -> RankError | None:
        return self._complaints.pop() if self._complaints else None

    def _message_of(self, halves: Halves, own: Reported) -> Message:
        message = halves.message_of(own)
        if self._star.rank:
            self._traffic.reports += messages.count(message[1:])
        return message

    def _lead(self, own: Reported, heard: list[Message]) -> Message:
        self._traffic.reports += sum(messages.count(message[1:]) for message in heard[1:])
        return self.halves.lead(own, heard)

    def _end_talking_day(self, own: Reported, reply: Message) -> None:
        if self._star.rank:
            self.halves.follow(own, reply)
        self._end_day()

    def _pass_day(self, own: Reported | None) -> None:
        if not self.halves.pass_day(own):
            self._envelopes.has_strayed = True
        self._end_day()

    def _end_day(self) -> None:
        self._recent.append(Outlook(self.engine.backend.expert(), self.halves.probs))
        self._note_the_outlooks()
        self._remember()
        self._traffic.end_day()


def warn_of_unraised(errors: Iterable[Exception]) -> None:
    for error in list(errors)[:1]:
        warn(
            "A `Distributed` learner has ended with an error that it had yet to raise: "
            f"{error} To hear of it in time, call `sync()` on every rank after the last step."
        )
