"""Hand a block of days to the CPU kernel. This loads Numba."""

import numpy as np
import torch
from torch import Tensor

from ..kernels.cpu import mixture
from ..rules.base import Tensors
from ..rules.ml_poly import LEAST_REGRET
from . import fence
from .inputs import Days
from .layers import Layer
from .losses import Loss, rounding
from .methods import Method

_ENTRIES = ("regrets", "squares", "bound")


def play(
    method: Method, loss: Loss, state: Tensors, days: Days, ahead: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`MixturePlayer._on_torch_ops`, for ML-Poly on predictions of one cell."""
    count, n, s = days.predictions.shape[:3]
    predictions = _array(days.predictions, count, n, s)
    later = predictions[:0] if ahead is None else _array(ahead, count, n, s)
    layers = [_arrays_of(layer, state) for layer in method.layers]
    forecasts = np.empty((count, s))
    trace = np.empty((count, n))
    numbers = mixture.MixtureNumbers(
        loss.name == "absolute", rounding(torch.float64), LEAST_REGRET, fence.WIDTH
    )
    given = predictions, _array(days.targets, count, s), later, numbers, forecasts, trace
    if "reach" in state:
        reach = state["reach"].numpy().copy()
        mixture.play_stacked(*layers, reach, *given)
        state["reach"] = torch.from_numpy(reach)
    else:
        mixture.play_one_rule(*layers, *given)
    for layer, arrays in zip(method.layers, layers, strict=True):
        new = zip(_ENTRIES, arrays, strict=False)
        state.update(layer.named({name: torch.from_numpy(array).mT for name, array in new}))
    return torch.from_numpy(forecasts).view(days.targets.shape), torch.from_numpy(trace)


def _array(values: Tensor, *shape: int) -> np.ndarray:
    return values.detach().double().reshape(shape).contiguous().numpy()


def _arrays_of(layer: Layer, state: Tensors) -> mixture.PolyArrays:
    """Copies, with the server as their last axis."""
    own = layer.own(state)
    regrets, squares, bound = (own[name].numpy().swapaxes(1, 2).copy() for name in _ENTRIES)
    return mixture.PolyArrays(regrets, squares, bound, own["decays"].numpy())
