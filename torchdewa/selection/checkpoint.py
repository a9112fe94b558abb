"""The format of a Selector's `state_dict`: tensors only, with the names as JSON in `settings`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..support.stored import differences, header, read_header, refusal
from .book import Book
from .heats.plan import Heats, Rules
from .heats.worst import WorstHeats

if TYPE_CHECKING:
    from torch import Tensor

FORMAT_VERSION = 2
_BINDING = "protocol", "maximize", "worst", "half_life"  # The other settings may change.


def save(book: Book, settings: Mapping[str, Any]) -> dict[str, "Tensor"]:
    import torch

    plan = book.plan
    plain = {name: getattr(book, name) for name in ("calls", "tally", "weights", "paid")}
    saved = header(FORMAT_VERSION, {**settings, **plain, "seed": plan.rules.seed})
    return saved | {name: torch.from_numpy(array.copy()) for name, array in plan.arrays().items()}


def load(
    saved: Mapping[str, Any], settings: Mapping[str, Any], rules: Rules, without: str = ""
) -> Book:
    """The prefix `without` is taken off the keys of the shards."""
    version, theirs = read_header(saved, FORMAT_VERSION)
    changed = differences({name: settings[name] for name in _BINDING}, theirs)
    if changed:
        raise refusal(f"it has {changed}. Build this Selector the same way")
    try:
        for name in theirs.keys() & {"weights", "paid"}:
            theirs[name] = {key.removeprefix(without): own for key, own in theirs[name].items()}
        book = Book(rules._replace(seed=int(theirs["seed"])), theirs["worst"])
        arrays = {name: entry.numpy(force=True).copy() for name, entry in saved.items()}
        book.calls = int(theirs["calls"])
        book.weights = dict(theirs["weights"])
        (_read_version_1 if version == 1 else _read)(book, theirs, arrays)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise refusal(f"an entry is missing or damaged ({error})") from None
    book.rework()
    return book


def _read(book: Book, theirs: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    book.tally = dict(theirs["tally"])
    book.paid = dict(theirs["paid"])
    for name, blank in book.plan.arrays().items():
        if (arrays[name].shape, arrays[name].dtype) != (blank.shape, blank.dtype):
            raise ValueError(f"`{name}` is not as `state_dict` gave it")
    book.plan.adopt(arrays)


def _read_version_1(
    book: Book, theirs: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """It had DEWA-F's guess of the pairs that were playing, and sums of readings by model."""
    book.tally = {
        key: [count, int(key in theirs["failed"])] for key, count in theirs["scored"].items()
    }
    plan = book.plan
    heats: Heats = plan.pooled if isinstance(plan, WorstHeats) else plan
    heats.round = np.array(theirs["round"])
    evidence = heats.evidence
    for key in theirs["failed"]:
        heats.failures.of_pair[:, book.models.index(key)] = heats.failures.limit
    if not theirs["models"]:
        return
    places = {key: row for row, key in enumerate(book.shards)}
    rows = np.array([places[key] for key in theirs["shards"]])
    if isinstance(plan, WorstHeats):
        plan.heard[rows] = True
        rows = np.zeros(1, int)
    old = {name.removeprefix("learner."): array for name, array in arrays.items()}
    shares = old["shares"]
    levels = old["levels"][0]
    details = old["details"][0].T
    counts, totals, checks, squares = old["sums"].transpose(1, 0, 2)
    if theirs["half_life"] is None:
        gaps, first = _gaps_of_version_1(counts, totals, old["cohorts"])
        levels = levels - levels @ shares + first + theirs["level"][0] / max(theirs["level"][1], 1)
    else:
        gaps = old["skills"][0] + old["detail_sums"][0]

    read = counts[0] > 0
    columns = np.array([book.models.index(key) for key in theirs["models"]])[read]
    pairs = np.ix_(rows, columns)
    count = np.maximum(counts[0, read] / len(rows), 1)
    evidence.gap[pairs] = (gaps + details - shares @ details)[:, read]
    evidence.count[pairs] = count
    evidence.read_in[pairs] = theirs["round"]
    evidence.variance[pairs] = 2 * (squares[0] / np.maximum(checks[0], 1))[read] / count
    evidence.readings[columns] = counts[0, read]
    evidence.level[rows] = levels
    evidence.level_count[rows] = count.max(initial=1)
    heats.picker.lag[columns] = old["weights_lag"][0, 0, read]
    heats.picker.gap[()] = old["weights_gap"][0, 0]
    if heats.forecast:
        heats.forecast.detail[:] = evidence.gap


def _gaps_of_version_1(
    counts: np.ndarray, totals: np.ndarray, cohorts: np.ndarray
) -> tuple[np.ndarray, float]:
    """How far each model was behind, and the leader's mean.

    Models that joined together met the leader of the older ones on just the rounds since then.
    """
    means = np.where(counts > 0, totals / np.where(counts > 0, counts, 1), np.finfo(float).max / 4)
    leader = -1
    behind = np.zeros(len(cohorts))
    for cohort, mean in enumerate(means):
        members = np.flatnonzero(cohorts == cohort)
        best = int(members[mean[members].argmin()])
        if cohort:
            mean[leader] = mean[leader] if counts[cohort, leader] else means[0, leader]
            behind[cohorts < cohort] += max(mean[leader] - mean[best], 0)
            best = best if mean[best] < mean[leader] else leader
        leader = best
        behind[members] = mean[members] - mean[leader]
    return behind, means[0, leader]
