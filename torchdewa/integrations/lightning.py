"""A Selector in a Lightning trainer. Install it with the extra `lightning`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from .._arguments import integer
from ..core.checkpoint import refusal
from ..selector.selector import Selector

__all__ = ["SelectorCallback"]

FORMAT_VERSION = 1


class SelectorCallback(Callback):
    """Steps a Selector during training, with the module in eval mode and without gradients.

    It logs the Selector's curves to the trainer's loggers, and is saved in its checkpoints. Under
    DDP each rank scores its own shards, and all get the same `best`.

    Args:
        selector: A Selector, or a function `selector(trainer, module)` that builds each rank's.
        every_n_steps: The optimizer steps between rounds.

    Attributes:
        selector: The Selector, once the trainer has set it up.

    Examples:
        >>> from torchdewa.integrations.lightning import SelectorCallback
        >>> def build(trainer, module):
        ...     return torchdewa.Selector(module.heads, module.shards, module.error, half_life=40)
        >>> callback = SelectorCallback(build, every_n_steps=5)  # For `Trainer(callbacks=...)`.
    """

    selector: Selector

    def __init__(
        self,
        selector: Selector | Callable[[Trainer, LightningModule], Selector],
        every_n_steps: int = 1,
    ) -> None:
        if isinstance(selector, Selector):
            self.selector = selector
        elif not callable(selector):
            got = type(selector).__name__
            raise TypeError(f"`selector` must be a Selector, or build one, but got {got}.")
        self._given, self._every, self._last = selector, integer("every_n_steps", every_n_steps), 0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if callable(self._given) and not hasattr(self, "selector"):
            self.selector = self._given(trainer, pl_module)
        if trainer.world_size > 1:
            self.selector.distribute()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._last = min(self._last, trainer.global_step)  # A new trainer counts from 0.

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step - self._last < self._every:
            return
        modes = {module: module.training for module in pl_module.modules()}
        try:
            pl_module.eval()
            with torch.no_grad():
                self.selector.step()
        finally:
            for module, training in modes.items():
                module.training = training
        self._last = trainer.global_step
        curves = self.selector.metrics() if trainer.loggers else {}
        for logger in trainer.loggers:
            logger.log_metrics({k: v for k, v in curves.items() if math.isfinite(v)}, self._last)

    def state_dict(self) -> dict[str, Any]:
        own = {"format_version": FORMAT_VERSION, "last_step": self._last}
        return own | {"selector": self.selector.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["format_version"] > FORMAT_VERSION:
            raise refusal("its callback has a newer format. Upgrade torchdewa")
        self.selector.load_state_dict(state_dict["selector"])
        self._last = state_dict["last_step"]
