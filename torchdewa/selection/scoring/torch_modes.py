"""Carry the caller's torch modes to wherever a call is made. Torch keeps them for each thread."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from ...support.optional_torch import loaded_torch


class Modes(NamedTuple):
    """The defaults are those of a new thread."""

    inference: bool = False
    grad: bool = True
    autocast: tuple[tuple[str, Any], ...] = ()  # Each type of device that has it, with its dtype.
    default_device: str = "cpu"
    cuda_device: int = 0

    def without_devices(self) -> "Modes":
        """The modes for another process, which chooses its own devices."""
        return Modes(self.inference, self.grad, self.autocast)


def current_modes() -> Modes:
    torch = loaded_torch()
    if torch is None:
        return Modes()
    casting = filter(torch.is_autocast_enabled, ("cpu", "cuda"))
    return Modes(
        inference=torch.is_inference_mode_enabled(),
        grad=torch.is_grad_enabled(),
        autocast=tuple((device, torch.get_autocast_dtype(device)) for device in casting),
        # In torch 2.6, `get_default_device` does not see `with torch.device(...)`.
        default_device=str(torch.empty(0).device),
        cuda_device=torch.cuda.current_device() if torch.cuda.is_initialized() else 0,
    )


@contextlib.contextmanager
def applied(modes: Modes) -> Iterator[None]:
    """Set the modes in this thread. A device that the caller did not choose is left alone."""
    defaults = Modes()
    if modes == defaults and loaded_torch() is None:
        yield  # A worker process should not load torch just to set its defaults.
        return
    import torch

    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(modes.inference))
        stack.enter_context(torch.set_grad_enabled(modes.grad))
        for device, dtype in modes.autocast:
            stack.enter_context(torch.autocast(device, dtype))
        if modes.cuda_device != defaults.cuda_device:
            stack.enter_context(torch.cuda.device(modes.cuda_device))
        if modes.default_device != defaults.default_device:
            stack.enter_context(torch.device(modes.default_device))
        yield


class SharedModes:
    """The modes of an event loop's thread, whose calls overlap and end in any order.

    They are set when the first call starts, and put back when the last one ends. So they also hold
    in the tasks that a call starts.
    """

    def __init__(self) -> None:
        self._stack = contextlib.ExitStack()
        self._modes: Modes | None = None
        self._calls = 0

    @contextlib.contextmanager
    def held(self, modes: Modes) -> Iterator[None]:
        if modes != self._modes:
            self._stack.close()
            self._stack.enter_context(applied(modes))
            self._modes = modes
        self._calls += 1
        try:
            yield
        finally:
            self._calls -= 1
            if self._calls == 0:
                self._stack.close()
                self._modes = None
