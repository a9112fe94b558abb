"""The format of `state_dict`: tensors only, so that it loads with `weights_only=True`.

A rank saves only what is current on it, and each server's memory has a key of its own. So a key
has one value on all the ranks that have it, as `torch.distributed.checkpoint` assumes.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..primitives import random
from ..primitives.devices import FLOATS
from ..primitives.weights import NEWER, Weights
from ..support.stored import differences, header, read_header, refusal
from .engine import Engine
from .state import State

FORMAT_VERSION = 2


def require_like(ours: Mapping[str, Tensor], saved: Mapping[str, Any]) -> None:
    """Refuse other entries than ours, and other shapes or kinds of number."""
    odd = ours.keys() ^ saved.keys()
    if odd:
        raise refusal(f"these entries are missing or unknown: {', '.join(sorted(odd))}")
    for name in sorted(ours.keys() - {"settings"}):
        entry = saved[name]
        if not isinstance(entry, Tensor) or entry.shape != ours[name].shape:
            raise refusal(f"`{name}` is not a tensor of shape {list(ours[name].shape)}")
        if entry.dtype not in (FLOATS if ours[name].is_floating_point() else (torch.int64,)):
            raise refusal(f"`{name}` was cast to {entry.dtype}; save it as `state_dict` gave it")


def entries(engine: Engine, settings: Mapping[str, Any]) -> dict[str, Tensor]:
    """What a checkpoint would hold now. Later steps change these tensors."""
    return _entries(engine, settings, engine.state, engine.holds, engine.leads)


def blank_entries(engine: Engine, settings: Mapping[str, Any]) -> dict[str, Tensor]:
    """Entries in the names and shapes of a whole checkpoint."""
    return _entries(engine, settings, engine.protocol.start(0, engine.dtype), engine.servers, True)


def _entries(
    engine: Engine, settings: Mapping[str, Any], state: State, holds: range, leads: bool
) -> dict[str, Tensor]:
    estimator = engine.estimator
    found = header(FORMAT_VERSION, settings)
    found["random_seed"] = torch.tensor(random.signed(engine.seed), device="cpu")
    found["day_count"] = torch.tensor(engine.day, device="cpu")
    common = "tally", "weights_pick", "meta_pick", *estimator.announced, *estimator.derived
    for name, tensor in state.named().items():
        if name in estimator.on_servers:
            found |= {f"{name}_{j}": tensor[..., column] for column, j in enumerate(holds)}
        elif leads or name in common:
            found[name] = tensor
    return found


def load(engine: Engine, settings: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    """Load all of `saved`, or raise and change nothing. A learner on "meta" goes where it is."""
    version, theirs = read_header(saved, FORMAT_VERSION)
    changed = differences(dict.fromkeys(theirs) | dict(settings), theirs)
    if changed:
        raise refusal(f"it is of a learner with {changed}. Build this learner the same way")
    blank = engine.protocol.start(0, engine.dtype)
    split = engine.estimator.on_servers
    if version == 1:
        saved = _from_version_1(engine, settings, blank, saved)
    held = [j for j in engine.servers if not split or f"{split[0]}_{j}" in saved]
    holds = range(held[0], held[-1] + 1) if held else range(0)
    leads = "weights_lag" in saved
    require_like(_entries(engine, settings, blank, holds, leads), saved)

    given = blank.named() | dict(saved)
    for name in split:
        columns = [saved[f"{name}_{j}"] for j in holds]
        given[name] = torch.stack(columns, -1) if columns else given[name][..., :0]
    for name, (low, high) in engine.estimator.indices().items():
        _require_within(given, name, low, high)

    def weights(level: str) -> Weights:
        _require_within(given, f"{level}_pick", 0, given[f"{level}_lag"].shape[-1])
        return Weights(*(given[f"{level}_{name}"] for name in Weights._fields))

    seed = int(saved["random_seed"]) % 2**64
    memory = {name: given[name] for name in blank.memory}
    streams = random.streams(seed, engine.protocol.replicas, engine.protocol.lanes)
    state = State(
        streams, weights("weights"), blank.meta and weights("meta"), given["tally"], memory
    )
    device = given["tally"].device if engine.device.type == "meta" else None
    engine.restore(state, seed, int(saved["day_count"]), holds, leads, device)


def _require_within(given: Mapping[str, Tensor], name: str, low: int, high: int) -> None:
    if not ((given[name] >= low) & (given[name] < high)).all():  # Kernels trust an index.
        raise refusal(f"`{name}` is damaged")


def _from_version_1(
    engine: Engine, settings: Mapping[str, Any], blank: State, saved: Mapping[str, Any]
) -> dict[str, Any]:
    """Version 1 had every entry on every rank, with the `servers` for which they were current."""
    new = dict(saved)
    try:
        holds = range(*new.pop("servers").tolist())
        new["random_seed"] = new.pop("seed")
        new["day_count"] = new.pop("day")
        new["tally"] = torch.nn.functional.pad(new["tally"], (0, 1))
        levels = ["weights", "meta"] if blank.meta else ["weights"]
        for level in levels:
            gap = new[f"{level}_gap"]
            new[f"{level}_peaks"] = gap.new_zeros(*gap.shape, NEWER + 1)
        if "residuals" in new:
            residuals = new.pop("residuals")
            new |= {f"residuals_{j}": residuals[..., j] for j in holds}
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise refusal(f"an entry is missing or damaged ({error})") from None
    leads = holds.start == 0
    stale = blank.named().keys() - _entries(engine, settings, blank, holds, leads).keys()
    return {name: entry for name, entry in new.items() if name not in stale}
