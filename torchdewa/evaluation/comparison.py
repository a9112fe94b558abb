"""Play a lineup of learners on one set of costs, and sum up how each did."""

import csv
import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import torch

from ..learners.base import Learner
from ..readers.named_costs import NamedCosts
from .names import slugs, spreadsheet_text
from .simulation import Simulation, simulate_together

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Row:
    """One learner's means over its replicas. `regret` is the average for a day."""

    learner: str
    regret: float
    regret_std: float
    words_per_day: float
    bytes_per_day: float
    share_of_ewa: float
    final_expert: str  # The likeliest expert at the end, in the most replicas.
    agreement: float  # The share of the replicas that end on it.
    backend: str
    settings: str


@dataclass(frozen=True)
class Comparison:
    data: NamedCosts
    rows: list[Row]
    simulations: dict[str, Simulation]

    @property
    def best(self) -> tuple[str, float]:
        """The best expert in hindsight, and its mean cost."""
        result = next(iter(self.simulations.values()))
        return self.data.experts[result.best_expert], float(result.totals.min()) / len(result.words)

    def to_json(self, **context: Any) -> str:
        data, (best, best_cost) = self.data, self.best
        report = {
            "format_version": FORMAT_VERSION,
            **context,
            "days": len(data.costs),
            "experts": data.experts,
            "servers": data.servers,
            "notes": data.notes,
            "best_expert": best,
            "best_cost": best_cost,
            "learners": list(map(asdict, self.rows)),
        }
        return json.dumps(report, indent=2)

    def write_csv(self, path: Path) -> None:
        # The mark tells Excel that this is UTF-8.
        with path.open("w", newline="", encoding="utf-8-sig") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(column.name for column in fields(Row))
            for row in map(asdict, self.rows):
                writer.writerow(
                    spreadsheet_text(v) if isinstance(v, str) else v for v in row.values()
                )


def compare(
    learners: Mapping[str, Learner],
    data: NamedCosts,
    log_dir: Path,
    advance: Callable[[int], Any],
) -> Comparison:
    """Play fresh learners with `runs`. Each logs to its own folder in `log_dir`."""
    folders = [log_dir / name for name in slugs(list(learners))]
    results = simulate_together(list(learners.values()), data, folders, advance=advance)
    simulations = dict(zip(learners, results, strict=True))
    rows = [_row(label, learners[label], simulations[label], data) for label in learners]
    return Comparison(data, rows, simulations)


def _row(label: str, learner: Learner, result: Simulation, data: NamedCosts) -> Row:
    regret, days = result.regret[-1], len(result.regret)
    words = float(result.words[-1].double().mean())
    votes = learner.probs.argmax(-1).cpu().bincount()
    return Row(
        learner=label,
        regret=float(regret.mean()),
        regret_std=float(regret.std()) if len(regret) > 1 else 0.0,
        words_per_day=words / days,
        bytes_per_day=float(torch.as_tensor(learner.accountant.bytes).cpu().double().mean()) / days,
        share_of_ewa=words / max(result.ewa_words, 1),
        final_expert=data.experts[int(votes.argmax())],
        agreement=int(votes.max()) / len(regret),
        backend=learner.backend if data.present is None else "torch",
        settings=repr(learner),
    )
