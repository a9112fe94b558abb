"""The format of `state_dict`: tensors only, so that it loads with `weights_only=True`."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..kernels import random
from ..weights import Weights
from .engine import Engine
from .protocol import State

FORMAT_VERSION = 1


class CheckpointError(RuntimeError, ValueError):
    """A checkpoint does not fit the learner. Nothing of it was loaded."""


def _refusal(reason: str) -> CheckpointError:
    return CheckpointError(f"The checkpoint was not loaded: {reason}.")


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str:
    """The settings that differ, as "n=3, not 4". Another protocol hides all else."""
    names = ["protocol"] if ours["protocol"] != theirs.get("protocol") else list(ours)
    changed = [name for name in names if ours[name] != theirs.get(name)]
    return "; ".join(f"{name}={theirs.get(name)!r}, not {ours[name]!r}" for name in changed)


def _tensors(state: State) -> dict[str, Tensor]:
    tensors = {"tally": state.tally}
    for level, weights in (("weights", state.weights), ("meta", state.meta)):
        if weights is not None:
            tensors |= {f"{level}_{name}": part for name, part in weights._asdict().items()}
    if state.residuals is not None:
        tensors["residuals"] = state.residuals
    return tensors


def dump(engine: Engine, settings: Mapping[str, Any]) -> dict[str, Tensor]:
    """A snapshot: later steps do not change it."""

    def integers(values: int | list[int], dtype: torch.dtype = torch.int64) -> Tensor:
        return torch.tensor(values, dtype=dtype, device="cpu")

    return {
        "format_version": integers(FORMAT_VERSION),
        "settings": integers(list(json.dumps(settings).encode()), torch.uint8),
        "seed": integers(random.signed(engine.seed)),
        "day": integers(engine.day),
        "servers": integers([engine.holds.start, engine.holds.stop]),
        **{name: tensor.clone() for name, tensor in _tensors(engine.state).items()},
    }


def load(engine: Engine, settings: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    """Load all of `saved`, or raise and change nothing."""
    _check_header(settings, saved)
    ours = dump(engine, settings)
    if odd := ours.keys() ^ saved.keys():
        raise _refusal(f"these entries are missing or unknown: {', '.join(sorted(odd))}")
    for name in sorted(ours.keys() - {"settings"}):
        entry = saved[name]
        if not isinstance(entry, Tensor) or entry.shape != ours[name].shape:
            raise _refusal(f"`{name}` is not a tensor of shape {list(ours[name].shape)}")
        precise = torch.float32, torch.float64
        if entry.dtype not in (precise if ours[name].is_floating_point() else (torch.int64,)):
            raise _refusal(f"`{name}` was cast to {entry.dtype}; save it as `state_dict` gave it")

    def weights(level: str) -> Weights:
        loaded = Weights(*(saved[f"{level}_{name}"] for name in Weights._fields))
        if not ((loaded.pick >= 0) & (loaded.pick < loaded.lag.shape[-1])).all():
            raise _refusal(f"`{level}_pick` is damaged")
        return loaded

    protocol, seed = engine.protocol, int(saved["seed"]) % 2**64
    state = State(
        random.streams(seed, protocol.replicas, protocol.lanes),
        weights("weights"),
        weights("meta") if protocol.query else None,
        saved["tally"],
        saved.get("residuals"),
    )
    engine.restore(state, seed, int(saved["day"]), range(*saved["servers"].tolist()))


def _check_header(settings: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    try:
        version = int(saved["format_version"])
        theirs = dict(json.loads(bytes(saved["settings"].tolist()))) if version == 1 else {}
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError):
        raise _refusal("its `format_version` or `settings` is missing or damaged") from None
    if version != FORMAT_VERSION:
        raise _refusal(
            f"it has format version {version}, and this release reads version {FORMAT_VERSION}. "
            "Upgrade torchdewa to load a newer format"
        )
    if changed := differences(settings, theirs):
        raise _refusal(f"it is of a learner with {changed}. Build this learner the same way")
