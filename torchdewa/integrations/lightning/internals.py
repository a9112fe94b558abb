"""The two things for which Lightning has no public way. Each has a fallback.

One is the step at which the trainer logs. The other is to get a result from a worker of `ddp_spawn`
or `ddp_fork` back to the process that called `fit`, where no hook of a callback runs. The worker
writes the result to a file. Lightning sends the worker's `trainer.state` back, so an object put on
that state is rebuilt before `fit` returns, and reads the file then. If that fails to happen, the
callback reads the file when its Selector is next asked for.
"""

import contextlib
import multiprocessing
import os
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer


def logging_step(trainer: Trainer) -> int:
    """The step of `self.log`. With one optimizer, it is one less than `global_step` here."""
    try:
        return trainer.fit_loop.epoch_loop._batches_that_stepped
    except AttributeError:
        return trainer.global_step - 1


def is_logging_step(trainer: Trainer) -> bool:
    """Whether `self.log` writes at this step: every `log_every_n_steps`, and at an early stop."""
    every = trainer.log_every_n_steps  # type: ignore[attr-defined]
    return every > 0 and ((logging_step(trainer) + 1) % every == 0 or trainer.should_stop)


class Address(NamedTuple):
    """Where a worker sends the result for one object."""

    process: int
    file: str  # Where the result waits. No other program can guess the name.


_recipients: "weakref.WeakValueDictionary[Address, Any]" = weakref.WeakValueDictionary()


def register(recipient: Any) -> Address:
    """Give an object an address. Its method `_receive` gets what is sent there."""
    file = Path(tempfile.gettempdir(), f"torchdewa-{uuid.uuid4().hex}")
    address = Address(os.getpid(), str(file))
    _recipients[address] = recipient
    return address


def send(trainer: Trainer, address: Address, result: dict[str, Any]) -> None:
    """Send it from the first worker that the address's process has started. Others do nothing."""
    parent = multiprocessing.parent_process()
    is_first_worker = trainer.strategy.launcher is not None and trainer.local_rank == 0
    if not (is_first_worker and parent and parent.pid == address.process):
        return
    with tempfile.NamedTemporaryFile(dir=Path(address.file).parent, delete=False) as file:
        torch.save(result, file)
    os.replace(file.name, address.file)
    with contextlib.suppress(AttributeError):
        setattr(trainer.state, f"_{Path(address.file).name}", _CollectOnArrival(address))


def collect(address: Address) -> None:
    """Hand over the result that waits for this address, if there is one and this is its process."""
    if address.process == os.getpid() and os.path.exists(address.file):
        result = torch.load(address.file, weights_only=True)
        os.remove(address.file)
        _recipients[address]._receive(result)


class _CollectOnArrival:
    """Calls `collect` when it is rebuilt.

    The result itself would fill Lightning's pipe and hang.
    """

    def __init__(self, address: Address) -> None:
        self._address = address

    def __deepcopy__(self, memo: Any) -> "_CollectOnArrival":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return collect, (self._address,)
