"""Messages are lists of flat arrays of numbers. Nothing is pickled."""

import struct
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..engine.estimator import Reports

Message = list[np.ndarray]

_TYPES = [np.dtype(code) for code in "u1 <u2 <u4 <u8 i1 <i2 <i4 <i8 <f4 <f8 ?".split()]
_SHORT_TYPES = (np.int8, np.int16)  # Float32 holds their numbers exactly.
_PART = struct.Struct("<BI")  # An array's type and length.


def pack(message: Sequence[np.ndarray]) -> bytes:
    pieces = (
        (_PART.pack(_TYPES.index(array.dtype), array.size), array.tobytes()) for array in message
    )
    return b"".join(piece for pair in pieces for piece in pair)


def unpack(data: np.ndarray) -> Message:
    """The arrays in a vector of bytes. They may be unaligned."""
    message = []
    start = 0
    while start < len(data):
        code, length = _PART.unpack_from(data.data, start)
        start += _PART.size
        message.append(np.frombuffer(data.data, _TYPES[code], length, start))
        start += message[-1].nbytes
    return message


def from_text(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(errors="backslashreplace"), np.uint8)


def to_text(array: np.ndarray) -> str:
    return array.tobytes().decode(errors="replace")


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """A copy of the array, in the shape and type and on the device of `like`."""
    return torch.from_numpy(array.copy()).view(like.shape).to(like.dtype).to(like.device)


def as_places(places: np.ndarray) -> np.ndarray:
    """Whole numbers from 0, in the smallest type that holds them."""
    return places.astype(np.min_scalar_type(places.max(initial=0)))


def shortened(values: np.ndarray) -> np.ndarray:
    """The same numbers, in a smaller type if one holds them all exactly."""
    largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    for short in _SHORT_TYPES:
        if largest <= np.iinfo(short).max and (values.astype(short) == values).all():
            return values.astype(short)
    if values.dtype == np.float64 and largest <= np.finfo(np.float32).max:
        single = values.astype(np.float32)
        return single if (single == values).all() else values
    return values


def from_reports(reports: Reports) -> Message:
    """The places of the cells that were sent, and their values. Only those leave the device.

    The places are left out if they are all the cells, and else the values if they are all 1.
    """
    places = reports.sent.flatten().nonzero()[:, 0]
    if len(places) == reports.sent.numel():
        return [np.empty(0, np.uint8), shortened(reports.values.numpy(force=True).ravel())]
    values = shortened(reports.values.take(places).numpy(force=True))
    return [as_places(places.numpy(force=True)), values[:0] if (values == 1).all() else values]


def count(message: Message) -> int:
    """The reports in what `from_reports` made, for one stage or for several in a row."""
    return sum(map(max, map(len, message[::2]), map(len, message[1::2])))


def to_reports(
    parts: Sequence[Message], shards: Sequence[range], own: Reports, neutral: float
) -> Reports:
    """Join what `from_reports` made of each shard's reports, on the device of this rank's `own`."""
    shape = (*own.sent.shape[:-1], shards[-1].stop)
    is_wide = any(given.dtype == np.float64 for _, given in parts)
    values = own.values.new_full(shape, neutral, dtype=torch.float64 if is_wide else None)
    sent = own.sent.new_zeros(shape)
    cells = []
    numbers = []
    for (places, given), servers in zip(parts, shards, strict=False):
        if len(places):
            row, column = np.divmod(places.astype(np.int64), len(servers))
            cells.append(row * shape[-1] + column + servers.start)
            numbers.append(given if len(given) else np.ones(len(places), np.int8))
        elif len(given):
            columns = values[..., servers.start : servers.stop]
            columns.copy_(to_tensor(given, columns))
            sent[..., servers.start : servers.stop] = True
    if cells:
        where = torch.from_numpy(np.concatenate(cells)).to(sent.device)
        values.view(-1)[where] = torch.from_numpy(np.concatenate(numbers)).to(values)
        sent.view(-1)[where] = True
    return Reports(values, sent)
