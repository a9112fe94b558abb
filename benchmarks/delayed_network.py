"""Run ranks on this machine as if they were far apart. It needs Linux, root and iproute2's `ip`.

Each rank gets a network namespace of its own, with one TUN device. The first process carries the
packets between those devices, and holds each one back. So TCP and Gloo meet a real delay, and no
packet leaves the machine.
"""

import collections
import ctypes
import fcntl
import multiprocessing
import os
import select
import socket
import struct
import subprocess
import tempfile
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist

_CLONE_NEWNET = 0x40000000
_TUNSETIFF = 0x400454CA
_IFF_TUN_NO_PI = 0x1001
_DEVICE = "far"
_MTU = 9000  # Fewer packets leave more of the machine to the ranks.
_LAST_BYTE_OF_DESTINATION = 19  # In an IPv4 header.


def launch(job: Callable[[Any], None], ranks: int, round_trip: float) -> None:
    """Call `job(carried)` on each rank. `carried.value` is the bytes of all the packets so far."""
    context = multiprocessing.get_context("spawn")
    carried = context.Value("q", 0, lock=False)
    with tempfile.TemporaryDirectory() as folder:
        processes = []
        devices = []
        for rank in range(ranks):
            ours, theirs = socket.socketpair()
            given = job, rank, ranks, folder, theirs, carried
            processes.append(context.Process(target=_rank_main, args=given))
            processes[-1].start()
            theirs.close()
            _, handles, _, _ = socket.recv_fds(ours, 1, 1)
            if not handles:
                raise SystemExit("A rank could not make its network. That needs root and `ip`.")
            devices += handles
        _carry(devices, round_trip / 2, carried, lambda: any(k.is_alive() for k in processes))
        if any(process.exitcode for process in processes):
            raise SystemExit("A rank has failed.")


def _rank_main(
    job: Callable[[Any], None], rank: int, ranks: int, folder: str, parent: Any, carried: Any
) -> None:
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "no network namespace")
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH", _DEVICE.encode(), _IFF_TUN_NO_PI))
    address = f"192.0.2.{rank + 1}/24"  # These addresses are reserved for examples.
    for command in (f"address add {address} dev {_DEVICE}", f"link set {_DEVICE} mtu {_MTU} up"):
        subprocess.run(["ip", *command.split()], check=True)
    socket.send_fds(parent, [b"."], [device])
    os.environ["GLOO_SOCKET_IFNAME"] = _DEVICE
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    job(carried)
    dist.barrier()
    dist.destroy_process_group()


def _carry(devices: list[int], delay: float, carried: Any, goes_on: Callable[[], bool]) -> None:
    under_way: collections.deque[tuple[float, int, bytes]] = collections.deque()
    while True:
        wait = max(under_way[0][0] - time.monotonic(), 0) if under_way else 1
        ready, _, _ = select.select(devices, [], [], wait)
        if not (ready or under_way or goes_on()):
            return
        for device in ready:
            packet = os.read(device, _MTU)
            rank = packet[_LAST_BYTE_OF_DESTINATION] - 1
            if packet[0] >> 4 == 4 and rank in range(len(devices)):
                carried.value += len(packet)
                under_way.append((time.monotonic() + delay, devices[rank], packet))
        while under_way and under_way[0][0] <= time.monotonic():
            _, device, packet = under_way.popleft()
            os.write(device, packet)
