"""The interface that all learners share."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor
from torch.compiler import is_compiling

from .. import backends
from ..core.engine import Engine
from ..core.inputs import ArrayLike, CostFunction
from ..core.protocol import Protocol
from ..estimators.base import Estimator
from ..estimators.query import query_for
from ..primitives.accountant import Accountant
from ..primitives.aggregation import Aggregation, name_of
from ..primitives.devices import FLOATS
from ..primitives.weights import REVIEW_DAYS, Hedge
from ..support.arguments import choice, flag, integer, optional_positive, seed_from
from . import graph_ops
from .module import StateModule, exclusive


class Options(TypedDict, total=False):
    """The keyword arguments of every learner: see `Learner`."""

    eta: float | None
    seed: int | None
    runs: int | None
    validate: bool
    half_life: float | None
    every: int
    device: torch.device | str | int | None
    dtype: torch.dtype | None
    backend: str


class Copies(NamedTuple):
    """What makes a -P form: independent copies of a learner, under meta-level weights."""

    copies: int
    eta_meta: float | None


class Learner(StateModule):
    """Picks one of n experts each day, and then learns from the day's costs on s servers.

    Each argument can be read back as an attribute, such as `learner.n` or `learner.eta`.

    Args:
        eta: The learning rate. None adapts it to the data, and needs no horizon.
        seed: Fixes every draw. None takes one from torch's global generator.
        runs: Play this many independent replicas on the same costs. Picks gain a last axis of
            that size, and `probs` and `estimates` a first.
        validate: Check all the costs of each day. False reads only the sampled cells, and never
            waits for the device.
        half_life: The days after which old costs count half. None never forgets.
        every: Talk on one day in this many.
        device: Where the state lives.
        dtype: The state's precision. None is float64, or float32 on Apple's MPS.
        backend: "auto" uses fused kernels on CUDA; and on the CPU once they are cached, or the
            work would repay their compile. "fused" compiles them for the first day. "torch" uses
            torch ops everywhere, and "triton" asks for the GPU kernels on any device.

    Examples:
        >>> learner = torchdewa.EWA(n=3, s=2, seed=0)
        >>> played = learner.step([[0.5, 0.4], [0.1, 0.2], [0.6, 0.3]])
        >>> learner.day, int(learner.probs.argmax())
        (1, 1)
    """

    def __init__(
        self,
        estimator: Estimator,
        copies: Copies | None = None,
        /,
        *,
        eta: float | None = None,
        seed: int | None = None,
        runs: int | None = None,
        validate: bool = True,
        half_life: float | None = None,
        every: int = 1,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        eta = optional_positive("eta", eta)
        half_life = optional_positive("half_life", half_life)
        runs = None if runs is None else integer("runs", runs)
        every = integer("every", every)
        backend = choice("backend", backend, *backends.NAMES)
        validate = flag("validate", validate)
        if dtype is not None and dtype not in FLOATS:
            raise ValueError(f"`dtype` must be torch.float32 or torch.float64, but got {dtype!r}.")
        device = torch.empty(0, device=device).device

        decay = 1.0 if half_life is None else math.pow(0.5, 1 / half_life)
        estimator.rule = Hedge(eta, decay, REVIEW_DAYS * every, estimator.spike)
        estimator.every = every
        protocol = Protocol(estimator, runs or 1)
        own = estimator.settings()
        if copies is not None:
            count = integer("copies", copies.copies)
            meta_rule = Hedge(
                optional_positive("eta_meta", copies.eta_meta), decay, REVIEW_DAYS * every
            )
            protocol = Protocol(estimator, runs or 1, count, query_for(estimator), meta_rule)
            own |= {"copies": count, "eta_meta": meta_rule.eta}
        # A user's subclass keeps the name of the protocol that it extends.
        name = next(c.__name__ for c in type(self).__mro__ if Learner in c.__bases__)
        shared = {"eta": eta, "runs": runs, "half_life": half_life, "every": every}
        self._settings = {"protocol": name, **own, **shared}

        shape = (runs,) if runs else ()
        chosen = backends.Choice(backend)
        self._engine = Engine(protocol, seed_from(seed), device, dtype, validate, chosen, shape)

    def step(self, costs: ArrayLike | CostFunction, *, present: ArrayLike | None = None) -> Tensor:
        """Take a day's costs, and return the expert that was played: `expert` before the call.

        Args:
            costs: `[n, s]`. Or a function `costs(experts, server)`, which is
                called at most once for each server, with just the experts that it has to score.
            present: A bool mask, `[s]`. An absent server is not polled, called or counted.

        If anything is raised, the learner is as it was. On a tensor, this and `expert` work inside
        `torch.compile(..., fullgraph=True)`.
        """
        if is_compiling():
            if graph_ops.can_take(costs, present):
                return graph_ops.step(self._token, self._engine, costs, present)
            return self._step_outside_the_graph(costs, present)
        with self._lock:  # Not through `exclusive`, which would add a tenth to a small day.
            return self._engine.step(costs, present)

    @exclusive
    def _step_outside_the_graph(self, costs: Any, present: Any) -> Tensor:
        return self._engine.step(costs, present)

    @exclusive
    def ask(self) -> dict[int, Tensor]:
        """What today needs: for each server with anything to score, a vector of distinct experts.

        It changes nothing, so it asks the same until `tell` or `step` ends the day.

        Examples:
            >>> learner, costs = torchdewa.DEWA_S(n=10, s=3, b_e=2), torch.rand(10, 3) / 3
            >>> answers = {j: costs[experts, j] for j, experts in learner.ask().items()}
            >>> played = learner.tell(answers)
        """
        engine = self._engine
        engine.require_whole()
        return engine.ask(engine.servers).experts(engine.n)

    @exclusive
    def tell(self, answers: Mapping[int, ArrayLike]) -> Tensor:
        """End the day with each server's costs, in the order of `ask`. Returns what `step` does.

        An asked server that is left out is absent. If anything is raised, the learner is as it was.
        """
        return self._engine.tell(answers)

    @exclusive
    def run(self, costs: ArrayLike, *, present: ArrayLike | None = None) -> Tensor:
        """`step` over `[T, n, s]`, but faster. Returns `[T]` picks. `present` may be `[T, s]`."""
        picks, _ = self._engine.run(costs, present)
        return picks if self._engine.pick_shape else picks[:, 0]

    def forward(
        self, costs: ArrayLike | CostFunction, *, present: ArrayLike | None = None
    ) -> Tensor:
        """The same as `step`."""
        return self.step(costs, present=present)

    @exclusive
    def reset(self) -> None:
        """Go back to before the first day. The seed stays."""
        self._engine.reset(self._engine.seed)

    @exclusive
    def compile(self, **options: Any) -> None:
        """From now on, run `step` as one `torch.compile` graph of the torch ops."""
        self._engine.compile(options)

    @property
    def expert(self) -> Tensor:
        """The pick for the coming day: a 0-d int64 tensor."""
        if is_compiling():
            return graph_ops.expert(self._token, self._engine)
        with self._lock:
            return self._engine.backend.expert()

    @property
    @exclusive
    def probs(self) -> Tensor:
        """The distribution that `expert` was drawn from: `[n]`. With copies, their mixture."""
        state = self._coordinator().state
        probs = self._engine.estimator.probs(state.weights, state.memory)
        if state.meta is not None:
            probs = probs * state.meta.probs().mT
        return self._per_run(probs.sum(1))

    @property
    @exclusive
    def estimates(self) -> Tensor:
        """Each expert's estimated total cost: `[n]`, or `[copies, n]`."""
        state = self._coordinator().state
        totals = state.weights.totals()
        return self._per_run(totals[:, 0] if state.meta is None else totals)

    @property
    def accountant(self) -> Accountant:
        """The traffic so far: `.words`, `.polls`, `.reports` and `.bytes`."""
        return Accountant(self._tally, self._engine.n)

    @property
    @exclusive
    def day(self) -> int:
        """The days seen."""
        return self._engine.day

    @property
    def seed(self) -> int:
        """The seed in use. Keep it from an adversary, who could foresee every draw with it."""
        return self._engine.seed

    @property
    def validate(self) -> bool:
        return self._engine.validate

    @property
    def device(self) -> torch.device:
        return self._engine.device

    @property
    def dtype(self) -> torch.dtype:
        return self._engine.dtype

    @property
    def backend(self) -> str:
        """What a step on a tensor runs on: "fused" CPU kernels, "triton" kernels or "torch" ops."""
        return self._engine.backend.name

    @property
    def aggregation(self) -> Aggregation:
        """What makes an expert's true cost: "sum", "max", "min", or the p of a norm."""
        return name_of(self._engine.estimator.p)

    @exclusive
    def _tally(self) -> Tensor:
        return self._per_run(self._engine.state.tally)

    def _per_run(self, tensor: Tensor) -> Tensor:
        return tensor if self._engine.pick_shape else tensor[0]

    def _coordinator(self) -> Engine:
        if not self._engine.leads:
            raise RuntimeError(
                "Only rank 0 holds the weights. Read them there, or call `sync()` on every rank."
            )
        return self._engine

    def __getattr__(self, name: str) -> Any:
        settings = self.__dict__.get("_settings", {})
        return settings[name] if name in settings else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_settings", {}):
            raise AttributeError(f"`{name}` is fixed when a learner is built: build a new one.")
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        given = {k: v for k, v in self._settings.items() if k != "protocol" and v}
        return ", ".join(f"{name}={value!r}" for name, value in given.items())


def require_learner(learner: object) -> None:
    """The check of an argument named `learner`."""
    if not isinstance(learner, Learner):
        raise TypeError(f"`learner` must be a learner, but got {type(learner).__name__}.")
