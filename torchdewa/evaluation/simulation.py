"""Play learners on costs, and record their regret and traffic."""

import contextlib
import itertools
import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..engine import inputs
from ..engine.inputs import ArrayLike
from ..learners.base import Learner, require_learner
from ..primitives.exponents import exponent
from ..readers.named_costs import NamedCosts
from ..streams.adversary import Adversary
from ..support.arguments import FilePath, integer
from .ledger import TrueDays
from .regret import RegretMeter, servers_present, true_costs

if TYPE_CHECKING:
    import pandas

Costs = ArrayLike | NamedCosts | Iterable[ArrayLike] | Adversary

_CHUNK_CELLS = 1 << 22


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` saw. The first three are `[T]`, or `[T, runs]` with `runs`.

    Attributes:
        experts: The expert played on each day.
        regret: The average regret after each day.
        words: The words sent up to and on each day.
        totals: Each expert's true total cost, over the days that it was awake: `[n]`. It is
            `[runs, n]` if each run had its own costs.
        ewa_words: What EWA would have sent in all.
        regrets: The total regret against each expert, as `RegretMeter` has it.

    Examples:
        >>> stream = torchdewa.streams.bernoulli(200, 10, 4)
        >>> result = torchdewa.simulate(torchdewa.EWA(10, 4), stream)
        >>> result.best_expert, int(result.words[-1])
        (0, 8800)
    """

    experts: Tensor
    regret: Tensor
    words: Tensor
    totals: Tensor = field(repr=False)
    ewa_words: int
    regrets: Tensor | None = field(default=None, repr=False)

    @property
    def best_expert(self) -> int:
        """The best expert in hindsight."""
        behind = self.totals if self.regrets is None else -self.regrets
        return int(behind.view(-1, self.totals.shape[-1]).mean(0).argmin())

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each day, counted from 1; and with `runs`, for each run too."""
        import pandas

        places = np.indices(self.experts.shape).reshape(self.experts.ndim, -1)
        keys = {"day": places[0] + 1} | ({"run": places[1]} if len(places) > 1 else {})
        series = {"expert": self.experts, "regret": self.regret, "words": self.words}
        return pandas.DataFrame(keys | {k: v.flatten().numpy() for k, v in series.items()})


def simulate(
    learner: Learner,
    costs: Costs,
    *,
    log_dir: FilePath | None = None,
    days: int | None = None,
    present: ArrayLike | None = None,
    awake: ArrayLike | None = None,
) -> Simulation:
    """Play `learner`, from where it stands, and measure it against the true costs.

    Args:
        costs: A tensor, `[T, n, s]` or `[T, runs, n, s]`; what `load_costs` or `load_hpob` gives; a
            stream of such tensors or of single days, `[n, s]`; or an adversary, a function from
            `probs` to the day's costs.
        log_dir: The folder of this learner's TensorBoard run.
        days: Stop after this many days. An adversary needs it.
        present: For a tensor, the mask of the present servers: `[s]` or `[T, s]`.
        awake: For a tensor, the mask of the experts that are awake: `[n]` or `[T, n]`. The learner
            is put to `sleep` and woken to match. None leaves it as it is.
    """
    results = simulate_together(
        [learner], costs, [log_dir], days=days, present=present, awake=awake
    )
    return results[0]


def simulate_together(
    learners: Sequence[Learner],
    costs: Costs,
    log_dirs: Sequence[FilePath | None] | None = None,
    *,
    days: int | None = None,
    present: ArrayLike | None = None,
    awake: ArrayLike | None = None,
    advance: Callable[[int], Any] = lambda days: None,
) -> list[Simulation]:
    """`simulate` for learners of one size and aggregation, in one pass over the costs."""
    first = learners[0]
    require_learner(first)
    names = costs.experts if isinstance(costs, NamedCosts) else None
    days = None if days is None else integer("days", days)
    chunks = _chunks(first, costs, days, present, awake)
    folders = log_dirs or [None] * len(learners)
    with contextlib.ExitStack() as stack:
        players: list[_Player] = []
        for chunk, mask, who in chunks:
            if not players:  # Only now, so that bad costs leave no log behind.
                for learner, log_dir in zip(learners, folders, strict=True):
                    players.append(stack.enter_context(_Player(learner, log_dir, names)))
            true = true_costs(chunk, mask, exponent(first.aggregation)).cpu()
            true = true.reshape(len(chunk), -1, first.n)
            for player in players:
                if who is not None:
                    player.learner.wake(who)
                    player.learner.sleep(~who)
                player.play(chunk, mask, true)
                advance(len(chunk))
    if not players:
        raise ValueError("`costs` has no days. Pass at least one, or a stream that is not used up.")
    return [player.result() for player in players]


class _Player(RegretMeter):
    """A meter that drives its learner, and remembers each day."""

    def __init__(self, learner: Learner, log_dir: FilePath | None, names: list[str] | None) -> None:
        super().__init__(learner, log_dir=log_dir, names=names)
        # Picks, regret and words. Small pieces would fragment the heap between the costs' chunks.
        self._series: list[array[Any]] = [array(kind) for kind in "qdq"]

    def play(self, costs: Tensor, present: Tensor | None, true: Tensor) -> None:
        start = 0
        while start < len(costs):
            # The log reads the learner's state, so a run must end on each logged day.
            span = len(costs) if self._log_file is None else self._log_file.due - self.day
            days = slice(start, start + span)
            mask = None if present is None else present[days]
            picks, words = self.learner._run_with_words(costs[days], mask)
            picks = picks.cpu().view(len(picks), -1)
            servers = servers_present(mask, self.learner.s, picks.device)
            awake = self.learner._engine.awake_on(self.learner.day - 1)
            awake = None if awake is None else awake.cpu().expand(len(picks), -1)
            seen = self._in_objective(TrueDays(true[days], picks, servers, awake))
            regret = self._ledger.curve(seen, is_first=self.day == 0)
            self._add(seen)
            for series, more in zip(self._series, (picks, regret, words), strict=True):
                series.frombytes(more.numpy(force=True).tobytes())
            start += span

    def result(self) -> Simulation:
        picks, regret, words = (
            torch.from_numpy(np.array(a)).view(self.day, -1) for a in self._series
        )
        series = (
            picks,
            regret / torch.arange(1, self.day + 1, device="cpu")[:, None],
            words.cumsum(0),
        )
        if self.learner.runs is None:
            series = series[0][:, 0], series[1][:, 0], series[2][:, 0]
        return Simulation(*series, self.totals, self.ewa_words, self.regrets)


def _chunks(
    learner: Learner, costs: Costs, days: int | None, present: Any, awake: Any
) -> Iterator[tuple[Tensor, Tensor | None, Tensor | None]]:
    """Checked costs, `[days, n, s]`, of a size that bounds the memory; and their masks.

    The same experts, `[n]`, are awake on all the days of a chunk.
    """
    n = learner.n
    s = learner.s
    engine = learner._engine
    seen = 0
    if isinstance(costs, NamedCosts):
        present = costs.present if present is None else present
        costs = costs.costs
    for piece in _pieces(learner, costs, days):
        aligned, labels = engine.labels.align(piece)
        block = inputs.as_tensor(aligned)
        many = block.ndim >= 3 or piece is costs
        block = engine.as_costs(block, days=many)
        block = block if many else block[None]
        mask = inputs.as_present(present, s, block.device, len(block))
        who = None if awake is None else inputs.as_awake(labels.align_mask(awake), n, len(block))
        block = block[: None if days is None else days - seen]
        mask = None if mask is None else mask[: len(block)]
        starts = set(range(0, len(block), max(1, _CHUNK_CELLS // math.prod(block.shape[1:]))))
        if who is None:
            engine.check(block, mask, seen)
        else:
            who = who[: len(block)]
            starts |= set((who.diff(dim=0).any(1).nonzero()[:, 0] + 1).tolist())
        spans = list(itertools.starmap(slice, itertools.pairwise([*sorted(starts), len(block)])))
        masks = [None if mask is None else mask[span] for span in spans]
        if who is not None and engine.validate:
            for span, here in zip(spans, masks, strict=True):
                domain = engine.backend.domain._replace(awake=who[span.start])
                domain.check(block[span], here, seen + span.start)
        engine.labels = labels
        for span, here in zip(spans, masks, strict=True):
            yield block[span], here, None if who is None else who[span.start]
        seen += len(block)
        if seen == days:
            return


def _pieces(learner: Learner, costs: Any, days: int | None) -> Iterable[Any]:
    if not callable(costs):
        whole = isinstance(costs, Tensor | np.ndarray | str) or not isinstance(costs, Iterable)
        return [costs] if whole else costs
    if days is None:
        raise ValueError("`days` must say how long an adversary plays.")
    if learner.runs is not None:
        raise ValueError("An adversary plays one learner, without `runs`: loop over seeds.")
    return (costs(learner.probs) for _ in range(days))
