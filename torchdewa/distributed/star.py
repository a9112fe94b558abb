"""Rank 0 hears from every rank, and answers them all: one round trip, or an error on every rank."""

import copy
import datetime
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import torch.distributed as dist

from ..support.arguments import optional_positive
from .link import Link, Transfer, limit_of, size_of
from .messages import Message, from_text, pack, to_text, unpack

_FINE, _FAILED, _LOST = range(3)  # The kinds of message. A higher one overrules a lower.
_Tagged = tuple[int, Message]  # A message with its kind.
Answer = Callable[[list[Message]], Message]


class RankError(RuntimeError, ValueError):
    """A rank could not do its part. Every rank raises this, none has changed, and all can go on."""


class RankLostError(RuntimeError):
    """A rank is dead or stalled. Restart the job from a checkpoint."""


class Topic(enum.IntEnum):
    """What an exchange is for. It must be the same on all the ranks."""

    STEP = 0
    RUN = 1
    SYNC = 2
    REARRANGE = 3
    METER = 4


_CALLS = "`step`", "`run`", "`sync`", "`sleep`, `wake` or `restart`", "a meter's `update`"


class Begun(NamedTuple):
    """An exchange in which this rank has had its say."""

    topic: Topic
    own: _Tagged
    error: Exception | None  # What was raised in place of making its message.
    sending: dict[int, list[Transfer]]


class Star:
    """Links rank 0 to the others. A copy makes a link of its own, at its first exchange.

    Attributes:
        group: The job's group, which only says who takes part. A pickled star has None.
        broken: What every exchange raises, once the link is of no more use.
    """

    def __init__(
        self,
        group: "dist.ProcessGroup | None",
        timeout: float | datetime.timedelta | None,
        window: int = 2,
    ) -> None:
        if isinstance(timeout, datetime.timedelta):
            timeout = timeout.total_seconds()
        timeout = optional_positive("timeout", timeout)
        _require_a_job()
        if dist.get_rank(group) < 0:
            raise ValueError("This process is not in `group`. Build the wrapper on its ranks only.")
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        self.group = group
        self._timeout = timeout or limit_of(group or dist.group.WORLD)
        self._window = window
        self._peers = [0] if self.rank else list(range(1, self.size))
        self._ranks = dist.get_process_group_ranks(group or dist.group.WORLD)
        self._link: Link | None = None
        self.broken: Exception | None = None
        # Messages and bytes. One thread may send while another receives, so each has its own.
        self._sent = [0, 0]
        self._received = [0, 0]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"group": None, "_link": None, "broken": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Star":
        twin = Star.__new__(Star)
        twin.__dict__ = copy.deepcopy(self.__getstate__(), memo) | {"group": self.group}
        return twin

    @property
    def messages(self) -> int:
        """This rank's, in and out."""
        return self._sent[0] + self._received[0]

    @property
    def bytes(self) -> int:
        """The size of those messages."""
        return self._sent[1] + self._received[1]

    def exchange(self, topic: Topic, own_message: Callable[[], Message], answer: Answer) -> Message:
        """Rank 0 gets every rank's `own_message()`, and its `answer` to those comes back to all.

        An error in either is raised on every rank.
        """
        self.require_intact()
        return self.finish(self.begin(topic, own_message), answer)

    def begin(self, topic: Topic, own_message: Callable[[], Message]) -> Begun:
        """The half of an exchange that does not wait. More may begin before this one finishes."""
        self.connect()
        own, error = self._attempt(own_message)
        return Begun(topic, own, error, self._send(self._peers if self.rank else [], topic, own))

    def finish(self, begun: Begun, answer: Answer) -> Message:
        """The other half. Exchanges finish in the order in which they began."""
        self.require_intact()
        cause = begun.error
        if self.rank:
            # The answer shows that our message has arrived, or says why that no longer matters.
            kind, reply = self._receive(begun.topic)[0]
            if kind != _LOST:
                self._flush(begun.sending)
        else:
            (kind, reply), cause = self._coordinate(begun, answer)
        if kind == _LOST:
            self.break_with(RankLostError(to_text(reply[0])))
            self.require_intact()
        if kind == _FAILED:
            raise RankError(to_text(reply[0])) from cause
        return reply

    def connect(self) -> None:
        """Make the link, unless there is one. That waits for all the ranks."""
        if self._link is not None or self.size == 1:
            return
        _require_a_job()
        if dist.get_rank() != self._ranks[self.rank] or dist.get_world_size() <= max(self._ranks):
            raise RuntimeError(
                f"This was saved whole on rank {self._ranks[self.rank]} of another job, or is now "
                "on another rank. Build it anew on every rank, and load its `state_dict`."
            )
        try:
            self._link = Link(self._ranks, self.rank, self._timeout, self._window)
        except RuntimeError as error:
            raise RankLostError(
                f"The ranks could not connect ({_first_line(error)}). Each has to make this call "
                "within the `timeout`. They talk over Gloo, whatever the job's backend: between "
                "machines, set GLOO_SOCKET_IFNAME to the interface that links them."
            ) from error

    def break_with(self, error: Exception) -> None:
        """From now on, every exchange raises this."""
        self.broken = self.broken or error

    def require_intact(self) -> None:
        if self.broken is not None:
            raise copy.copy(self.broken) from self.broken.__cause__

    def describe(self, error: Exception) -> str:
        """An error of this rank, as the others are told of it."""
        if isinstance(error, RankError):
            return str(error)
        return f"On rank {self.rank}: {type(error).__name__}: {error}"

    def _coordinate(self, begun: Begun, answer: Answer) -> tuple[_Tagged, Exception | None]:
        heard = {0: begun.own} | self._receive(begun.topic)
        worst = max(kind for kind, _ in heard.values())
        cause = begun.error
        if worst == _FINE:
            reply, cause = self._attempt(lambda: answer([message for _, message in heard.values()]))
        else:
            texts = (to_text(message[0]) for kind, message in heard.values() if kind == worst)
            reply = worst, [from_text("\n".join(dict.fromkeys(texts)))]
        alive = [peer for peer in self._peers if heard[peer][0] != _LOST]
        lost = self._flush(self._send(alive, begun.topic, reply))
        return (next(iter(lost.values())) if lost and worst != _LOST else reply), cause

    def _attempt(self, make: Callable[[], Message]) -> tuple[_Tagged, Exception | None]:
        """The message, or the text of the error that making it raised."""
        try:
            return (_FINE, make()), None
        except Exception as error:
            return (_FAILED, [from_text(self.describe(error))]), error

    def _send(self, peers: list[int], topic: Topic, tagged: _Tagged) -> dict[int, list[Transfer]]:
        if self._link is None or not peers:
            return {}
        body = bytes([topic, tagged[0]]) + pack(tagged[1])
        self._sent[0] += len(peers)
        self._sent[1] += len(peers) * size_of(len(body))
        return self._link.send(peers, body)

    def _flush(self, sending: dict[int, list[Transfer]]) -> dict[int, _Tagged]:
        return {} if self._link is None else self._notices(self._link.flush(sending))

    def _receive(self, topic: Topic) -> dict[int, _Tagged]:
        """Each peer's next message, or the notice that it is lost."""
        if self._link is None:
            return {}
        bodies, lost = self._link.receive()
        heard = self._notices(lost)
        for peer, body in bodies.items():
            self._received[0] += 1
            self._received[1] += size_of(len(body))
            if body[0] == topic or self.rank:
                heard[peer] = int(body[1]), unpack(body[2:])
            else:
                text = (
                    f"Out of step: rank {peer} is in {_CALLS[body[0]]}, and rank 0 in "
                    f"{_CALLS[topic]}. Make the same calls on every rank."
                )
                heard[peer] = _FAILED, [from_text(text)]
        return {peer: heard[peer] for peer in self._peers}

    def _notices(self, lost: dict[int, RuntimeError]) -> dict[int, _Tagged]:
        if not lost:
            return {}
        # Gloo closes every link when one times out, so only the first is to blame.
        peer, error = next(iter(lost.items()))
        what = f"went away ({_first_line(error)})"
        if "timed out" in str(error).lower():
            what = f"gave no answer in {self._timeout:g} s"
        who = "It, or a rank that it waited for and names in its own error," if self.rank else "It"
        text = (
            f"Lost rank {peer}, which {what}. {who} is dead or stalled. Restart the job from a "
            "checkpoint; if the rank was only slow, raise the `timeout`."
        )
        return dict.fromkeys(lost, (_LOST, [from_text(text)]))


def _require_a_job() -> None:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "There is no process group. Launch with `torchrun`, and call "
            "`torch.distributed.init_process_group('gloo')` first."
        )


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:200]
