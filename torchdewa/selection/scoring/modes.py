"""Notice a torch module that is scored in training mode."""

import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from ...support.arguments import warn
from ...support.optional_torch import loaded_torch

if TYPE_CHECKING:
    from torch import nn


class ModeWatch:
    """Warns once. It checks the layers as they run, since `score` may call `eval()` itself."""

    def __init__(self, active: bool) -> None:
        self._active = active
        self._hooks: dict[int, list[Any]] = {}
        self._caught: list[Hashable] = []
        self._other_types: set[type] = set()  # Those known not to be modules.

    def observe(self, name: Hashable, model: Any) -> None:
        if type(model) in self._other_types or not self._active:
            return
        if not _is_module(model):
            self._other_types.add(type(model))
        elif id(model) not in self._hooks:
            hook = functools.partial(_note, self._caught, name)
            layers = filter(_differs_in_training, model.modules())
            self._hooks[id(model)] = [layer.register_forward_pre_hook(hook) for layer in layers]

    def close(self) -> None:
        while self._hooks:
            for hook in self._hooks.popitem()[1]:
                hook.remove()

    def report(self) -> None:
        if self._active and self._caught:
            self._active = False
            warn(
                f"Model {self._caught[0]!r} was scored in training mode, in which BatchNorm learns "
                "from the validation data and Dropout adds noise. Call `model.eval()` in `score`."
            )


def _is_module(model: Any) -> bool:
    torch = loaded_torch()
    return torch is not None and isinstance(model, torch.nn.Module)


def _differs_in_training(layer: "nn.Module") -> bool:
    from torch import nn

    dropouts = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d)
    alpha_dropouts = (nn.AlphaDropout, nn.FeatureAlphaDropout)
    batch_norms = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
    lazy_batch_norms = (nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d)
    if not getattr(layer, "training", False):  # A frozen TorchScript module has no mode.
        return False
    if isinstance(layer, dropouts + alpha_dropouts):
        return layer.p > 0
    return isinstance(layer, batch_norms + lazy_batch_norms)


def _note(caught: list[Hashable], name: Hashable, layer: "nn.Module", _: Any) -> None:
    if layer.training and not caught:
        caught.append(name)
