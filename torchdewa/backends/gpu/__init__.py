"""Triton kernels, which have to agree with the torch ops on a device before they are trusted."""

import os

import torch

from ..._arguments import warn
from ...core.protocol import Protocol
from ...core.state import State
from ..torch_ops import TorchOps

KERNELS = ("thinning", "walk", "threshold", "exact", "tracking")
_verified: set[str] = set()
_broken: set[torch.device] = set()


def choose(protocol: Protocol, state: State) -> type[TorchOps]:
    """The kernels if there are any for this learner and they work here, or else the torch ops."""
    estimator, device = protocol.estimator, state.tally.device
    fits = estimator.kernel in KERNELS and state.weights.lag.dtype == torch.float64
    if not fits or device in _broken:
        return TorchOps
    try:
        if not (device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"):
            raise RuntimeError("they need CUDA, or TRITON_INTERPRET=1")
        from .backend import TritonKernels

        # Kernels are compiled for their sizes and settings, so each such form has its own trial.
        form = estimator.settings(), estimator.rule, protocol.replicas, protocol.copies
        if (key := repr((device, form, protocol.meta_rule))) not in _verified:
            _verify(TritonKernels, protocol, device)
            _verified.add(key)
    except Exception as error:
        _broken.add(device)
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        warn(
            f"The Triton kernels cannot be used on {device} ({cause}). Using the slower torch ops."
        )
        return TorchOps
    return TritonKernels


def _verify(kernels: type[TorchOps], protocol: Protocol, device: torch.device) -> None:
    n, s, days = protocol.estimator.n, protocol.estimator.s, 3
    # The rows overlap in memory, so that the input is small at any size.
    generator = torch.Generator("cpu").manual_seed(0)
    noise = torch.rand(7 * days + 3 * n + s, generator=generator, dtype=torch.float32, device="cpu")
    costs, states = noise.to(device).as_strided((days, n, s), (7, 3, 1)), []
    present = costs[:, 0] > 0.2
    for kind in (kernels, TorchOps):
        state = protocol.start(0, torch.float64).map(lambda part: part.to(device, copy=True))
        backend = kind(protocol, state, protocol.estimator.every - 1, (protocol.replicas,))
        for day in range(days):
            mask = present[day : day + 1] if day == 1 else None
            backend.play(costs[day : day + 1], mask, check=day == 2)
        states.append([state.tally.double(), state.weights.totals()])
    for ours, theirs in zip(*states, strict=True):
        # Float32 may order two costs otherwise, and so move a few reports in a million.
        if not torch.allclose(ours, theirs, rtol=1e-5, atol=1e-5 * float(theirs.abs().max())):
            raise RuntimeError("their results differ from the torch ops'")
