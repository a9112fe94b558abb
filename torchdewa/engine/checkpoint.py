"""The format of `state_dict`: tensors only, so that it loads with `weights_only=True`.

Only the part of the state that is up to date is saved, and each server's memory has a key of its
own. So a key has one value in all the processes that have it, as `torch.distributed.checkpoint`
assumes.

A learner writes the oldest version that holds its state:

| version | what it adds to version 2 |
| --- | --- |
| 3 | The entry `labels`, of a DataFrame. |
| 4 | Experts that sleep, or a rate that looks at blocks of days. |
| 5 | Both. |
| 6 | Version 4, with DEWA-C's residuals for each run, once the runs have had costs of their own. |
| 7 | That, and `labels`. |

Any version may have *notes*, which a learner can do without:

| entry | what it holds |
| --- | --- |
| `note_pick_<k>` | The pick of k days ago, which `Distributed` with a `lag` has yet to play. |
| `note_probs_<k>` | The probabilities that `share_probs` had sent by k days ago. |
| `note_former_servers` | After `resized`: the servers of all past days, less s for each day. |

Some tools load only into the very entries that the new learner has. So version 4 adds none to a
whole state under `Hedge`: a sleeper's mass is -0.0, and a block's first lags are in `weights_lost`.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..primitives import random
from ..primitives.devices import FLOATS, move
from ..rules import Hedge
from ..rules.spikes import NEWER
from ..support.arguments import warn
from ..support.stored import differences, header, read_header, refusal
from .engine import Engine
from .labels import Labels
from .state import State, StatePart
from .weights import HedgeWeighing

FORMAT_VERSION = 7
_WITH_LABELS = (3, 5, 7)
_NOTE = "note_"
_EVERYWHERE = ("tally", "weights_pick", "meta_pick", "weights_awake")


def require_like(ours: Mapping[str, Tensor], saved: Mapping[str, Any]) -> None:
    """Refuse other entries than ours, and other shapes or kinds of number."""
    odd = ours.keys() ^ saved.keys()
    if odd:
        raise refusal(f"these entries are missing or unknown: {', '.join(sorted(odd))}")
    for name in sorted(ours.keys() - {"settings"}):
        entry = saved[name]
        if not isinstance(entry, Tensor) or entry.shape != ours[name].shape:
            raise refusal(f"`{name}` is not a tensor of shape {list(ours[name].shape)}")
        if entry.dtype not in (FLOATS if ours[name].is_floating_point() else (ours[name].dtype,)):
            raise refusal(f"`{name}` was cast to {entry.dtype}; save it as `state_dict` gave it")


def entries(engine: Engine, settings: Mapping[str, Any]) -> dict[str, Tensor]:
    """What a checkpoint would hold now. Later steps change these tensors."""
    found = entries_of(engine, settings, engine.state, engine.part)
    if engine.labels.axes:
        found["format_version"] += 1
        found["labels"] = engine.labels.to_tensor()
    return found | notes_of(engine)


def notes_of(engine: Engine) -> dict[str, Tensor]:
    notes = dict(engine.recent)
    if engine.former_servers:
        notes["former_servers"] = torch.tensor(engine.former_servers, device="cpu")
    return {_NOTE + name: note for name, note in notes.items()}


def blank_notes(engine: Engine, names: Iterable[str]) -> dict[str, Tensor]:
    """A tensor of the right shape and type for each of these names that is a note's."""
    runs = engine.protocol.replicas
    kinds = {
        r"pick_\d+": (engine.pick_shape, torch.int64),
        r"probs_\d+": ((runs, engine.n), engine.dtype),
        "former_servers": ((), torch.int64),
    }
    return {
        name: torch.empty(shape, dtype=dtype, device="cpu")
        for name in names
        for pattern, (shape, dtype) in kinds.items()
        if re.fullmatch(_NOTE + pattern, name)
    }


def entries_of(
    engine: Engine, settings: Mapping[str, Any], state: State, part: StatePart
) -> dict[str, Tensor]:
    """The entries for a part of any state, without labels."""
    estimator = engine.estimator
    version = 4 if _in_blocks(engine) or "awake" in state.weights else 2
    is_apart = any(len(state.memory[name]) > 1 for name in estimator._alike_in_runs)
    found = header(6 if is_apart else version, settings)
    found["random_seed"] = torch.tensor(random.signed(engine.seed), device="cpu")
    found["day_count"] = torch.tensor(engine.day, device="cpu")
    for name, tensor in state.named().items():
        if name in estimator.on_servers:
            found |= {f"{name}_{j}": tensor[..., column] for column, j in enumerate(part.servers)}
        elif part.coordinator or name in _EVERYWHERE or name in estimator.shared:
            found[name] = tensor
    if not isinstance(engine.protocol.weighing, HedgeWeighing):
        found.setdefault("weights_awake", state.tally.new_ones(engine.n, dtype=torch.bool))
    elif part.coordinator and "weights_awake" in found:
        found["weights_mass"] = found["weights_mass"].where(found.pop("weights_awake"), -0.0)
    return found


def _in_blocks(engine: Engine) -> bool:
    rule = engine.protocol.rule
    return isinstance(rule, Hedge) and rule._longest_block > 0 and rule.eta is None


def load(engine: Engine, settings: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    """Load all of `saved`, or raise and change nothing. A learner on "meta" goes where it is."""
    version, theirs = read_header(saved, FORMAT_VERSION)
    changed = differences(dict.fromkeys(theirs) | dict(settings), theirs)
    if changed:
        cure = "Build this learner the same way"
        if theirs.get("s", engine.s) != engine.s:
            cure += f". For another number of servers, load it and take `resized({engine.s})`"
        raise refusal(f"it is of a learner with {changed}. {cure}")
    blank = engine.protocol.start(0, engine.dtype)
    if version >= 6:
        blank = engine.protocol.with_runs_apart(blank)
    saved = _from_version_1(engine, settings, blank, saved) if version == 1 else dict(saved)
    labels = Labels.from_tensor(saved.pop("labels")) if "labels" in saved else Labels()
    split = engine.estimator.on_servers
    held = [j for j in engine.servers if not split or f"{split[0]}_{j}" in saved]
    has_weights = any(k.startswith("weights_") and k not in _EVERYWHERE for k in saved)
    part = StatePart(range(held[0], held[-1] + 1) if held else range(0), has_weights)
    awake = _take_awake(engine, saved)
    like_notes = blank_notes(engine, saved)
    expected = entries_of(engine, settings, blank, part) | like_notes
    require_like({k: v for k, v in expected.items() if k != "weights_awake"}, saved)
    blank = blank.with_awake(awake)

    like = blank.named()
    given = like | saved
    if _in_blocks(engine) and version < 4 and part.coordinator:
        given |= _with_a_new_rate(given)
    for name in split:
        columns = [saved[f"{name}_{j}"] for j in part.servers]
        given[name] = torch.stack(columns, -1) if columns else like[name][..., :0]
    picks = {"weights_pick": (0, engine.n), "meta_pick": (0, engine.protocol.copies)}
    picks |= {name: (0, engine.n) for name in like_notes if name.startswith(f"{_NOTE}pick")}
    for name, (low, high) in (picks | engine.estimator._indices()).items():
        if name in given and not ((given[name] >= low) & (given[name] < high)).all():
            raise refusal(f"`{name}` is damaged")  # Kernels trust an index.
    if version in _WITH_LABELS and not labels.axes:
        warn(
            "This checkpoint had the labels of a DataFrame, but the tool that loads it has left "
            "them out. Give the first frame its rows and columns in the old order, or load the "
            "whole checkpoint with `load_state_dict`."
        )

    seed = int(saved["random_seed"]) % 2**64
    state = blank.with_entries({k: move(given[k], given[k].device, like[k].dtype) for k in like})
    streams = random.streams(seed, engine.protocol.replicas, engine.protocol.lanes)
    device = given["tally"].device if engine.device.type == "meta" else None
    engine.restore(state._replace(streams=streams), seed, int(saved["day_count"]), part, device)
    notes = {k.removeprefix(_NOTE): saved[k].to(v, copy=True) for k, v in like_notes.items()}
    engine.former_servers = int(notes.pop("former_servers", 0))
    engine.recent = notes
    if version in _WITH_LABELS:  # Any other says nothing of the labels.
        engine.labels = labels


def _take_awake(engine: Engine, saved: dict[str, Any]) -> Tensor | None:
    """Take the mask out of `saved`. None means that no expert sleeps."""
    awake = saved.pop("weights_awake", None)
    mass = saved.get("weights_mass")
    if awake is None and isinstance(mass, Tensor) and mass.shape[-1:] == (engine.n,):
        awake = ~mass.signbit().reshape(-1, engine.n).any(0)
        saved["weights_mass"] = mass.abs()
    if awake is None:
        return None
    is_mask = isinstance(awake, Tensor) and awake.dtype == torch.bool
    if not (is_mask and awake.shape == (engine.n,) and awake.any()):
        raise refusal("its mask of the experts that are awake is damaged")
    return None if awake.all() else awake


def _with_a_new_rate(given: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Before version 4, DEWA-T's rounding could swell its gap without end. So that starts again.

    The totals, the probabilities and the coming pick stay.
    """
    fresh = {name: torch.zeros_like(given[name]) for name in ("weights_gap", "weights_peaks")}
    return fresh | {"weights_lost": torch.nn.functional.pad(given["weights_lag"], (0, 2))}


def _from_version_1(
    engine: Engine, settings: Mapping[str, Any], blank: State, saved: Mapping[str, Any]
) -> dict[str, Any]:
    """Version 1 had every entry everywhere, with the `servers` for which they were current."""
    new = dict(saved)
    try:
        servers = range(*new.pop("servers").tolist())
        new["random_seed"] = new.pop("seed")
        new["day_count"] = new.pop("day")
        new["tally"] = torch.nn.functional.pad(new["tally"], (0, 1))
        levels = ["weights", "meta"] if blank.meta else ["weights"]
        for level in levels:
            gap = new[f"{level}_gap"]
            new[f"{level}_peaks"] = gap.new_zeros(*gap.shape, NEWER + 1)
        if "residuals" in new:
            residuals = new.pop("residuals")
            new |= {f"residuals_{j}": residuals[..., j] for j in servers}
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise refusal(f"an entry is missing or damaged ({error})") from None
    current = entries_of(engine, settings, blank, StatePart(servers, servers.start == 0))
    stale = blank.named().keys() - current.keys()
    return {name: entry for name, entry in new.items() if name not in stale}
