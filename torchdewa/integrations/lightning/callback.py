"""The callback that steps a Selector while Lightning trains."""

import math
import os
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from ...selection.selector import Selector, checkpoint
from ...support.arguments import integer
from ...support.stored import read_header, refusal
from . import internals

FORMAT_VERSION = 1


class SelectorCallback(Callback):
    """Steps a Selector during training, with the module in eval mode, as for validation.

    It is saved in the trainer's checkpoints. Under DDP each rank scores its own shards, and all get
    the same `best`. It scores without gradients, and in the trainer's precision.

    The Selector's curves go to the trainer's loggers at the steps of `self.log`, which the
    trainer's `log_every_n_steps` sets. A step with no round since the last point gets none.

    | case | what happens |
    | --- | --- |
    | A second `fit` | With the same module it goes on. With another, see `selector` below. |
    | `ddp_spawn`, `ddp_fork` | A later `fit` starts afresh, or from its `ckpt_path`. |
    | Several callbacks | Each has its own state. The second's curves are under `callback_2/`. |

    Args:
        selector: A Selector, or a function `selector(trainer, module)` that builds each rank's.
            It is called once the module is set up, moved and cast, and again for a new module.
            A ready-made Selector that scores an earlier module is refused.
        every_n_steps: The optimizer steps between rounds.

    Examples:
        >>> from torchdewa.integrations.lightning import SelectorCallback
        >>> def build(trainer, module):
        ...     return torchdewa.Selector(module.heads, module.shards, module.error, half_life=40)
        >>> callback = SelectorCallback(build, every_n_steps=5)  # For `Trainer(callbacks=...)`.
    """

    def __init__(
        self,
        selector: Selector | Callable[[Trainer, LightningModule], Selector],
        every_n_steps: int = 1,
    ) -> None:
        if not (isinstance(selector, Selector) or callable(selector)):
            got = type(selector).__name__
            raise TypeError(f"`selector` must be a Selector, or build one, but got {got}.")
        self._selector = selector if isinstance(selector, Selector) else None
        self._build = None if isinstance(selector, Selector) else selector
        self._every = integer("every_n_steps", every_n_steps)
        self._last = 0
        self._step_before_batch = 0
        self._has_news = False  # Whether there has been a round since the curves' last point.
        self._run: tuple[Trainer, LightningModule] | None = None
        self._fitted: list[Any] | None = None  # The last module that was fitted, and its weights.
        self._place: int | None = None  # Among the trainer's callbacks of its class.
        self._early = False  # Whether a fit is being set up, so that a loaded state has to wait.
        self._loaded: dict[str, Any] | None = None
        self._own_state: dict[str, Any] | None = None  # While the Selector shows the workers'.
        self._address = internals.register(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self._address.process == os.getpid():  # A copy is a callback of its own.
            self._address = internals.register(self)

    @property
    def selector(self) -> Selector:
        """The Selector, once the trainer has set it up.

        After `ddp_spawn` or `ddp_fork`, one that was built in the workers has the results by
        name, but not the models.
        """
        internals.collect(self._address)
        if self._selector is None:
            if self._build is None or self._run is None:
                raise AttributeError("The Selector is built by the trainer. Call `fit` first.")
            self._selector = self._build(*self._run)
        return self._selector

    @selector.setter
    def selector(self, selector: Selector) -> None:
        self._selector = selector

    @property
    def state_key(self) -> str:
        """The class's name, and from the second one in a trainer, its number."""
        name = type(self).__qualname__
        if self._place is None:  # The trainer refuses equal keys before it says which is which.
            return f"{name}[at {id(self)}]"
        return f"{name}[{self._place + 1}]" if self._place else name

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        peers = [other for other in trainer.callbacks if type(other) is type(self)]  # type: ignore[attr-defined]
        self._place = peers.index(self)
        self._run = (trainer, pl_module)
        self._early = stage == "fit"
        if self._early:
            self._leave_the_last_fit(pl_module)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._leave_the_last_fit(pl_module)  # The module's own `setup` may have new weights.
        self._fitted = [pl_module, *pl_module.parameters()]
        self._early = False
        selector = self.selector.distribute() if trainer.world_size > 1 else self.selector
        if self._loaded is not None:
            loaded = self._loaded
            self._loaded = None
            selector.load_state_dict(loaded)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._last = min(self._last, trainer.global_step)  # A new trainer counts from 0.

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._step_before_batch = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step == self._step_before_batch:  # Gradients are still accumulating.
            return
        if trainer.global_step - self._last >= self._every:
            self._play_round(trainer, pl_module)
        if self._has_news and internals.is_logging_step(trainer):
            self._log_curves(trainer)

    def _play_round(self, trainer: Trainer, pl_module: LightningModule) -> None:
        modes = {module: module.training for module in pl_module.modules()}
        try:
            pl_module.eval()
            with torch.no_grad(), trainer.precision_plugin.val_step_context():
                self.selector.step()
        finally:
            for module, training in modes.items():
                module.training = training
        self._last = trainer.global_step
        self._has_news = True

    def _log_curves(self, trainer: Trainer) -> None:
        curves = self.selector.metrics() if trainer.loggers else {}
        prefix = f"callback_{self._place + 1}/" if self._place else ""
        curves = {prefix + tag: value for tag, value in curves.items() if math.isfinite(value)}
        for logger in trainer.loggers:
            logger.log_metrics(curves, internals.logging_step(trainer))
        self._has_news = False

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._address.process != os.getpid():
            result = self.state_dict() | {"tolerance": self.selector._tolerance}
            internals.send(trainer, self._address, result)

    def state_dict(self) -> dict[str, Any]:
        own = {"format_version": FORMAT_VERSION, "last_step": self._last}
        return own | {"selector": self._loaded or self.selector.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["format_version"] > FORMAT_VERSION:
            raise refusal("its callback has a newer format. Upgrade torchdewa")
        if self._early or (self._selector is None and self._run is None):
            self._loaded = state_dict["selector"]
        else:
            self.selector.load_state_dict(state_dict["selector"])
        self._last = state_dict["last_step"]

    def _leave_the_last_fit(self, module: LightningModule) -> None:
        """Keep the last fit's Selector only if it ran in this process, on these same weights."""
        own = self._own_state
        self._own_state = None
        parts = {id(part) for part in (module, *module.parameters())}
        gone = {id(part) for part in self._fitted or ()} - parts
        if self._build is not None:
            if gone or own is not None:
                self._selector = None
                self._fitted = None
        elif own is not None:
            self.selector._mirror(own)
        elif any(id(part) in gone for part in _parameters_in(self.selector)):
            raise ValueError(
                "This callback's Selector scores the module of an earlier `fit`. Give the callback "
                "a function that builds the Selector, or make a new callback."
            )

    def _receive(self, result: dict[str, Any]) -> None:
        """Show what the workers have found. This runs in the process that called `fit`."""
        if self._build is not None:
            _, theirs = read_header(result["selector"], checkpoint.FORMAT_VERSION)
            options = {name: theirs[name] for name in ("budget", "maximize", "half_life")}
            options["aggregation"] = "worst" if theirs["worst"] else "mean"
            self._selector = Selector([None], [], seed=0, tolerance=result["tolerance"], **options)
        self._own_state = self._own_state or self.selector.state_dict()
        self._last = result["last_step"]
        self.selector._mirror(result["selector"])


def _parameters_in(selector: Selector) -> list[torch.nn.Parameter]:
    modules = [model for model in selector.models.values() if isinstance(model, torch.nn.Module)]
    return [parameter for module in modules for parameter in module.parameters()]
