"""Bytes between rank 0 and the other ranks, over a Gloo group that nothing else uses.

Gloo sends only once it has heard that the other side is ready, which takes a round trip. So each
side keeps some frames posted ahead. A message that outgrows a frame sends its rest apart.
"""

import collections
import datetime
import struct
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

# On Linux, Gloo lets a short message fill a part of a frame. Elsewhere it waits for a whole frame.
PADS = sys.platform != "linux"
FRAME_BYTES = 256 if PADS else 1 << 20
_LENGTH = struct.Struct("<Q")
_FRAME_TAG, _REST_TAG = range(2)


class Transfer(NamedTuple):
    """A tensor on its way. If it could not start, `work` is the error, which waits its turn."""

    tensor: Tensor
    work: "dist.Work | RuntimeError"


class Link:
    """One thread may send while another receives. A timeout closes this link, and no other group.

    Args:
        ranks: The global ranks, of which this process is number `rank`.
        timeout: In seconds.
        window: The messages from each peer that may be under way without waiting for it.
    """

    def __init__(self, ranks: Sequence[int], rank: int, timeout: float, window: int) -> None:
        self._timeout = timeout
        self._gloo = _new_group(ranks, rank, datetime.timedelta(seconds=timeout))
        self._frames = {
            peer: collections.deque(self._expect(peer, _buffer(FRAME_BYTES)) for _ in range(window))
            for peer in ([0] if rank else range(1, len(ranks)))
        }

    def send(self, peers: Iterable[int], body: bytes) -> dict[int, list[Transfer]]:
        """Start to send to each of the peers. `flush` has to follow."""
        data = bytearray((_LENGTH.pack(len(body)) + body).ljust(size_of(len(body)), b"\0"))
        whole = torch.frombuffer(data, dtype=torch.uint8)
        parts = {_FRAME_TAG: whole[:FRAME_BYTES], _REST_TAG: whole[FRAME_BYTES:]}
        return {
            peer: [_start(self._gloo.send, v, peer, tag) for tag, v in parts.items() if len(v)]
            for peer in peers
        }

    def flush(self, sending: dict[int, list[Transfer]]) -> dict[int, RuntimeError]:
        """Wait for what `send` has started. Returns the error of each peer that is lost."""
        return self._wait(sending, time.monotonic())

    def receive(self) -> tuple[dict[int, np.ndarray], dict[int, RuntimeError]]:
        """Each peer's next message, and the error of each peer that is lost."""
        began = time.monotonic()
        frames = {peer: [posted.popleft()] for peer, posted in self._frames.items()}
        lost = self._wait(frames, began)
        bodies = {}
        rests = {}
        for peer in frames.keys() - lost.keys():
            buffer = frames[peer][0].tensor
            frame = buffer.numpy()
            (length,) = _LENGTH.unpack_from(frame.data)
            bodies[peer] = frame[_LENGTH.size : _LENGTH.size + length].copy()
            self._frames[peer].append(self._expect(peer, buffer))
            if length > len(bodies[peer]):
                rest = _buffer(length - len(bodies[peer]))
                rests[peer] = [_start(self._gloo.recv, rest, peer, _REST_TAG)]
        lost |= self._wait(rests, time.monotonic())
        for peer in rests.keys() - lost.keys():
            bodies[peer] = np.concatenate([bodies[peer], rests[peer][0].tensor.numpy()])
        return {peer: body for peer, body in bodies.items() if peer not in lost}, lost

    def _expect(self, peer: int, buffer: Tensor) -> Transfer:
        return _start(self._gloo.recv, buffer, peer, _FRAME_TAG)

    def _wait(self, transfers: dict[int, list[Transfer]], began: float) -> dict[int, RuntimeError]:
        lost = {}
        for peer, own in transfers.items():
            try:
                for _, work in own:
                    if isinstance(work, RuntimeError):
                        raise work
                    # A wait of 0 would be one without a limit.
                    left = max(began + self._timeout - time.monotonic(), 0.01)
                    work.wait(datetime.timedelta(seconds=left))
            except RuntimeError as error:
                lost[peer] = error
        return lost


def size_of(length: int) -> int:
    """The bytes that Gloo is given for a message of this length."""
    return max(_LENGTH.size + length, FRAME_BYTES if PADS else 0)


def limit_of(group: Any) -> float:
    """The seconds that a process group waits. Torch has no public way to ask."""
    try:
        return float(group._get_backend(group._device_types[0]).options._timeout.total_seconds())
    except (AttributeError, IndexError, RuntimeError):
        return dist.constants.default_pg_timeout.total_seconds()


def _new_group(ranks: Sequence[int], rank: int, limit: datetime.timedelta) -> Any:
    """`dist.new_group` would need all the job's ranks, and its groups end with the default one."""
    among = "torchdewa/" + "-".join(map(str, ranks))
    store = dist.PrefixStore(among, dist.distributed_c10d._get_default_store())
    # A restarted job may find the addresses of its last attempt in the store. So rank 0 makes up a
    # new name for each group, and each of the others takes that name out of the store.
    if rank == 0:
        name = uuid.uuid4().hex
        for peer in range(1, len(ranks)):
            store.set(str(peer), name)
    else:
        store.wait([str(rank)], limit)
        name = store.get(str(rank)).decode()
        store.delete_key(str(rank))
    try:
        return dist.ProcessGroupGloo(dist.PrefixStore(name, store), rank, len(ranks), limit)
    except RuntimeError:
        for peer in () if rank else range(1, len(ranks)):
            store.delete_key(str(peer))
        raise


def _buffer(size: int) -> Tensor:
    return torch.empty(size, dtype=torch.uint8, device="cpu")


def _start(move: Callable[..., "dist.Work"], tensor: Tensor, peer: int, tag: int) -> Transfer:
    try:
        return Transfer(tensor, move([tensor], peer, tag))
    except RuntimeError as error:
        return Transfer(tensor, error)
