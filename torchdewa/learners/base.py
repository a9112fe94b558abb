"""The interface that all learners share."""

import copy
import functools
import inspect
import zlib
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, TypedDict

import torch
from torch import Tensor
from torch.compiler import is_compiling
from typing_extensions import Self

from ..engine import inputs, roster
from ..engine.checks import Validate
from ..engine.engine import Engine
from ..engine.estimator import Estimator
from ..engine.inputs import ArrayLike, CostFunction
from ..engine.labels import Labels
from ..engine.protocol import Protocol
from ..primitives.accountant import Accountant, words_in
from ..primitives.devices import FLOATS
from ..primitives.exponents import Aggregation
from ..rules import Hedge, Rule
from ..support.arguments import choice, flag, integer, seed_from
from ..support.settings import as_call, overrides
from . import backends, graph_ops
from .module import StateModule, exclusive


class Options(TypedDict, total=False):
    """The keyword arguments of every learner: see `Learner`."""

    rule: Rule | None
    eta: float | None
    prior: ArrayLike | None
    seed: int | None
    runs: int | None
    validate: Validate
    half_life: float | None
    every: int
    device: torch.device | str | int | None
    dtype: torch.dtype | None
    backend: str


class Learner(StateModule):
    """Picks one of n experts each day, and then learns from the day's costs on s servers.

    A learner composes an estimator, a rule and an accountant. `DEWA_S` and the other named learners
    bring their own estimator, and take all the keyword arguments below. Each argument can be read
    back as an attribute, such as `learner.n` or `learner.eta`.

    If a subclass overrides `step`, then `run` and `simulate` play each day through it.
    `Distributed` cannot, and warns. To change how experts are picked, write a rule.

    No argument can be changed later, and a tensor that a learner has returned never changes.
    Several threads may step one learner.

    **Checkpoints.** `state_dict` holds all the state, alone or inside a parent module, whose
    `.half()` leaves it alone. `copy.deepcopy` works too, and so does pickling within one release.

    - `torch.distributed.checkpoint` and `get_model_state_dict` work as they are. Such a folder in
      format 1 has other keys: make it one file with `dcp_to_torch_save`, and load that.
    - For Transformers' `from_pretrained` or Accelerate's `load_checkpoint_and_dispatch`, the saved
      model must hold the learner. To add one to a model, do so after loading.
    - All of those load only the entries that the new learner has. So they leave out the labels of
      DataFrames, with a warning. Keep the frames' order, or use `load_state_dict`.

    **Inside a model.**

    - `torch.utils.checkpoint` runs a forward pass again. A second `step` is refused, and so is a
      second look at `expert` once the day has ended. Pass the pick into the checkpointed function.
    - `AveragedModel` updates only parameters and buffers, so its copy of a learner stays behind,
      with one warning. Call `load_state_dict` on that copy.

    Args:
        estimator: The protocol: an `Estimator` of your own, or one from `torchdewa.protocols`.
        copies: Leave it out. The -P forms pass their meta level here.
        rule: What turns the estimates into probabilities: see `torchdewa.rules`. None is
            `Hedge(eta, half_life)`.
        eta: The learning rate. None adapts it to the data, and needs no horizon.
        prior: n positive numbers: the weights before the first day. None makes them equal.
        seed: Fixes every draw. None takes one from torch's global generator.
        runs: Play this many independent replicas, on the same costs or each on its own. Picks gain
            a last axis of that size, and `probs` and `estimates` a first. They share `present` and
            the experts that are awake. `Distributed` takes no costs by run.
        validate: True checks all the costs of each day, which waits for the device. "later" checks
            them without waiting: a bad day counts as one on which no server is present, and the
            next `state_dict` or read of the `accountant` raises for it, once. A cost function,
            `tell`, `simulate` and `Distributed` wait anyway, so they check at once. False reads
            only the sampled cells, and never waits.
        half_life: The days after which old costs count half. None never forgets.
        every: Talk on one day in this many.
        device: Where the state lives.
        dtype: The state's precision. None is float64, or float32 on Apple's MPS.
        backend: "auto" uses fused kernels on CUDA; and on the CPU once they are cached, or the
            work would repay their compile. "fused" compiles them for the first day. "torch" uses
            torch ops everywhere, and "triton" asks for the GPU kernels on any device. Only the
            built-in estimators under `Hedge` have kernels. All else runs on torch ops. On the CPU,
            so does a learner with a `prior` or a sleeping expert.

    Examples:
        >>> learner = torchdewa.EWA(n=3, s=2, seed=0)
        >>> played = learner.step([[0.5, 0.4], [0.1, 0.2], [0.6, 0.3]])
        >>> learner.day, int(learner.probs.argmax())
        (1, 1)
    """

    # Arguments that some forms of a learner leave out of their settings, with their values then.
    _unstored: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        estimator: Estimator,
        copies: Callable[..., Protocol] | None = None,
        /,
        *,
        rule: Rule | None = None,
        eta: float | None = None,
        prior: ArrayLike | None = None,
        seed: int | None = None,
        runs: int | None = None,
        validate: Validate = True,
        half_life: float | None = None,
        every: int = 1,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        require_estimator(estimator)
        if not (copies is None or callable(copies)):
            raise TypeError(
                "`copies` is for the built-in -P forms, such as `DEWA_S_P`: leave it out."
            )
        rule = _rule_from(rule, eta, half_life)
        runs = None if runs is None else integer("runs", runs)
        every = integer("every", every)
        backend = choice("backend", backend, *backends.NAMES)
        validate = _validate_from(validate)
        if dtype is not None and dtype not in FLOATS:
            raise ValueError(f"`dtype` must be torch.float32 or torch.float64, but got {dtype!r}.")
        device = torch.empty(0, device=device).device

        first_weights = roster.as_prior(prior, estimator.n)
        self._protocol_for = functools.partial(
            copies or Protocol, rule=rule, every=every, replicas=runs or 1, prior=first_weights
        )
        protocol = self._protocol_for(estimator)
        # A user's subclass keeps the name of the protocol that it extends.
        named = (kind for kind in type(self).__mro__ if Learner in kind.__bases__)
        name = next(named, type(estimator)).__name__
        self._settings = _settings_of(name, protocol, runs)
        shape = (runs,) if runs else ()
        self._wanted_backend = backend
        build = backends.Choice(backend).build
        _, labels = Labels().align(prior)  # A Series settles the order of later frames' rows.
        given = protocol, seed_from(seed), device, dtype, validate, build, shape, labels
        self._engine = Engine(*given)

    def step(self, costs: ArrayLike | CostFunction, *, present: ArrayLike | None = None) -> Tensor:
        """Take a day's costs, and return the expert that was played: `expert` before the call.

        Args:
            costs: `[n, s]`, or `[runs, n, s]` to give each run its own. Or a function
                `costs(experts, server)`, which is called at most once for each server, with just
                the experts that it has to score.
            present: A bool mask, `[s]`. An absent server is not polled, called or counted.

        Costs may be a tensor of any real dtype and stride, a NumPy array, nested lists or a
        DataFrame, whose rows and columns go by their labels, also after a resume. No graph is
        kept, and `autocast` and `inference_mode` make no difference. A bad cost raises a
        `ValueError` that names its expert and server. If anything is raised, the learner is as it
        was.

        A learner can count costs up to about 1e231, or 8e28 in float32. A day on which every
        expert has a cost beyond that is refused, unless `validate` is "later" or False.

        **Inside `torch.compile`**, this and `expert` are custom operators, so they fit in a graph
        with `fullgraph=True`. One learner's calls keep their order, and a step counts even if
        nothing uses its result. No new day, `sleep`, `reset` or checkpoint causes a recompile.

        - A bad cost raises when the graph runs.
        - `present` as a list is a constant of the graph. Pass a tensor if it changes.
        - Costs as a function, a list or a DataFrame break the graph. So do the other members, and
          `Distributed.step`.
        - Under `mode="reduce-overhead"` the operators stay out of CUDA graphs, so no day is
          replayed. Recent versions of torch record the rest of the step, and 2.6 records none.
        """
        if is_compiling():
            if graph_ops.can_take(costs, present):
                return graph_ops.step(self._token, self._engine, costs, present)
            return self._step_outside_the_graph(costs, present)
        with self._lock:  # Not through `exclusive`, which would add a tenth to a small day.
            self._guard.before_change()
            return self._engine.step(costs, present)

    @exclusive
    def _step_outside_the_graph(self, costs: Any, present: Any) -> Tensor:
        self._guard.before_change()
        return self._engine.step(costs, present)

    @exclusive
    def ask(self) -> dict[int, Tensor]:
        """What today needs: for each server with anything to score, a vector of distinct experts.

        It changes nothing, so it asks the same until `tell` or `step` ends the day. A checkpoint
        that is taken in between resumes with the same question.

        Examples:
            >>> learner, costs = torchdewa.DEWA_S(n=10, s=3, b_e=2), torch.rand(10, 3) / 3
            >>> answers = {j: costs[experts, j] for j, experts in learner.ask().items()}
            >>> played = learner.tell(answers)
        """
        self._guard.before_read()
        engine = self._engine
        engine.require_whole()
        return engine.ask(engine.servers).experts(engine.n)

    @exclusive
    def tell(self, answers: Mapping[int, ArrayLike]) -> Tensor:
        """End the day with each server's costs, in the order of `ask`. Returns what `step` does.

        An asked server that is left out is absent. If anything is raised, the learner is as it was.
        """
        self._guard.before_change()
        return self._engine.tell(answers)

    @exclusive
    def run(self, costs: ArrayLike, *, present: ArrayLike | None = None) -> Tensor:
        """`step` over `[T, n, s]` or `[T, runs, n, s]`, but faster. Returns `[T]` picks.

        `present` may be `[T, s]`.
        """
        # A subclass that overrides both methods, or builds `step` on `run`, has its own plan.
        if overrides(self, Learner, "step") and not overrides(self, Learner, "run"):
            if not _is_running(self.step):
                return self._run_day_by_day(costs, present)[0]
        self._guard.before_change()
        picks, _ = self._engine.run(costs, present)
        return picks if self._engine.pick_shape else picks[:, 0]

    @exclusive
    def _run_with_words(self, costs: Tensor, present: Tensor | None) -> tuple[Tensor, Any]:
        """The picks and the words of each day, through a subclass's methods if it has any."""
        if overrides(self, Learner, "step") or overrides(self, Learner, "run"):
            return self._run_day_by_day(costs, present)
        self._guard.before_change()
        return self._engine.run(costs, present, words=True)

    def _run_day_by_day(self, costs: Any, present: Any) -> tuple[Tensor, Tensor]:
        """Call a subclass's `step`, or else its `run`, on each day. Undo them all if one raises."""
        engine = self._engine
        mask = inputs.as_present(present, engine.s, engine.device, len(costs))
        picks = engine.state.tally.new_empty(len(costs), *engine.pick_shape)
        words = [words_in(engine.state.tally)]
        before = engine.state.map(torch.clone), engine.seed, engine.day, engine.part
        labels = engine.labels
        try:
            for t, today in enumerate(costs):
                given = {} if mask is None else {"present": mask[t]}
                if overrides(self, Learner, "step"):
                    picks[t] = self.step(today, **given)
                else:
                    picks[t] = self.run(today[None], **given)[0]
                words.append(words_in(engine.state.tally))
        except BaseException:
            engine.restore(*before)
            engine.labels = labels
            raise
        return picks, torch.stack(words).diff(dim=0)

    def forward(
        self, costs: ArrayLike | CostFunction, *, present: ArrayLike | None = None
    ) -> Tensor:
        """The same as `step`."""
        return self.step(costs, present=present)

    @exclusive
    def sleep(self, experts: Any) -> None:
        """Leave these experts out until they `wake`. At least one expert must stay awake.

        A sleeper is not picked, read or counted, and its costs may be NaN. It is charged the
        learner's own cost, so it neither gains nor loses on the learner. This, `wake` and `restart`
        draw the coming `expert` again.

        The weights are fixed before the day, so unbiased estimates stay unbiased, and the bounds
        hold against each expert over the days that it was awake (Chernov and Vovk, 2009).

        - An expert sleeps on all the servers or on none.
        - A sample of `b_e` experts is drawn from all n, and the sleepers in it are skipped.
        - DEWA-C, and DEWA-T for a sum, report late. So a change between two reports shifts an
          expert's total by a part of what was held back.

        Args:
            experts: One expert or several, by number or by a DataFrame's label; or a mask, `[n]`.

        Examples:
            >>> learner = torchdewa.EWA(n=3, s=1)
            >>> learner.sleep(0)
            >>> played = learner.step([float("nan"), 0.7, 0.2])
            >>> learner.awake.tolist(), int(learner.probs.argmax())
            ([False, True, True], 2)
        """
        self._rearrange(roster.to_sleep, experts)

    @exclusive
    def wake(self, experts: Any) -> None:
        """Let these experts take part again. They are given as for `sleep`."""
        self._rearrange(roster.to_wake, experts)

    @exclusive
    def restart(self, expert: int | str, like: int | str | None = None) -> None:
        """Forget an expert's past, as when a new model takes its place. A sleeper stays asleep.

        It takes the weight and the estimate of `like`. Without `like`, it takes its prior share of
        the weight among the experts that are awake.

        What the servers held back of its past is dropped. To a `RegretMeter` it is the same expert
        as before.

        Examples:
            >>> learner = torchdewa.EWA(n=4, s=1)
            >>> picks = learner.run(torch.tensor([[0.1], [0.5], [0.5], [0.9]]).repeat(100, 1, 1))
            >>> learner.restart(3)
            >>> learner.probs.round(decimals=2).tolist()
            [0.75, 0.0, 0.0, 0.25]
        """
        self._rearrange(roster.to_restart, expert, like)

    def _rearrange(self, make: Callable[..., roster.Rearrangement], *arguments: Any) -> None:
        self._guard.before_change()
        engine = self._engine
        engine.require_whole()
        change = engine.change_from(make, *arguments)
        if change is not None:
            engine.rearrange(engine.rearranged(change))

    @exclusive
    def resized(self, s: int) -> Self:
        """A new learner for s servers, with all that this one has learnt. This one stays as it is.

        The weights, the coming pick, the day and the count of words go on. Of DEWA-T and DEWA-C,
        the servers that leave hand what they have yet to report to those that stay. That is lost
        for any server whose part this learner lacks, as rank 0's checkpoint lacks the others'.

        Examples:
            >>> learner = torchdewa.DEWA_T(n=10, s=3, seed=0)
            >>> picks = learner.run(torchdewa.streams.gaussian(500, 10, 3).tensor())
            >>> smaller = learner.resized(2)
            >>> smaller.s, smaller.day, torch.equal(smaller.probs, learner.probs)
            (2, 500, True)
        """
        self._guard.before_read()
        self._engine.raise_for_bad_days()
        protocol = self._protocol_for(self.estimator.resized(integer("s", s)))
        engine = self._engine.resized(protocol)
        twin = copy.deepcopy(self, {id(self._engine): engine})
        twin._settings = _settings_of(self._settings["protocol"], protocol, self.runs)
        return twin

    @exclusive
    def reset(self) -> None:
        """Go back to before the first day, with every expert awake. The seed stays."""
        self._engine.reset(self._engine.seed)
        self._guard.note_load()

    @exclusive
    def compile(self, **options: Any) -> None:
        """From now on, run `step` as one `torch.compile` graph of the torch ops."""
        self._engine.use_backend(backends.Choice(self._wanted_backend, options).build)

    @property
    def expert(self) -> Tensor:
        """The pick for the coming day: a 0-d int64 tensor."""
        if is_compiling():
            return graph_ops.expert(self._token, self._engine)
        with self._lock:
            self._guard.before_read()
            return self._engine.backend.expert()

    @property
    @exclusive
    def probs(self) -> Tensor:
        """The distribution that `expert` was drawn from: `[n]`. With copies, their mixture."""
        engine = self._coordinator()
        return self._per_run(engine.protocol.probs(engine.backend.state))

    @property
    @exclusive
    def estimates(self) -> Tensor:
        """Each expert's estimated total cost: `[n]`, or `[copies, n]`."""
        engine = self._coordinator()
        return self._per_run(engine.protocol.totals(engine.backend.state))

    @property
    @exclusive
    def awake(self) -> Tensor:
        """The mask of the experts that are awake: `[n]`."""
        return self._engine.awake().to(self.device)

    @property
    def prior(self) -> Tensor | None:
        """The prior, as probabilities: `[n]`."""
        prior = self._engine.protocol.weighing.prior
        return None if prior is None else prior.clone()

    @property
    def accountant(self) -> Accountant:
        """The traffic so far: `.words`, `.polls`, `.reports`, `.bits` and `.bytes`."""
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
    def validate(self) -> Validate:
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
        return self._engine.estimator.aggregation

    @property
    def estimator(self) -> Estimator:
        """The protocol's estimator."""
        return self._engine.estimator

    @property
    def rule(self) -> Rule:
        """The weight rule."""
        return self._engine.protocol.rule

    @exclusive
    def _tally(self) -> Tensor:
        self._engine.raise_for_bad_days()
        return self._per_run(self._engine.backend.state.tally)

    def _per_run(self, tensor: Tensor) -> Tensor:
        return tensor if self._engine.pick_shape else tensor[0]

    def _coordinator(self) -> Engine:
        self._guard.before_read()
        if not self._engine.part.coordinator:
            raise RuntimeError(
                "Only rank 0 holds the weights. Read them there, or call `sync()` on every rank."
            )
        return self._engine

    def __getattr__(self, name: str) -> Any:
        settings = self.__dict__.get("_settings", {})
        if name in settings:
            return settings[name]
        return self._unstored[name] if name in self._unstored else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        settings = self.__dict__.get("_settings")
        if settings is not None and (name in settings or name in self._unstored):
            raise AttributeError(f"`{name}` is fixed when a learner is built: build a new one.")
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        given = {k: v for k, v in self._settings.items() if k != "protocol" and v}
        if "rule" in given:  # It shows its own `eta` and `half_life`.
            given = {k: v for k, v in given.items() if k not in ("eta", "half_life")}
            given["rule"] = self.rule
        if "prior" in given:
            given["prior"] = self.prior
        if type(self) is Learner:
            own = self._engine.protocol.settings
            shared = (
                f"{k}={v!r}" for k, v in given.items() if k.removeprefix("estimator_") not in own
            )
            return ", ".join([repr(self.estimator), *shared])
        return ", ".join(f"{name}={value!r}" for name, value in given.items())


def require_estimator(estimator: object) -> None:
    if not isinstance(estimator, Estimator):
        got = f"the class {estimator.__name__}" if isinstance(estimator, type) else repr(estimator)
        raise TypeError(
            f"`estimator` must be an instance of `torchdewa.Estimator`, but got {got}. Pass one "
            "such as `protocols.Thinning(n, s, b_e)`, or use a named learner such as `DEWA_S(n, s, "
            "b_e)`."
        )
    name = type(estimator).__name__
    if not hasattr(estimator, "aggregation"):
        raise TypeError(f"{name}.__init__ must call `super().__init__(n, s)`.")
    if not overrides(estimator, Estimator, "report"):
        raise TypeError(f"{name} must define `report(costs, day)`.")


def require_rule(rule: object) -> None:
    if not isinstance(rule, Rule | None):
        raise TypeError(
            "`rule` must be an instance of `rules.Rule`, such as `rules.MLPoly()`, but got "
            f"{rule!r}."
        )


def _validate_from(validate: Any) -> Validate:
    if not isinstance(validate, str):
        return flag("validate", validate)
    if validate != "later":
        raise TypeError(f'`validate` must be True, False or "later", but got {validate!r}.')
    return "later"


def _rule_from(rule: Rule | None, eta: float | None, half_life: float | None) -> Rule:
    require_rule(rule)
    if rule is None:
        return Hedge(eta, half_life)
    if eta is not None or half_life is not None:
        raise ValueError(
            "`eta` and `half_life` are short for `rule=rules.Hedge(eta, half_life)`, so they "
            "cannot come with a `rule`. Give them to the rule."
        )
    return rule._as_built() if isinstance(rule, Hedge) else rule


def _settings_of(name: str, protocol: Protocol, runs: int | None) -> dict[str, Any]:
    """What a checkpoint must agree on. Its text is part of the format, so the order stays."""
    rule = protocol.rule
    eta = rule.settings().get("eta")
    shared = {"eta": eta, "runs": runs, "half_life": rule.half_life, "every": protocol.every}
    if type(rule) is not Hedge:
        shared["rule"] = as_call(type(rule).__name__, rule.settings())
    if protocol.weighing.prior is not None:  # Its numbers are in the state.
        checksum = zlib.crc32(protocol.weighing.prior.float().numpy().tobytes())
        shared["prior"] = f"{checksum:08x}"
    taken = {"protocol", "rule", "prior", "training", *shared}
    own = {f"estimator_{k}" if k in taken else k: v for k, v in protocol.settings.items()}
    return {"protocol": name, **own, **shared}


def _is_running(method: Any) -> bool:
    """Whether we have been called from within this method."""
    code = getattr(inspect.unwrap(method), "__code__", None)
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return frame is not None


def require_learner(learner: object) -> None:
    """The check of an argument named `learner`."""
    if not isinstance(learner, Learner):
        raise TypeError(f"`learner` must be a learner, but got {type(learner).__name__}.")
