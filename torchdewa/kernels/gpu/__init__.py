"""Triton kernels, which have to agree with the torch ops on a device before they are trusted.

`days.py` has the kernels, `passes/` their work on the cells, and `weights/` that on the weights.
`memory.py` lays a learner out for them, `plan.py` picks the launches, and `backend.py` makes them.
"""

import os

import torch

from ...engine.checks import Validate
from ...engine.protocol import Protocol
from ...engine.state import State
from ...engine.torch_ops import TorchOps
from ...engine.weights import HedgeWeighing
from ...protocols import Centering, Exact, ExponentialScaling, RecordWalk, Thinning, Tracking
from ...support.settings import is_exactly
from .self_check import warn_of_fallback

_SERVED = (Thinning, Centering, Tracking, RecordWalk, ExponentialScaling, Exact)
# Beyond these sizes, one program would have too much to load or to hold.
MOST_EXPERTS = 3_000_000
MOST_SERVERS_IN_A_ROW = 8192  # A maximum, a minimum or a norm needs whole rows.
_MOST_COPIES = 8192
_MOST_LANES = 10  # Of one estimate.


def supports(protocol: Protocol, state: State) -> bool:
    """Whether there are kernels for this learner. Asking does not load Triton."""
    estimator = protocol.estimator
    is_served = any(is_exactly(estimator, kind) for kind in _SERVED)
    is_served = is_served and getattr(estimator, "max_words", None) is None
    fits = estimator.n <= MOST_EXPERTS and (protocol.p == 1 or estimator.s <= MOST_SERVERS_IN_A_ROW)
    fits = fits and protocol.copies <= _MOST_COPIES and estimator.lanes <= _MOST_LANES
    return is_served and fits and isinstance(protocol.weighing, HedgeWeighing)


def build(
    protocol: Protocol, state: State, day: int, pick_shape: tuple[int, ...], validate: Validate
) -> TorchOps:
    """The kernels if Triton is here, and else the torch ops."""
    device: torch.device = state.tally.device
    try:
        if not (device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"):
            raise RuntimeError("they need CUDA, or TRITON_INTERPRET=1")
        from .backend import TritonKernels
    except Exception as error:
        warn_of_fallback(device, error)
        return TorchOps(protocol, state, day, pick_shape, validate)
    return TritonKernels(protocol, state, day, pick_shape, validate)
