"""Triton kernels, which have to agree with the CPU on a device before they are trusted.

A kernel's arguments are all flat, so the lists are long. `backend.py` says what each name holds.
Conditions are often multiplied in as 0 or 1, since the threads of a program cannot branch apart.
"""

import functools
import math
import os
from collections.abc import Callable

import torch

from ...core.protocol import Protocol
from ...core.state import State
from ..torch_ops import TorchOps
from .self_check import SelfCheck, warn_of_fallback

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
        warn_of_fallback(device, error)
        return TorchOps
    kind = PacedKernels if paced else TritonKernels
    return functools.partial(kind, is_trusted=SelfCheck(kind, protocol, device).is_trusted)
