"""Users' costs and masks: turned into tensors, checked, and refused with the reason."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..estimators.base import widen
from ..kernels.cpu.check import bind_check

CostFunction = Callable[[Tensor, int], Any]
ArrayLike = Tensor | np.ndarray | Sequence[Any]

FLOATS = (torch.float32, torch.float64)
_NATIVE = {*FLOATS, torch.float16, torch.bfloat16, torch.bool, torch.uint8}
_NATIVE |= {torch.int8, torch.int16, torch.int32, torch.int64}
_KERNEL_TYPES = (np.dtype(np.float32), np.dtype(np.float64))
_CHECK_CELLS = 1 << 22


def as_tensor(value: Any, name: str = "`costs`") -> Tensor:
    """A real tensor without a graph. It shares the memory of `value` wherever it can."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, but got {value.dtype}.")
        value = value.detach() if value.layout == torch.strided else value.detach().to_dense()
        return value if value.dtype in _NATIVE else widen(value)
    nested = isinstance(value, list | tuple)
    try:
        if nested and _holds_tensors(value):
            return torch.stack([as_tensor(item, name) for item in value])
        masked = isinstance(value, np.ma.MaskedArray)
        array = value.astype(float).filled(np.nan) if masked else np.asarray(value)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must have rows of equal length: {error}") from None
    if array.dtype.kind not in "biuf":
        got = f"{type(value).__name__} of {array.dtype}" if array.ndim else type(value).__name__
        raise TypeError(f"{name} must be a tensor, an array or lists of numbers, but got {got}.")
    if array.itemsize > 8 or not (array.dtype.isnative and array.flags.aligned):
        array = array.astype(np.float64)
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if array.flags.writeable:
        return as_tensor(torch.from_numpy(array))
    with warnings.catch_warnings():  # Torch fears a write to it, and none is made.
        warnings.simplefilter("ignore", UserWarning)
        return as_tensor(torch.from_numpy(array))


def _holds_tensors(value: Any) -> bool:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return isinstance(value, Tensor)


def as_costs(value: Any, n: int, s: int, *, days: bool) -> Tensor:
    """The costs of one day, `[n, s]`, or with `days` of many, `[T, n, s]`."""
    costs = as_tensor(value)
    if s == 1 and not days and costs.shape == (n,):
        return costs[:, None]
    if costs.ndim == 2 + days and costs.shape[-2:] == (n, s):
        return costs
    wanted = f"[T, n, s] = [T, {n}, {s}]" if days else f"[n, s] = [{n}, {s}]"
    hint = ""
    if costs.ndim == 2 + days and costs.shape[-2:] == (s, n):
        hint = " It looks transposed: experts come before servers, so pass `costs.mT`."
    elif costs.shape[-2:] == (n, s):
        hint = " Use `step` for one day, and `run` for many."
    raise ValueError(f"`costs` must have shape {wanted}, but got {list(costs.shape)}.{hint}")


def as_present(value: Any, s: int, device: torch.device, days: int | None = None) -> Tensor | None:
    """The mask of the present servers as `[days, s]`, from `[s]` or, with `days`, `[days, s]`."""
    if value is None:
        return None
    present = as_tensor(value, "`present`")
    if present.dtype != torch.bool:
        raise TypeError(f"`present` must be a mask of bools, but got {present.dtype}.")
    if present.shape not in ((s,), (days, s)):
        wanted = f"[s] = [{s}]" + ("" if days is None else f" or [T, s] = [{days}, {s}]")
        raise ValueError(f"`present` must have shape {wanted}, but got {list(present.shape)}.")
    return present.to(device).expand(1 if days is None else days, s)


def to_device(costs: Tensor, device: torch.device) -> Tensor:
    """Like `costs.to(device)`, but MPS has no float64."""
    narrow = device.type == "mps" and costs.dtype == torch.float64
    return (costs.float() if narrow else costs).to(device)


def fits_kernels(costs: Tensor) -> bool:
    """Whether the CPU kernels can read these costs where they lie."""
    return costs.dtype in FLOATS and costs.is_cpu and costs.is_contiguous()


def as_plain_day(costs: Any, shape: tuple[int, int]) -> np.ndarray | None:
    """The quick way in: `[1, n, s]` if the kernels can read `costs` as it is, and else None."""
    if type(costs) is Tensor:
        try:
            costs = costs.numpy()
        except (RuntimeError, TypeError):  # It has a graph, or a device or type that NumPy lacks.
            return None
    if type(costs) is np.ndarray and costs.shape == shape and costs.dtype in _KERNEL_TYPES:
        return costs[None] if costs.flags.carray else None
    return None


def check(
    costs: Tensor,
    present: Tensor | None,
    extra: Tensor | None = None,
    *,
    kernels: bool = False,
    first_day: int | None = None,
    first_server: int = 0,
) -> Tensor | None:
    """Raise unless the present servers' costs, `[days, n, s]`, are finite and >= 0.

    This reads from the device once. The vector `extra` comes along, and is returned on the CPU.
    """
    quick = kernels and present is None and fits_kernels(costs)
    if quick and bind_check(costs.numel())(costs.numpy()):
        return extra
    days = max(1, _CHECK_CELLS // (costs.shape[1] * costs.shape[2]))
    found: list[Tensor] = []
    for start in range(0, len(costs), days):
        block = costs[start : start + days]
        if present is not None:
            by_server = torch.stack([block.amin(1), block.amax(1)])
            block = by_server.masked_fill(~present[start : start + days].to(costs.device), 0)
        low, high = block.aminmax()
        found = [low.minimum(found[0]), high.maximum(found[1])] if found else [low, high]
    summary = widen(torch.stack(found))
    summary = (summary if extra is None else torch.cat([summary, extra])).cpu()
    if not 0 <= summary[0] <= summary[1] < math.inf:
        refuse(costs, present, first_day, first_server)
    return None if extra is None else summary[2:]


def refuse(
    costs: Tensor, present: Tensor | None, first_day: int | None, first_server: int = 0
) -> NoReturn:
    """Raise the error for the first bad cell. `first_day` numbers the days of a `run`."""
    days = max(1, _CHECK_CELLS // (costs.shape[1] * costs.shape[2]))
    for start in range(0, len(costs), days):
        bad = is_bad(costs[start : start + days])
        if present is not None:
            bad &= present[start : start + days, None].to(bad.device)
        if bad.any():
            day, expert, server = map(int, np.unravel_index(int(bad.byte().argmax()), bad.shape))
            source = "`costs`" if first_day is None else f"`costs[{first_day + start + day}]`"
            value = float(costs[start + day, expert, server])
            raise bad_cost(f"{source} holds", value, expert, first_server + server)
    raise ValueError("`costs` changed while it was being checked: pass a copy.")


def is_bad(costs: Tensor) -> Tensor:
    return ~(costs.isfinite() & (costs >= 0))


def bad_cost(source: str, value: float, expert: int, server: int) -> ValueError:
    """The error for one bad cost, with its likely cure."""
    if math.isnan(value):
        what, cure = "NaN", "If the server is away, leave it out with `present`."
    elif math.isinf(value):
        what, cure = f"infinity ({value})", "Clamp them to the worst cost that you allow."
    else:
        what, cure = f"a negative cost ({value:g})", "Add one constant to all of them."
    place = f"for expert {expert} on server {server}"
    return ValueError(f"{source} {what} {place}. Costs must be finite and >= 0. {cure}")
