"""The format of a Selector's `state_dict`: tensors only, with the names as JSON in `settings`.

`torch.distributed.checkpoint` loads into the tensors of a new Selector. So from version 3 on, their
sizes depend on the names of the models and shards alone. Version 2 had `tally`, `weights` and
`paid` in the JSON.
"""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...support.stored import differences, header, read_header, refusal
from .rounds.plan import RoundPlan, RoundRules
from .rounds.worst_shard import WorstShardPlan
from .shard_keys import prefix, split
from .state import Costs, SelectorState

if TYPE_CHECKING:
    from torch import Tensor

FORMAT_VERSION = 3
_ROOM_FOR_SETTINGS = 512  # In bytes. They take about half of that.
_MUST_MATCH = "protocol", "maximize", "worst", "half_life"  # The other settings may change.


def save(state: SelectorState, settings: Mapping[str, Any]) -> dict[str, "Tensor"]:
    import torch

    plan = state.plan
    places = [split(key) for key in state.shards]
    names = {"models": state.models, "shards": [name for _, name in places]}
    paid = np.zeros((len(state.shards), len(state.models)))
    is_paid = np.zeros(paid.shape, bool)
    for shard, costs in state.paid.items():
        for model, cost in costs.items():
            paid[state.place_of(shard, model)] = cost
            is_paid[state.place_of(shard, model)] = True
    arrays = plan.arrays() | {
        "model_tallies": np.array(list(state.tally.values()), np.int64),
        "shard_weights": np.array(list(state.weights.values()), float),
        "shard_ranks": np.array([-1 if rank is None else rank for rank, _ in places], np.int64),
        "open_costs": paid,
        "open_mask": is_paid,
    }
    stored = {**settings, **names, "calls": state.calls, "seed": plan.rules.seed}
    saved = header(FORMAT_VERSION, stored, size=len(json.dumps(names)) + _ROOM_FOR_SETTINGS)
    return saved | {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}


def load(saved: Mapping[str, Any], settings: Mapping[str, Any], rules: RoundRules) -> SelectorState:
    version, stored = read_header(saved, FORMAT_VERSION)
    changed = differences({name: settings[name] for name in _MUST_MATCH}, stored)
    if changed:
        raise refusal(f"it has {changed}. Build this Selector the same way")
    try:
        state = SelectorState(rules._replace(seed=int(stored["seed"])), stored["worst"])
        arrays = {name: entry.numpy(force=True).copy() for name, entry in saved.items()}
        if version >= 3:
            stored |= _by_key(stored["models"], stored["shards"], arrays)
        state.calls = int(stored["calls"])
        state.weights = dict(stored["weights"])
        read = _read_version_1 if version == 1 else _read
        read(state, stored, arrays)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise refusal(f"an entry is missing or damaged ({error})") from None
    state.mark_stale()
    return state


def _by_key(
    models: list[str], names: list[str], arrays: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """What version 2 had in its JSON."""
    ranks = zip(arrays["shard_ranks"].tolist(), names, strict=True)
    shards = [name if rank < 0 else prefix(rank) + name for rank, name in ranks]
    paid: Costs = {}
    for row, column in np.argwhere(arrays["open_mask"]):
        paid.setdefault(shards[row], {})[models[column]] = float(arrays["open_costs"][row, column])
    return {
        "tally": dict(zip(models, arrays["model_tallies"].tolist(), strict=True)),
        "weights": dict(zip(shards, arrays["shard_weights"].tolist(), strict=True)),
        "paid": paid,
    }


def _read(
    state: SelectorState, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    state.tally = dict(stored["tally"])
    state.paid = dict(stored["paid"])
    for name, blank in state.plan.arrays().items():
        if arrays[name].shape != blank.shape or arrays[name].dtype != blank.dtype:
            raise ValueError(f"`{name}` is not as `state_dict` gave it")
    state.plan.adopt(arrays)


def _read_version_1(
    state: SelectorState, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Version 1 stored a DEWA-F learner: its guess of each pair, and sums of readings by model."""
    state.tally = {
        key: [count, int(key in stored["failed"])] for key, count in stored["scored"].items()
    }
    plan = state.plan
    rounds: RoundPlan = plan.pooled if isinstance(plan, WorstShardPlan) else plan
    rounds.round = np.array(stored["round"])
    evidence = rounds.evidence
    for key in stored["failed"]:
        rounds.failures.of_pair[:, state.models.index(key)] = rounds.failures.limit
    if not stored["models"]:
        return
    places = {key: row for row, key in enumerate(state.shards)}
    rows = np.array([places[key] for key in stored["shards"]])
    if isinstance(plan, WorstShardPlan):
        plan.heard[rows] = True
        rows = np.zeros(1, int)
    old = {name.removeprefix("learner."): array for name, array in arrays.items()}
    shares = old["shares"]
    levels = old["levels"][0]
    details = old["details"][0].T
    counts, totals, checks, squares = old["sums"].transpose(1, 0, 2)
    if stored["half_life"] is None:
        gaps, first = _gaps_of_version_1(counts, totals, old["cohorts"])
        level_sum, level_count = stored["level"]
        levels = levels - levels @ shares + first + level_sum / max(level_count, 1)
    else:
        gaps = old["skills"][0] + old["detail_sums"][0]

    read = counts[0] > 0
    columns = np.array([state.models.index(key) for key in stored["models"]])[read]
    pairs = np.ix_(rows, columns)
    count = np.maximum(counts[0, read] / len(rows), 1)
    evidence.gap[pairs] = (gaps + details - shares @ details)[:, read]
    evidence.count[pairs] = count
    evidence.read_in[pairs] = stored["round"]
    evidence.variance[pairs] = 2 * (squares[0] / np.maximum(checks[0], 1))[read] / count
    evidence.readings[columns] = counts[0, read]
    evidence.level[rows] = levels
    evidence.level_count[rows] = count.max(initial=1)
    rounds.picker.lag[columns] = old["weights_lag"][0, 0, read]
    rounds.picker.mixability_gap[()] = old["weights_gap"][0, 0]
    if rounds.forecast:
        rounds.forecast.detail[:] = evidence.gap


def _gaps_of_version_1(
    counts: np.ndarray, totals: np.ndarray, cohorts: np.ndarray
) -> tuple[np.ndarray, float]:
    """How far each model was behind, and the leader's mean.

    Models that joined together met the leader of the older ones on just the rounds since then.
    """
    unread = np.finfo(float).max / 4  # It ranks last, and its differences do not overflow.
    means = np.where(counts > 0, totals / np.where(counts > 0, counts, 1), unread)
    leader = -1
    behind = np.zeros(len(cohorts))
    for cohort, mean in enumerate(means):
        members = np.flatnonzero(cohorts == cohort)
        best = int(members[mean[members].argmin()])
        if cohort:
            if not counts[cohort, leader]:
                mean[leader] = means[0, leader]
            behind[cohorts < cohort] += max(mean[leader] - mean[best], 0)
        if not cohort or mean[best] < mean[leader]:
            leader = best
        behind[members] = mean[members] - mean[leader]
    return behind, means[0, leader]
