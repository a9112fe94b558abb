"""Takes a result from a worker of `ddp_spawn` or `ddp_fork` to the process that called `fit`.

No hook of a callback runs in that process. But Lightning sends it the worker's `trainer.state`, so
a courier that rides on that state is rebuilt there, before `fit` returns. It carries only a file's
name, since Lightning reads its pipe after the workers have ended, and a full pipe would hang them.
"""

import multiprocessing
import os
import tempfile
import weakref
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer

Address = tuple[int, int]  # A process, and an object in it.
_recipients: "weakref.WeakValueDictionary[Address, Any]" = weakref.WeakValueDictionary()


def register(recipient: Any) -> Address:
    """Its method `_receive` gets what is sent to this address."""
    address = (os.getpid(), id(recipient))
    _recipients[address] = recipient
    return address


def send(trainer: Trainer, address: Address, result: dict[str, Any]) -> None:
    """Nothing happens but in the first worker that the address's process has started."""
    parent = multiprocessing.parent_process()
    if (
        trainer.strategy.launcher
        and trainer.local_rank == 0
        and parent
        and parent.pid == address[0]
    ):
        with tempfile.NamedTemporaryFile(prefix="torchdewa-", delete=False) as file:
            torch.save(result, file)
        setattr(trainer.state, f"_torchdewa_{address[1]}", _Courier(address, file.name))


class _Courier:
    def __init__(self, address: Address, path: str) -> None:
        self._label = address, path

    def __deepcopy__(self, memo: Any) -> "_Courier":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, self._label


def _deliver(address: Address, path: str) -> None:
    result = torch.load(path, weights_only=True)
    Path(path).unlink()
    _recipients[address]._receive(result)
