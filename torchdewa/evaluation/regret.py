"""Measure a learner's regret from outside, with the true costs."""

import contextlib
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from ..distributed.messages import Message
from ..distributed.star import Topic
from ..distributed.wrapper import Distributed
from ..engine import checkpoint, inputs
from ..engine.checks import Domain, note_bad_days, take_bad_day
from ..engine.inputs import ArrayLike
from ..engine.labels import Labels
from ..engine.state import NEVER
from ..kernels.cpu.compile_policy import CompilePolicy
from ..learners.base import Learner, require_learner
from ..learners.log import LearnerLog, mean_of, words_of
from ..primitives import devices
from ..primitives.aggregation import aggregate_present
from ..primitives.devices import is_mps, widen
from ..primitives.exponents import exponent
from ..support.arguments import FilePath, plain
from ..support.stored import header, read_header
from .ledger import RegretLedger, TrueDays

if TYPE_CHECKING:
    from ..selection.selector import Selector

# A meter writes the oldest version that holds its sums. Version 2 adds experts that have slept, and
# version 3 totals for each run.
FORMAT_VERSION = 3
_COMPILE_POLICY = CompilePolicy(compile_seconds=2.0)


@functools.cache
def _kernel() -> Callable[..., bool]:
    """The kernel for one day. It is imported at its first use, since it loads Numba."""
    from ..kernels.cpu.norm import add_day

    return add_day


def true_costs(costs: Tensor, present: Tensor | None, p: float, exactly: bool = True) -> Tensor:
    """Each expert's cost over the present servers: `[days, n]` or `[days, runs, n]`, in float64.

    Unless `exactly`, they are aggregated in their own precision, which saves a copy in float64.
    """
    costs = widen(costs.cpu() if is_mps(costs.device) else costs)
    mask = None if present is None else inputs.by_cell(present, costs)
    dtype = torch.float64 if exactly else costs.dtype
    return aggregate_present(costs, mask, p, dtype).double()


def servers_present(present: Tensor | None, s: int, device: torch.device) -> Tensor | int:
    return s if present is None else present.sum(1).to(device)


class RegretMeter:
    """Keeps score of a learner against the true costs, and can log to TensorBoard.

    Regret against an expert counts only the days on which that expert was awake.

    With costs on a GPU, it adds up there, and waits for the device only when it logs or is read.
    A bad day then counts for nothing, and that read raises for it. The same holds on any device if
    the learner has `validate="later"`.

    Every run in TensorBoard has the same tags, so the learners' curves lie over each other. They
    are means over `runs`, and in a long run their points are 2% of the days apart.

    | tag | value |
    | --- | --- |
    | `0_overview/` | Copies of the curves to read first, and the leader's name as text. |
    | `regret/average` | The regret so far, over the days so far. |
    | `traffic/words`, `/share_of_ewa` | The words so far, and their share of EWA's. |
    | `traffic/bytes` | Across ranks: the size of those words. |
    | `traffic/sent_bytes`, `/sent_messages` | What was really sent since it was wrapped. |
    | `traffic/sent_share_of_ewa` | Those bytes, over an estimate of a wrapped `EWA`'s. |
    | `leaders/expert` | The likeliest expert's number. |
    | `leaders/probability_1` to `_3` | The three highest probabilities. |
    | `probs/<expert>` | Its probability. Of over 20 experts, only while that is at least 0.1. |

    Args:
        learner: A learner, or its `Distributed` wrapper. Then every rank gives its own columns to
            `update`, which sends n numbers a day to rank 0 and back. Only rank 0 logs. Or a
            `Selector`, to lay its regret over a learner's. Then give `update` the costs that the
            learner gets, `[models, shards]`, and the name of the model that was served.
        log_dir: The folder of this learner's TensorBoard run, apart from a Selector's own. Like any
            `log_dir`, it may be a URL that TensorBoard's own writer can reach, as a string.
        names: The experts' names, for the log. None takes them from the rows of a DataFrame.

    Attributes:
        day: The days seen.

    Examples:
        >>> learner = torchdewa.DEWA_S(n=10, s=4, b_e=5, seed=0)
        >>> with torchdewa.RegretMeter(learner, log_dir="runs/dewa") as meter:
        ...     for costs in torchdewa.streams.bernoulli(2000, 10, 4).tensor():
        ...         meter.update(costs, learner.step(costs))
        >>> meter.best_expert, meter.regret < 0.05
        (0, True)
    """

    def __init__(
        self,
        learner: "Learner | Distributed | Selector",
        *,
        log_dir: FilePath | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self._ranks = learner if isinstance(learner, Distributed) else None
        self.learner: Any = learner.learner if isinstance(learner, Distributed) else learner
        self._learner: Learner | None = None
        selectors = sys.modules.get("torchdewa.selection.selector")  # A learner need not load it.
        if selectors is not None and isinstance(self.learner, selectors.Selector):
            self._describe_selector(self.learner)
        else:
            self._describe_learner(self.learner)
        n = self._shape[0]
        if names is not None and len(names) != n:
            raise ValueError(f"`names` must name all {n} experts, but has {len(names)}.")
        self.day = 0
        self._polls: Tensor | int = 0
        self._unread: Tensor | int = 0  # The cells of sleepers on the servers that were present.
        self._first_bad_day: Tensor | None = None  # Since the last read.
        self._ledger = RegretLedger(n, self._runs or 1)
        leads = self._ranks is None or self._ranks._star.rank == 0
        self._log_file = (
            LearnerLog(log_dir, self._learner, names) if log_dir is not None and leads else None
        )

    def _describe_learner(self, learner: Any) -> None:
        require_learner(learner)
        self._learner = learner
        self._shape = (learner.n, learner.s)
        self._runs = learner.runs
        self._p = exponent(learner.aggregation)
        self._domain = Domain(learner.estimator.signed, self._p)
        self._start = float(learner.day), words_of(learner)
        wanted = learner._wanted_backend  # It holds for the meter's kernel too.
        probe = torch.ones(learner.n, dtype=torch.float64, device="cpu")
        as_it_is = learner.estimator.objective(probe) is probe
        is_plain = self._ranks is None and learner.runs is None and as_it_is
        self._quick = is_plain and wanted in ("auto", "fused")
        self._checks_later = learner.validate == "later" or wanted == "triton"
        self._eager = wanted == "fused"

    def _describe_selector(self, selector: "Selector") -> None:
        self._models = {name: place for place, name in enumerate(selector.models)}
        self._shape = (len(self._models), len(selector.shards))
        self._runs = None
        self._p = exponent("max" if selector._settings["worst"] else "sum")
        self._domain = Domain(True, self._p)
        self._start = 0.0, 0.0
        self._quick = False

    def update(
        self,
        costs: ArrayLike,
        played: Any,
        *,
        present: ArrayLike | None = None,
        awake: ArrayLike | None = None,
    ) -> None:
        """Take what `step` or `run` was given, and what it returned.

        Args:
            awake: The mask of the experts that were awake, `[n]` or `[T, n]`. None takes the
                learner's. Give it if the mask has changed within these days, or more than one
                `step` ago.
        """
        if self._ranks is not None:
            self._ranks._days.settle()
        if awake is None and self._learner is not None:
            awake = self._learner._engine.awake_on(int(self._start[0]) + self.day)
        if self._quick and present is None and awake is None and self._add_quickly(costs, played):
            return
        if self._ranks is None:
            with _COMPILE_POLICY.timing():
                days = self._read(costs, played, present, awake, range(self._shape[1]))
        else:
            days = self._read_on_ranks(self._ranks, costs, played, present, awake)
        if len(days.true):
            self._add(self._in_objective(days))

    def _add_quickly(self, costs: Any, played: Any) -> bool:
        """A plain day in one kernel. Returns false for any other."""
        sums = self._ledger.plain_sums if getattr(costs, "is_cpu", True) else None
        day = sums and inputs.as_plain(costs, self._shape, inputs.KERNEL_TYPES)
        if sums is None or day is None:
            return False
        pick = played.tolist() if type(played) is Tensor else played
        fits = type(pick) is int and 0 <= pick < self._shape[0]
        given = *sums, self._p, self._domain.signed, day, pick
        if not (fits and _COMPILE_POLICY.attempt("a day", lambda: _kernel()(*given), self._eager)):
            return False
        self._count(1, self._shape[1])
        return True

    def _read(self, costs: Any, played: Any, present: Any, awake: Any, servers: range) -> TrueDays:
        """Check the arguments of `update`, which are about `servers`."""
        n, s = self._shape
        labels = Labels() if self._learner is None else self._learner._engine.labels
        costs = inputs.as_tensor(labels.align_days(labels.align(costs)[0])[0])
        if self._learner is None:
            many = costs.ndim == 3
            played = list(map(self._place_of, played)) if many else self._place_of(played)
        picks = inputs.as_tensor(played, "`played`")
        # Three axes are days, or else the runs of one day. The picks tell which.
        is_runs = costs.shape[:1] == (self._runs,) and picks.ndim == 1
        many = costs.ndim == 4 or (costs.ndim == 3 and not is_runs)
        runs = self._runs if self._ranks is None else None
        costs = inputs.as_costs(costs, n, len(servers), days=many, runs=runs)
        days = len(costs) if many else None
        costs = costs if many else costs[None]
        costs = costs.cpu() if is_mps(costs.device) else costs
        waits = self._waits_for(costs)
        device = torch.device("cpu") if waits else costs.device
        if self._ranks is None:
            mask = inputs.as_present(present, s, costs.device, days)
        else:
            mask = self._ranks._own_mask(present, days)
        picks = self._read_picks(picks.to(device), days, waits)
        if awake is not None:
            awake = labels.align_mask(awake)
            awake = inputs.as_awake(awake, n, days, None if waits else device)
            asleep = ~inputs.by_cell(awake, costs).mT
            costs = costs.masked_fill(asleep, 0)
            if waits and not awake.gather(1, picks).all():
                raise ValueError(
                    "`played` has an expert that was asleep. If experts have fallen asleep since "
                    "these days, pass the days' own mask as `awake`."
                )
            awake = None if waits and awake.all() else awake
        here = servers_present(mask, len(servers), device)
        if not costs.numel():
            return TrueDays(picks.new_zeros(len(costs), 1, n, dtype=torch.float64), picks, 0, awake)
        if waits:
            self._domain.check(costs, mask, 0 if many else None, servers.start)
        true = true_costs(costs, mask, self._p, exactly=waits or costs.is_cpu)
        true = true.to(device).reshape(len(costs), -1, n)
        found = TrueDays(true, picks, here, awake)
        return (
            found if waits else self._without_bad_days(found, self._domain.fine_days(costs, mask))
        )

    def _waits_for(self, costs: Tensor) -> bool:
        """Whether to check these costs at once, and add them up on the CPU."""
        if devices.is_capturing(costs.device):
            raise RuntimeError(
                "A meter counts its days on the host, which a CUDA graph cannot replay. Call "
                "`update` outside the capture, after each replay."
            )
        if self._learner is None or self._ranks is not None:
            return True
        return costs.is_cpu and not self._checks_later

    def _read_picks(self, picks: Tensor, days: int | None, waits: bool) -> Tensor:
        """The picks as `[days, runs]`."""
        n = self._shape[0]
        shape = [size for size in (days, self._runs) if size is not None]
        in_range = not waits or ((picks >= 0) & (picks < n)).all()
        if picks.is_floating_point() or list(picks.shape) != shape or not in_range:
            raise ValueError(
                f"`played` must hold experts from 0 to {n - 1}, in the shape {shape}: "
                "pass what `step` or `run` returned."
            )
        return picks.long().reshape(1 if days is None else days, self._runs or 1)

    def _without_bad_days(self, days: TrueDays, is_fine: Tensor) -> TrueDays:
        """Note the days with a bad cost or a bad pick, and let nothing be paid on them."""
        picks = days.picks.clamp(0, self._shape[0] - 1)
        is_possible = picks == days.picks
        if days.awake is not None:
            is_possible = is_possible & days.awake.gather(1, picks)
        is_fine = is_fine & is_possible.all(1)
        if self._first_bad_day is None:
            self._first_bad_day = picks.new_full((), NEVER)
        self._first_bad_day = self._first_bad_day.to(picks.device, copy=True)
        note_bad_days(self._first_bad_day, is_fine, self.day)
        return days._replace(true=days.true.where(is_fine[:, None, None], 0), picks=picks)

    def _checked_ledger(self) -> RegretLedger:
        """The ledger, to be read. This raises, once, for what `_without_bad_days` has noted."""
        noted = self._first_bad_day
        self._first_bad_day = None
        day = None if noted is None else take_bad_day(noted.clone())
        if day is None:
            return self._ledger
        take_bad_day(self.learner._engine.backend.state.first_bad_day)  # One error will do.
        raise ValueError(
            f"The meter's day {day}, counted from 0, had a cost that is NaN, infinite or of the "
            "wrong sign, or a pick that is no expert or was asleep. That day and any later one "
            "like it count for nothing, and the meter can go on. To find the cost, build the "
            "learner with `validate=True`."
        )

    def _place_of(self, name: Any) -> int:
        if plain(name) not in self._models:
            raise ValueError(
                f"`played` has {name!r}, which the Selector did not have when this meter was "
                "built. Pass the name of the model that was served, such as `selector.best`."
            )
        return self._models[plain(name)]

    def _read_on_ranks(self, ranks: Distributed, *arguments: Any) -> TrueDays:
        own: list[TrueDays] = []
        n = self._shape[0]

        def own_message() -> Message:
            costs, played, present, awake = arguments
            own.append(self._read(costs, played, present, awake, ranks.servers))
            here = torch.as_tensor(own[0].servers, device="cpu").expand(len(own[0].true))
            return [own[0].true.numpy().ravel(), here.contiguous().numpy()]

        def join(heard: list[Message]) -> Message:
            parts, here = (
                torch.from_numpy(np.stack(arrays, -1)) for arrays in zip(*heard, strict=True)
            )
            true = true_costs(parts.view(len(here), n, len(heard)), here > 0, self._p)
            return [true.numpy().ravel(), here.sum(1).numpy()]

        reply = ranks._days.exchange(Topic.METER, own_message, join)
        true, servers = (torch.from_numpy(array.copy()) for array in reply)
        return own[0]._replace(true=true.view(-1, 1, n), servers=servers)

    def _in_objective(self, days: TrueDays) -> TrueDays:
        if self._learner is None:
            return days
        return days._replace(true=self._learner.estimator.objective(days.true))

    def _add(self, days: TrueDays) -> None:
        self._ledger.add(days, is_first=self.day == 0)
        count = len(days.true)
        servers = days.servers
        if days.awake is not None:
            unread = (servers * (~days.awake).sum(1)).sum()
            self._unread = _added(self._unread, unread)
        self._count(count, count * servers if isinstance(servers, int) else servers.sum())

    def _count(self, days: int, polls: Tensor | int) -> None:
        self.day += days
        self._polls = _added(self._polls, polls)
        if self._log_file is not None and self._log_file.is_due(self.day):
            self._write(self._log_file)

    def _write(self, log: LearnerLog) -> None:
        sent = None if self._ranks is None else self._ranks._traffic.curves()
        log.log(self.day, self.ewa_words, self.regret, sent)

    def state_dict(self) -> dict[str, Tensor]:
        """Save it beside the learner's, and a resumed curve goes on where it stopped."""
        return self._entries(self._checked_ledger().version)

    def _entries(self, version: int) -> dict[str, Tensor]:
        arrays: dict[str, Any] = {
            k: v.cpu().numpy() for k, v in self._ledger.entries(version).items()
        }
        arrays |= {"counts": np.array([self.day, int(self._polls)], np.int64), "start": self._start}
        if version > 1:
            arrays["unread"] = np.int64(int(self._unread))
        tensors = {
            name: torch.from_numpy(np.array(array, order="C")) for name, array in arrays.items()
        }
        return header(version, {"protocol": "RegretMeter"}) | tensors

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        version, _ = read_header(state_dict, FORMAT_VERSION)
        checkpoint.require_like(self._entries(version), state_dict)
        self._ledger.load(state_dict)
        self._first_bad_day = None
        self.day, self._polls = state_dict["counts"].tolist()
        self._unread = int(state_dict.get("unread", 0))
        self._start = tuple(state_dict["start"].tolist())
        if self._log_file is not None:
            self._log_file.origin = int(self._start[0])
            self._log_file.first_words = self._start[1]

    @property
    def totals(self) -> Tensor:
        """Each expert's true total cost, over the days that it was awake: `[n]`.

        It is `[runs, n]` once the runs have had costs of their own.
        """
        return self._checked_ledger().totals.squeeze(0).to("cpu", copy=True)

    @property
    def regrets(self) -> Tensor:
        """What the picks cost beyond each expert, on the days that it was awake: `[n]`.

        It is `-inf` for an expert that has never been awake, and `[runs, n]` with `runs`.
        """
        ledger = self._checked_ledger()
        regrets = (ledger.paid[:, None] - ledger.charged()).cpu()
        return regrets[0] if self._runs is None else regrets

    @property
    def total_regret(self) -> float | Tensor:
        """The largest of the `regrets`, which is against the best expert. `[runs]` with `runs`."""
        ledger = self._checked_ledger()
        regret = (ledger.paid - ledger.charged().amin(1)).cpu()
        return float(regret[0]) if self._runs is None else regret

    @property
    def regret(self) -> float | Tensor:
        """The average regret: `total_regret` for each day."""
        return self.total_regret / max(self.day, 1)

    @property
    def best_expert(self) -> int:
        """The best expert in hindsight: the one with the largest of the `regrets`."""
        return int(self._checked_ledger().charged().mean(0).argmin())

    @property
    def ewa_words(self) -> int:
        """What EWA would have sent on these days."""
        return int(self._polls) * (self._shape[0] + 1) - int(self._unread)

    def close(self) -> None:
        """Log the last day, and finish writing."""
        log = self._log_file
        self._log_file = None
        try:
            self._checked_ledger()
        finally:
            if log is not None:
                with contextlib.closing(log):
                    if self.day > log.written:
                        self._write(log)

    def __repr__(self) -> str:
        """With `runs`, the regrets are means over the replicas."""
        return (
            f"{type(self).__name__}(day={self.day}, regret={mean_of(self.regret):.4g}, "
            f"total_regret={mean_of(self.total_regret):.6g}, best_expert={self.best_expert}, "
            f"ewa_words={self.ewa_words})"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.close()


def _added(count: Tensor | int, more: Tensor | int) -> Tensor | int:
    """A count stays where its last part was made."""
    if isinstance(count, Tensor) and isinstance(more, Tensor):
        count = count.to(more.device)
    return count + more
