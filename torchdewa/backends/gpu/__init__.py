"""Triton kernels, which have to agree with the CPU on a device before they are trusted."""

import functools
import math
import os
from collections.abc import Callable

import torch

from ...core.protocol import Protocol
from ...core.state import State
from ..torch_ops import TorchOps
from .trial import Trials, give_way

_KERNELS = ("thinning", "walk", "threshold", "exact", "tracking")


def choose(protocol: Protocol, state: State) -> Callable[..., TorchOps]:
    """The kernels if there are any for this learner and Triton is here, or else the torch ops."""
    estimator = protocol.estimator
    device = state.tally.device
    paced = estimator.kernel == "paced" and math.isinf(estimator.p)
    if not (paced or estimator.kernel in _KERNELS) or state.weights.lag.dtype != torch.float64:
        return TorchOps
    try:
        if not (device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"):
            raise RuntimeError("they need CUDA, or TRITON_INTERPRET=1")
        from .backend import PacedKernels, TritonKernels
    except Exception as error:
        give_way(device, error)
        return TorchOps
    kind = PacedKernels if paced else TritonKernels
    return functools.partial(kind, vouch=Trials(kind, protocol, device).vouch)
