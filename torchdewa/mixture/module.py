"""`Mixture`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from ..distributed.wrapper import Distributed
from ..engine.labels import Labels, is_labelled
from ..learners.base import Learner, require_learner, require_rule
from ..primitives.accountant import UPDATE, Accountant
from ..primitives.devices import move
from ..readers.named_forecasts import Forecasts
from ..rules import Rule
from ..rules.base import Tensors
from ..support.arguments import FilePath, choice, flag, integer, real
from ..support.settings import as_call
from . import checkpoint, history, inputs
from .inputs import Days
from .losses import Loss, LossFunction
from .methods import Method, OneRule, OnRanks, Stacked, ThroughProtocol
from .player import MixturePlayer

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class _Run(NamedTuple):
    """The checked arguments of `run`."""

    days: Days
    is_bare: bool
    delay: int
    labels: Labels
    data: Forecasts | None


class Mixture(torch.nn.Module):
    """Blends n experts' predictions on s servers, and learns the weights as the targets come in.

    A server is a site, a series or an example. It predicts the weighted mean of the forecasts that
    it has. Predictions are `[n, s, ...]`, with NaN where an expert has none. Targets are
    `[s, ...]`, with NaN where one is not known. Trailing dimensions, such as horizons, share their
    weights.

    The default needs no tuning, and does not depend on the unit of the data. It leaves out a wild
    forecast, and blends the rest in six ways by ML-Poly: with shared weights or each server's own,
    and with three lengths of memory. One more ML-Poly blends those six and the median.

    Args:
        n: The number of experts.
        s: The number of servers.
        loss: "squared", "absolute", or any `loss(prediction, target)` on one day's `[s, ...]` that
            autograd can follow.
        rule: Use this one rule from `torchdewa.rules`, with no guard, in place of the default.
        per_server: With a `rule`, give each server weights of its own.
        learner: Learn one vector of weights through this learner's protocol for a sum. With
            `Distributed(learner, share_probs=True)`, build the mixture on every rank, and give it
            the predictions and targets of that rank's `servers` only.
        drift: With a `learner`, the servers are sent new weights once these have moved this far in
            total variation. 0 sends every change.
        log_dir: The folder of a TensorBoard run. It gets `loss/mixture`, `loss/mean` and
            `loss/median` as means so far, and `weights/<expert>` for the 20 heaviest.
        backend: As for a `Learner`: whether `run` may compile its CPU kernel. That serves the
            default and `MLPoly`, under the two named losses and without trailing dimensions.

    Examples:
        >>> mix = torchdewa.Mixture(n=2, s=1)
        >>> for day in range(300):  # One expert is 1 too low, and the other 3 too high.
        ...     predictions = torch.tensor([[day - 1.0], [day + 3.0]])
        ...     forecast = mix(predictions)
        ...     mix.update(predictions, torch.tensor([day]))
        >>> mix.weights.round(decimals=2).tolist()
        [[0.75], [0.25]]
    """

    def __init__(
        self,
        n: int,
        s: int,
        loss: str | LossFunction = "squared",
        *,
        rule: Rule | None = None,
        per_server: bool = False,
        learner: Learner | Distributed | None = None,
        drift: float = 0.15,
        log_dir: FilePath | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.n = integer("n", n)
        self.s = integer("s", s)
        self.learner = learner
        self._loss = Loss(loss)
        per_server = flag("per_server", per_server)
        drift = real("drift", drift, "a number from 0 to 1")
        if not 0 <= drift <= 1:
            raise ValueError(f"`drift` must be a number from 0 to 1, but got {drift}.")
        backend = choice("backend", backend, "auto", "fused", "torch")
        self._method = _method_for(self.n, self.s, rule, per_server, learner, drift)
        self._player = MixturePlayer(self._method, self._loss, backend)
        self._settings = {
            "protocol": "Mixture",
            "n": self.n,
            "s": self.s if learner is None else learner.s,
            "loss": self._loss.name or "a function",
            "rule": None if rule is None else as_call(type(rule).__name__, rule.settings()),
            "per_server": per_server,
            "drift": None if learner is None else drift,
        }
        if isinstance(learner, Distributed):
            self.s = len(learner.servers)
            log_dir = None if learner._star.rank else log_dir
        self._state = self._method.start() | history.start(self.n)
        self._pending: Days | None = None  # What a `run` with a delay has yet to learn from.
        self._labels = Labels()
        self._log = None if log_dir is None else history.MixtureLog(log_dir)

    def forward(self, predictions: Any) -> Any:
        """The forecast, `[s, ...]`, from predictions `[n, s, ...]`. It changes nothing.

        A server without a forecast gets NaN. Gradients flow to the predictions. A DataFrame with a
        row for each expert and a column for each server gives a Series.
        """
        aligned, labels = self._labels.align(predictions)
        checked, is_bare = inputs.read_predictions(aligned, self.n, self.s, days=False)
        forecast = _like(self._player.forecast(self._state_on(checked.device), checked), checked)[0]
        if is_bare:
            return forecast[0]
        if is_labelled(predictions):
            import pandas

            return pandas.Series(forecast.numpy(), labels.axes[1]).loc[predictions.columns.unique()]
        return forecast

    def update(self, predictions: Any, targets: Any) -> None:
        """Learn from one day. If anything is raised, the mixture is as it was.

        If targets come late, keep each day's predictions, and call this once its targets are in.
        """
        try:
            aligned, labels = self._labels.align(predictions)
            days = self._read(aligned, inputs.aligned_targets(targets, labels), many=False)[0]
        except Exception as error:
            if not isinstance(self.learner, Distributed):
                raise
            return self.learner._fail(error)
        self._play(days, None, 0, labels, progress=False)

    def run(
        self,
        predictions: Any,
        targets: Any = None,
        *,
        delay: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Forecast each day from the days before it, and learn from it. Returns `[T, s, ...]`.

        Args:
            predictions: `[T, n, s, ...]`. Or what `load_forecasts` gives or takes, without
                `targets`. The result is then a DataFrame of its rows, with a column "Mixture".
            targets: `[T, s, ...]`.
            delay: Hold each day's targets back for this many more days. The last ones wait for the
                next `run`, and an `update` drops them. None is 0, or what `load_forecasts` found.
            progress: Whether a long run shows a bar. None does on a terminal or in a notebook.
        """
        read: list[_Run] = []

        def check() -> int:
            read.append(self._read_run(predictions, targets, delay))
            waiting = 0 if self._pending is None else len(self._pending.targets)
            return max(0, waiting + len(read[0].days.targets) - read[0].delay)

        if isinstance(self.learner, Distributed):
            self.learner._agree_on_days(check)
        else:
            check()
        days, is_bare, delay, labels, data = read[0]
        forecasts = _like(
            self._play(days, self._pending, delay, labels, progress), days.predictions
        )
        if data is not None:
            return data._to_frame(forecasts, labels)
        return forecasts[:, 0] if is_bare else forecasts

    def summary(self, forecasts: Any, predictions: Any, targets: Any = None) -> "pandas.DataFrame":
        """The mean loss of `forecasts`, beside that of each expert and of the simple blends.

        The other arguments are those of `run`. Where an expert has no forecast it gets the mean's,
        and `coverage` is the share that was its own. The best fixed blend is found in hindsight.
        """
        from .summary import summarize

        data = _as_labelled(predictions, targets)
        names = self._names()
        if data is not None:
            forecasts = data._from_frame(forecasts) if is_labelled(forecasts) else forecasts
            predictions = data.predictions
            targets = data.targets
            names = data.experts
        return summarize(
            forecasts, self._read(predictions, targets, many=True)[0], self._loss, names
        )

    def plot_weights(self) -> "Figure":
        """A Matplotlib figure of the weights over the days so far, averaged over the servers."""
        return history.plot(self._state, self._names())

    @property
    def weights(self) -> Tensor:
        """Each expert's weight on each server: `[n, s]`. With a `learner`, as the servers have it.

        The default also gives a share to the day's median, which is left out here.
        """
        method = self._method
        return method.by_expert(method.weigh(self._state)).expand(self.s, -1).mT.clone()

    @property
    def day(self) -> int:
        """The days that it has learnt from."""
        return int(self._state["day_count"])

    @property
    def accountant(self) -> Accountant:
        """With a `learner`: its traffic, and a word for each weight that is sent to a server."""
        learner = self.learner
        if learner is None:
            raise RuntimeError("Only a mixture with a `learner` counts words. Give it one.")

        def tally() -> Tensor:
            both_ways = learner.accountant._totals().clone()
            both_ways[UPDATE] += self._state["updates"].to(both_ways.device)
            return both_ways

        return Accountant(tally, self.n)

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v}" for k, v in self._settings.items() if v and k != "protocol")

    def _names(self) -> list[Any]:
        return list(self._labels.axes[0] if self._labels.axes else range(self.n))

    def _read(self, predictions: Any, targets: Any, many: bool) -> tuple[Days, bool]:
        checked, is_bare = inputs.read_predictions(predictions, self.n, self.s, many)
        alike = self._loss.name is not None
        return Days(checked, inputs.read_targets(targets, checked, is_bare, many, alike)), is_bare

    def _read_run(self, predictions: Any, targets: Any, delay: int | None) -> "_Run":
        data = _as_labelled(predictions, targets)
        labels = self._labels
        if data is not None:
            predictions, targets, labels = data._in_the_order_of(labels)
            delay = data.delay if delay is None else delay
        delay = integer("delay", 0 if delay is None else delay, 0)
        return _Run(*self._read(predictions, targets, many=True), delay, labels, data)

    def _play(
        self, days: Days, pending: Days | None, delay: int, labels: Labels, progress: bool | None
    ) -> Tensor:
        """Play the days on a copy of the state, which takes its place if all goes well."""
        learner = self.learner
        undo = learner.state_dict() if learner is not None and len(days.targets) > 1 else None
        state = dict(self._state_on(days.predictions.device))
        try:
            if isinstance(learner, Distributed):
                learner._name_the_experts(labels)
            played = self._player.play(state, days, pending, delay, progress)
            _refuse_overflow(state)
        except BaseException:
            if learner is not None and undo is not None:
                learner.load_state_dict(undo)
            raise
        first = self.day
        self._state = state | history.extended(state, played.trace, first)
        self._pending = played.pending
        self._labels = labels
        if self._log is not None:
            self._state |= self._log.log(self._state, played, days, self._loss, self._names())
        return played.forecasts

    def _state_on(self, device: torch.device) -> Tensors:
        """The state follows the predictions to their device."""
        if self._state["day_count"].device == device:
            return self._state
        dtype = inputs.precision_on(device)
        return {
            name: move(entry, device, dtype if entry.is_floating_point() else None)
            for name, entry in self._state.items()
        }

    # The state is not kept in buffers, which a parent would cast to half precision.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._state = self._state_on(fn(self._state["day_count"]).device)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        entries = checkpoint.entries(self._settings, self._state, self._pending, self._labels)
        destination.update({prefix + name: entry for name, entry in entries.items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        given = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        own = {name: entry for name, entry in given.items() if "." not in name}
        if not own:
            _, _, missing_keys, _, _ = arguments
            missing_keys.append(f"{prefix}format_version")
            return
        loaded = checkpoint.load(self._settings, self._state, own, self.s)
        if self.learner is not None:  # Torch would load it later, when this part had been taken.
            of_learner = {k.removeprefix("learner."): v for k, v in given.items() if k not in own}
            self.learner.load_state_dict(of_learner)
        self._state, self._pending, self._labels = loaded


def _method_for(
    n: int, s: int, rule: Rule | None, per_server: bool, learner: Any, drift: float
) -> Method:
    require_rule(rule)
    if per_server and rule is None:
        raise ValueError("`per_server` needs a `rule`. The default has both kinds of weights.")
    if learner is None:
        return Stacked(n, s) if rule is None else OneRule(rule, n, s if per_server else 1)
    on_ranks = isinstance(learner, Distributed)
    require_learner(learner.learner if on_ranks else learner)
    if on_ranks and not (learner.share_probs and learner.s >= learner._star.size):
        raise ValueError(
            "Across ranks, a mixture needs `Distributed(learner, share_probs=True)`, and at least "
            "one server for each rank."
        )
    if on_ranks and s == len(learner.servers):
        s = learner.s
    if rule is not None:
        raise ValueError("`learner` brings its own rule: give the `rule` to the learner.")
    is_sum = learner.aggregation == "sum" and getattr(learner, "power", 1) == 1
    if (learner.n, learner.s, learner.runs) != (n, s, None) or not is_sum:
        raise ValueError(
            f"`learner` must be one for the plain sum, with n={n}, s={s} and no `runs`, such as "
            f"DEWA_T({n}, {s}). It is {learner}."
        )
    return (OnRanks if on_ranks else ThroughProtocol)(learner, drift)


def _refuse_overflow(state: Tensors) -> None:
    if (
        torch.stack([entry.sum().to(state["history"].dtype) for entry in state.values()])
        .isnan()
        .any()
    ):
        raise ValueError(
            "The slopes of the loss, times the predictions, have overflowed. Divide the "
            "predictions and the targets by a constant, and give NaN for one that has diverged."
        )


def _as_labelled(predictions: Any, targets: Any) -> Forecasts | None:
    """The labelled data that stands for both arguments, if there is any."""
    if targets is not None:
        if isinstance(predictions, Forecasts):
            raise TypeError("What `load_forecasts` gives has its own targets: leave `targets` out.")
        return None
    if isinstance(predictions, Forecasts):
        return predictions
    if not hasattr(predictions, "columns"):
        raise TypeError(
            "`targets` is missing. Only a table, or what `load_forecasts` gives, has them."
        )
    from ..readers.forecasts import load_forecasts

    return load_forecasts(predictions)


def _like(forecasts: Tensor, predictions: Tensor) -> Tensor:
    """In the predictions' own type, if that is a float."""
    return forecasts.to(predictions.dtype) if predictions.is_floating_point() else forecasts
