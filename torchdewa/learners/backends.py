"""The one place where a back end is chosen."""

from typing import Any, NamedTuple

from ..engine.checks import Validate
from ..engine.protocol import Protocol
from ..engine.state import State
from ..engine.torch_ops import CompiledOps, TorchOps

NAMES = ("auto", "fused", "torch", "triton")


class Choice(NamedTuple):
    """What the user asked for: the `backend` argument, and the options of `compile()`."""

    name: str
    compile_options: dict[str, Any] | None = None

    def build(
        self,
        protocol: Protocol,
        state: State,
        day: int,
        pick_shape: tuple[int, ...],
        validate: Validate,
    ) -> TorchOps:
        given = protocol, state, day, pick_shape, validate
        if self.compile_options is not None:
            return CompiledOps(*given, self.compile_options)
        # The kernels plug in here. They are built on the protocols, and load Numba or Triton.
        if self.name == "triton" or (self.name != "torch" and state.tally.is_cuda):
            from ..kernels import gpu

            if gpu.supports(protocol, state):
                return gpu.build(*given)
        elif self.name != "torch" and state.tally.is_cpu:
            from ..kernels.cpu.backend import CpuKernels

            if CpuKernels.supports(protocol, state):
                return CpuKernels(*given, eager=self.name == "fused")
        return TorchOps(*given)
