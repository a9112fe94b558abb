"""The work of `select`: play the protocols for a sum on equal traffic, and say how they did."""

import argparse
import math
import shlex
from collections.abc import Callable
from functools import partial

from ..evaluation.comparison import Comparison, LearnerSummary, compare
from ..evaluation.ranking import rank_models, weighted
from ..evaluation.simulation import simulate
from ..learners.base import Learner
from ..learners.log import words_of
from ..protocols.dewa_c import DEWA_C
from ..protocols.dewa_s import DEWA_S
from ..protocols.dewa_t import DEWA_T
from ..protocols.ewa import EWA
from ..readers.named_costs import NamedCosts
from ..support.text import counted
from . import common, other_ways, report, sources
from .comparing import shifted
from .verdict import Verdict, plain_verdict

_OURS = "DEWA-T"
_SYNC = "periodic sync"
_EVERYTHING = "send everything"
_STANDARD_ERRORS = 2  # A smaller difference between two regrets is called a tie.


def run(options: argparse.Namespace) -> None:
    device = common.usable_device(options.device)
    given = other_ways.load_or_explain(options, rankings=())
    days, n, s = given.costs.shape
    if min(days, n) < 2:
        raise ValueError(
            f"Choosing online takes at least two models and two steps, but this has "
            f"{counted(n, 'model')} and {counted(days, 'step')}. `torchdewa compare` ranks it."
        )
    data = weighted(shifted(given, is_norm=False))
    models = rank_models(given, 1, "mean")
    verdict = plain_verdict(given, models, 1, "mean")
    shared = {"runs": options.seeds, "seed": options.seed, "half_life": options.half_life}
    trial = DEWA_T(n, s, device=device, **shared)
    everything = simulate(trial, data).ewa_words
    builders = _on_equal_traffic(data, max(words_of(trial), 1), everything)
    learners = {label: build(n, s, device=device, **shared) for label, build in builders.items()}

    source = sources.label_of(options)
    folder = common.make_folder(options.out, source, options.file)
    with common.progress(days * len(learners)) as bar:
        comparison = compare(learners, data, models, folder, bar.update)
    print(_text(comparison, verdict, source, options.seeds))
    print(f"\nCurves: tensorboard --logdir {shlex.quote(str(folder))}")


def _on_equal_traffic(
    data: NamedCosts, words: float, everything: int
) -> dict[str, Callable[..., Learner]]:
    """DEWA-T takes `words` in all, and EWA `everything`. The others are set to DEWA-T's."""
    days, n, _ = data.costs.shape
    unasked = partial(DEWA_S, b_e=n, server_initiated=True)  # Polls would take s words a day.
    # The paper's form sends a report for each `scale` of cost. Only hindsight can fit that.
    scale = float(data.costs.numpy().sum(dtype="float64")) / words
    return {
        _OURS: DEWA_T,
        "centered DEWA-S": partial(unasked, center=True, reports=words / days),
        "DEWA-S": partial(unasked, scale=scale or 1.0),
        _SYNC: partial(DEWA_C, b_e=n, every=max(1, round(everything / words))),
        _EVERYTHING: EWA,
    }


def _text(comparison: Comparison, verdict: Verdict, source: str, runs: int) -> str:
    day, server = comparison.data._reading.units
    rows = {row.learner: row for row in comparison.rows}
    ours = rows[_OURS]
    cells = [
        [
            row.learner,
            f"{row.share_of_ewa:.1%}",
            f"{row.regret:.3g}",
            report.ends_on(row),
        ]
        for row in comparison.rows
    ]
    ending = f"ends on {ours.final_expert} in {ours.agreement:.0%} of {counted(runs, 'run')}"
    if not ours.agreement:
        ending = "finds no difference between the models"
    sync = rows[_SYNC]
    outcome = (
        f"Choosing online, {_OURS} {ending}, with {ours.share_of_ewa:.0%} of the traffic of "
        f"sending everything. It has {_against(ours, rows[_EVERYTHING], runs)} sending everything, "
        f"and {_against(ours, sync, runs)} a periodic sync that sends {sync.share_of_ewa:.0%}."
    )
    legend = (
        f"Traffic: what the {server}s sent, as a share of everything. Regret: what the picks cost "
        f"in a {day} beyond the best model, added up over the {server}s. Ends on: the favourite "
        f"after the last {day}, and the share of the runs that agree."
    )
    parts = [
        report.heading(verdict, source),
        report.wrap(outcome),
        common.table([["protocol", "traffic", "regret", "ends on"], *cells], "<>><"),
        report.wrap(legend),
        report.notes_of(comparison, verdict, with_costs=True),
    ]
    return "\n\n".join(filter(None, parts))


def _against(ours: LearnerSummary, other: LearnerSummary, runs: int) -> str:
    error = math.hypot(ours.regret_std, other.regret_std) / math.sqrt(runs)
    if abs(ours.regret - other.regret) <= _STANDARD_ERRORS * error:
        return "about the same regret as"
    return "less regret than" if ours.regret < other.regret else "more regret than"
