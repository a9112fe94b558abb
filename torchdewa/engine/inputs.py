"""Users' costs and masks: turned into tensors of the right shape, or refused with the reason."""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..primitives.devices import FLOATS, move, widen

CostFunction = Callable[[Tensor, int], Any]
ArrayLike = Tensor | np.ndarray | Sequence[Any]

_NATIVE = {*FLOATS, torch.float16, torch.bfloat16, torch.bool, torch.uint8}
_NATIVE |= {torch.int8, torch.int16, torch.int32, torch.int64}
KERNEL_TYPES = (np.dtype(np.float32), np.dtype(np.float64))
_SHORT = 48  # Up to this length, a tensor is copied faster through a list.


def as_tensor(value: Any, name: str = "`costs`") -> Tensor:
    """A real tensor without a graph. It shares the memory of `value` wherever it can."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, but got {value.dtype}.")
        value = value.detach() if value.layout == torch.strided else value.detach().to_dense()
        return value if value.dtype in _NATIVE else widen(value)
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.DataFrame | pandas.Series):
        value = _from_frame(value, pandas)
    try:
        device = _device_within(value) if isinstance(value, list | tuple) else None
        if device is not None:
            return torch.stack([move(as_tensor(item, name), device) for item in value])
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


def _from_frame(frame: Any, pandas: Any) -> np.ndarray:
    """Nullable and mixed columns of numbers would come out as objects."""
    array = frame.to_numpy()
    kinds = frame.dtypes if frame.ndim == 2 else [frame.dtype]
    if array.dtype == object and all(map(pandas.api.types.is_numeric_dtype, kinds)):
        return frame.to_numpy(np.float64, na_value=np.nan)
    return array


def _device_within(values: Sequence[Any]) -> torch.device | None:
    """The device of the first tensor in nested lists, if there is one."""
    if set(map(type, values)) <= {float, int}:
        return None
    for value in values:
        if isinstance(value, Tensor):
            return value.device
        device = _device_within(value) if isinstance(value, list | tuple) else None
        if device is not None:
            return device
    return None


def as_vector(value: Any, count: int, server: int, source: str) -> Tensor:
    """A copy of one server's costs of the `count` experts that it was asked about."""
    name = f"{source} for server {server}"
    costs = as_tensor(value, name)
    if costs.shape != (count,) and not (count == 1 and costs.ndim == 0):
        raise ValueError(
            f"{name} must have shape [{count}], one cost for each expert that it was asked about, "
            f"but got {list(costs.shape)}."
        )
    return widen(costs).reshape(count).clone()


def join_answers(answers: Iterable[tuple[int, int, Any]], source: str) -> Tensor:
    """`as_vector` of each (server, count, value), end to end on the CPU.

    Torch's operations take microseconds however small, so a short tensor is copied as a list.
    """
    pieces: list[Any] = []
    wide = False
    for server, count, value in answers:
        short = type(value) is Tensor and count <= _SHORT and value.shape == (count,)
        if short and value.dtype in FLOATS:
            piece = value.tolist()
        else:
            array = as_plain(value, (count,), KERNEL_TYPES)
            if array is None:
                array = as_vector(value, count, server, source).numpy(force=True)
            value = array.copy()
            piece = value
        if value.dtype.itemsize == 8:
            wide = True
        pieces.append(piece)
    dtype = np.float64 if wide else np.float32
    if all(type(piece) is list for piece in pieces):
        return torch.from_numpy(np.fromiter(itertools.chain.from_iterable(pieces), dtype))
    return torch.from_numpy(np.concatenate(pieces, dtype=dtype))


def as_costs(value: Any, n: int, s: int, *, days: bool, runs: int | None = None) -> Tensor:
    """The costs of one day, `[n, s]`, or with `days` of many, `[T, n, s]`.

    With `runs`, there may be an axis of that size before the experts.
    """
    costs = as_tensor(value)
    if s == 1 and not days and costs.shape == (n,):
        return costs[:, None]
    first = 1 if days else 0  # The first axis of a day.
    day = costs.shape[first:]
    if day == (n, s) or day == (runs, n, s):
        return costs
    over = "T, " if days else ""
    wanted = f"[{over}n, s] = [{over}{n}, {s}]"
    if runs is not None:
        wanted += f" or [{over}runs, n, s] = [{over}{runs}, {n}, {s}]"
    hint = ""
    if day == (s, n) or day == (runs, s, n):
        hint = " It looks transposed: experts come before servers, so pass `costs.mT`."
    elif costs.shape[-2:] == (n, s):
        hint = " Use `step` for one day, and `run` for many."
    raise ValueError(f"`costs` must have shape {wanted}, but got {list(costs.shape)}.{hint}")


def by_cell(present: Tensor, costs: Tensor) -> Tensor:
    """The mask `[days, s]`, on the device of `costs` and with as many axes."""
    present = present.to(costs.device)
    return present[:, None] if costs.ndim == 3 else present[:, None, None]


def as_present(value: Any, s: int, device: torch.device, days: int | None = None) -> Tensor | None:
    """The mask of the present servers as `[days, s]`, from `[s]` or, with `days`, `[days, s]`."""
    return None if value is None else _as_daily_mask(value, "`present`", "s", s, days, device)


def as_awake(
    value: Any, n: int, days: int | None = None, device: torch.device | None = None
) -> Tensor:
    """The same for the experts that are awake. Without a `device`, each day must have one."""
    awake = _as_daily_mask(value, "`awake`", "n", n, days, device or torch.device("cpu"))
    if device is None and not awake.any(1).all():
        day = int(awake.any(1).byte().argmin())
        raise ValueError(f"`awake` has every expert asleep on day {day}. Leave that day out.")
    return awake


def _as_daily_mask(
    value: Any, name: str, axis: str, size: int, days: int | None, device: torch.device
) -> Tensor:
    mask = as_tensor(value, name)
    if mask.dtype != torch.bool:
        raise TypeError(f"{name} must be a mask of bools, but got {mask.dtype}.")
    if mask.shape not in ((size,), (days, size)):
        wanted = f"[{axis}] = [{size}]"
        wanted += "" if days is None else f" or [T, {axis}] = [{days}, {size}]"
        raise ValueError(f"{name} must have shape {wanted}, but got {list(mask.shape)}.")
    return mask.to(device).expand(1 if days is None else days, size)


def fits_kernels(costs: Tensor) -> bool:
    """Whether the CPU kernels can read these costs where they lie."""
    return costs.dtype in FLOATS and costs.is_cpu and costs.is_contiguous()


def as_plain(value: Any, shape: tuple[int, ...], types: tuple[np.dtype, ...]) -> np.ndarray | None:
    """The quick way in: an array if kernels can read `value` as it is, and else None."""
    if type(value) is Tensor:
        try:
            value = value.numpy()
        except (RuntimeError, TypeError):  # It has a graph, or a device or type that NumPy lacks.
            return None
    if type(value) is np.ndarray and value.shape == shape and value.dtype in types:
        return value if value.flags.carray else None
    return None
