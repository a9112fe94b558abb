"""What some devices lack. Apple's MPS has no float64, and in older releases no `cummax`."""

import math

import torch
from torch import Tensor

FLOATS = (torch.float32, torch.float64)


def is_mps(device: torch.device) -> bool:
    return device.type == "mps"


def is_capturing(device: torch.device) -> bool:
    """Whether work on this device is being recorded in a CUDA graph."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def is_capturing_anywhere() -> bool:
    """Whether this thread is recording a CUDA graph. Work on the CPU would be left out of it."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def widen(costs: Tensor) -> Tensor:
    """The costs in the smaller of float32 and float64 that holds them."""
    if costs.dtype in FLOATS:
        return costs
    exact = costs.element_size() <= 2 or is_mps(costs.device)
    return costs.to(torch.float32 if exact else torch.float64)


def move(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Like `tensor.to(device, dtype)`, but it widens after the move and narrows before it."""
    if dtype is None:
        dtype = torch.float32 if is_mps(device) and tensor.dtype == torch.float64 else tensor.dtype
    return tensor.to(device).to(dtype) if dtype == torch.float64 else tensor.to(dtype).to(device)


def running_max(values: Tensor) -> Tensor:
    """`cummax` over the last axis."""
    if not is_mps(values.device):
        return values.cummax(-1).values
    span = 1
    while span < values.shape[-1]:
        earlier = torch.nn.functional.pad(values[..., :-span], (span, 0), value=-math.inf)
        values = values.maximum(earlier)
        span = 2 * span
    return values
