"""What a day runs on. `TorchOps` is the interface, and the others are its fast forms."""

from typing import Any, NamedTuple

import torch

from ..core.protocol import Protocol
from ..core.state import State
from . import gpu
from .torch_ops import CompiledOps, TorchOps

NAMES = ("auto", "fused", "torch", "triton")


class Choice(NamedTuple):
    """What the user asked for: the `backend` argument, and the options of `compile()`."""

    name: str
    compile_options: dict[str, Any] | None = None

    def build(
        self, protocol: Protocol, state: State, day: int, pick_shape: tuple[int, ...]
    ) -> TorchOps:
        """The one place where a back end is chosen."""
        given = (protocol, state, day, pick_shape)
        lag = state.weights.lag
        if self.compile_options is not None:
            return CompiledOps(*given, self.compile_options)
        if self.name == "triton" or (self.name != "torch" and lag.is_cuda):
            return gpu.choose(protocol, state)(*given)
        if self.name != "torch" and lag.is_cpu and lag.dtype == torch.float64:
            from .cpu.backend import CpuKernels  # It loads Numba, which the others do not need.

            return CpuKernels(*given, eager=self.name == "fused")
        return TorchOps(*given)
