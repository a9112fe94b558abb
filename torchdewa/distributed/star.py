"""Rank 0 hears from every rank, and answers them all: one round trip.

It uses only `isend` and `irecv` with sizes that both sides know, as NCCL needs. So each message
starts with a frame of one size, which says how much more is to come. Most need no more.
"""

import datetime
import struct
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..support.arguments import optional_positive
from .messages import Message, from_text, pack, to_text, unpack

_FRAME_BYTES = 256
_HEAD = struct.Struct("<BQ")  # A message's kind and length.
_TAG = 0xDE3A
_FINE, _FAILED, _LOST = range(3)  # The kinds of message. A higher one overrules a lower.
_Tagged = tuple[int, Message]  # A message with its kind.


class RankError(RuntimeError, ValueError):
    """A rank could not do its part. Every rank raises this, none has changed, and all can go on."""


class RankLostError(RuntimeError):
    """A rank is dead or stalled. Restart the job from a checkpoint."""


def _transport(group: Any) -> tuple[torch.device, bool]:
    """Where messages must lie, and whether they are sent on that device's stream, as by NCCL.

    `get_backend` will not do: it says "undefined" if torch chose the back end itself.
    """
    kinds = [pair.split(":")[0] for pair in dist.get_backend_config(group).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu"), False
    bound = group.bound_device_id
    return bound or torch.device(kinds[0], torch.get_device_module(kinds[0]).current_device()), True


class Star:
    """Links rank 0 to the others. `messages` and `bytes` count this rank's, in and out."""

    def __init__(
        self, group: "dist.ProcessGroup | None", timeout: float | datetime.timedelta | None
    ) -> None:
        if isinstance(timeout, datetime.timedelta):
            timeout = timeout.total_seconds()
        timeout = optional_positive("timeout", timeout)
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "There is no process group. Launch with `torchrun`, and call "
                "`torch.distributed.init_process_group('gloo')` first."
            )
        if dist.get_rank(group) < 0:
            raise ValueError("This process is not in `group`. Build the wrapper on its ranks only.")
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        self.messages = 0
        self.bytes = 0
        self._group = group
        self._timeout = timeout
        self._peers = [0] if self.rank else list(range(1, self.size))
        self._addresses = dist.get_process_group_ranks(group or dist.group.WORLD)
        self._device, self._on_stream = _transport(group or dist.group.WORLD)
        self._cause: Exception | None = None
        self._lost: str | None = None
        self._own_error: Exception | None = None

    def exchange(
        self, own_message: Callable[[], Message] | None, answer: Callable[[list[Message]], Message]
    ) -> Message:
        """Rank 0 gets every rank's `own_message()`, and its `answer` to those comes back to all.

        Without `own_message`, only the answer travels. An error in either is raised on every rank.
        """
        if self._lost is not None:
            raise RankLostError(self._lost) from self._cause
        self._own_error = None
        own = None if own_message is None else self._attempt(own_message)
        kind, reply = self._coordinate(own, answer) if self.rank == 0 else self._ask_rank_0(own)
        if kind == _LOST:
            self._lost = to_text(reply[0])
            raise RankLostError(self._lost) from self._cause
        if kind == _FAILED:
            cause = self._own_error
            self._own_error = None  # Its traceback may hold the user's costs.
            raise RankError(to_text(reply[0])) from cause
        return reply

    def _ask_rank_0(self, own: _Tagged | None) -> _Tagged:
        lost = {} if own is None else self._send(self._peers, *own)
        return lost[0] if lost else self._receive()[0]

    def _coordinate(
        self, own: _Tagged | None, answer: Callable[[list[Message]], Message]
    ) -> _Tagged:
        heard = {} if own is None else {0: own} | self._receive()
        kind = max((kind for kind, _ in heard.values()), default=_FINE)
        if kind == _FINE:
            kind, reply = self._attempt(lambda: answer([message for _, message in heard.values()]))
        else:
            texts = [to_text(message[0]) for other, message in heard.values() if other == kind]
            reply = [from_text("\n".join(texts))]
        dead = {peer for peer, (other, _) in heard.items() if other == _LOST}
        lost = self._send([peer for peer in self._peers if peer not in dead], kind, reply)
        if lost and kind != _LOST:
            return next(iter(lost.values()))
        return kind, reply

    def _attempt(self, make: Callable[[], Message]) -> _Tagged:
        """The message, or the text of the error that making it raised."""
        try:
            return _FINE, make()
        except Exception as error:
            self._own_error = error
            text = f"On rank {self.rank}: {type(error).__name__}: {error}"
            return _FAILED, [from_text(str(error) if isinstance(error, RankError) else text)]

    def _send(self, peers: list[int], kind: int, message: Message) -> dict[int, _Tagged]:
        """Send one message to `peers`. Returns a notice for each one that is lost."""
        body = pack(message)
        data = bytearray((_HEAD.pack(kind, len(body)) + body).ljust(_FRAME_BYTES, b"\0"))
        whole = torch.frombuffer(data, dtype=torch.uint8).to(self._device)
        if len(data) == _FRAME_BYTES:
            return self._transfer(dist.isend, dict.fromkeys(peers, whole))
        lost = self._transfer(dist.isend, dict.fromkeys(peers, whole[:_FRAME_BYTES]))
        rest = {peer: whole[_FRAME_BYTES:] for peer in peers if peer not in lost}
        return lost | self._transfer(dist.isend, rest)

    def _receive(self) -> dict[int, _Tagged]:
        """Each peer's next message and its kind, or the notice that it is lost."""
        frames = {peer: self._buffer(_FRAME_BYTES) for peer in self._peers}
        lost = self._transfer(dist.irecv, frames)
        data = {peer: frame.numpy(force=True) for peer, frame in frames.items() if peer not in lost}
        heads = {peer: _HEAD.unpack_from(frame.data) for peer, frame in data.items()}
        more = {peer: _HEAD.size + length - _FRAME_BYTES for peer, (_, length) in heads.items()}
        rests = {peer: self._buffer(size) for peer, size in more.items() if size > 0}
        lost |= self._transfer(dist.irecv, rests)
        for peer in rests.keys() - lost.keys():
            data[peer] = np.concatenate([data[peer], rests[peer].numpy(force=True)])
        received = {}
        for peer in self._peers:
            if peer in lost:
                received[peer] = lost[peer]
            else:
                kind, length = heads[peer]
                received[peer] = kind, unpack(data[peer][_HEAD.size : _HEAD.size + length])
        return received

    def _buffer(self, size: int) -> Tensor:
        return torch.empty(size, dtype=torch.uint8, device=self._device)

    def _transfer(
        self, start: Callable[..., "dist.Work | None"], tensors: Mapping[int, Tensor]
    ) -> dict[int, _Tagged]:
        """Send or receive a tensor for each peer, all at once and within the timeout."""
        works = {}
        lost = {}
        began = time.monotonic()
        for peer, tensor in tensors.items():
            self.messages += 1
            self.bytes += tensor.nbytes
            try:
                works[peer] = start(tensor, self._addresses[peer], self._group, _TAG)
            except RuntimeError as error:
                lost[peer] = self._notice(peer, error, began)
        for peer, work in works.items():
            assert work is not None
            try:
                self._wait(work, began)
            except RuntimeError as error:
                # Gloo closes every link when one times out, so only the first is to blame.
                lost[peer] = next(iter(lost.values()), None) or self._notice(peer, error, began)
        return lost

    def _wait(self, work: "dist.Work", began: float) -> None:
        if self._timeout is None:
            work.wait()  # On a stream this does not block, but reading the message does.
        elif self._on_stream:  # NCCL counts from when the work was queued.
            work.wait(datetime.timedelta(seconds=max(self._timeout, 0.01)))
        else:  # Gloo counts from now, and a wait of 0 would be one without a limit.
            left = max(began + self._timeout - time.monotonic(), 0.01)
            work.wait(datetime.timedelta(seconds=left))

    def _notice(self, peer: int, error: RuntimeError, began: float) -> _Tagged:
        self._cause = self._cause or error
        late = any(words in str(error).lower() for words in ("timed out", "timing out"))
        cause = str(error).partition("\n")[0][:200]
        what = (
            f"gave no answer in {time.monotonic() - began:.1f} s"
            if late
            else f"went away ({cause})"
        )
        who = "It, or a rank that it waited for and names in its own error," if self.rank else "It"
        return _LOST, [
            from_text(
                f"Lost rank {peer}, which {what}. {who} is dead or stalled. Restart the job from "
                "a checkpoint; if the rank was only slow, raise the `timeout`."
            )
        ]
