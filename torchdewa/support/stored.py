"""What all stored formats share: a version, the settings as JSON, and one kind of refusal."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor


class CheckpointError(RuntimeError, ValueError):
    """A checkpoint does not fit what it is loaded into. Nothing of it was loaded."""


def refusal(reason: str) -> CheckpointError:
    return CheckpointError(f"The checkpoint was not loaded: {reason}.")


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str:
    """The settings that differ, as "n=3, not 4". Another protocol hides all else."""
    names = ["protocol"] if ours["protocol"] != theirs.get("protocol") else list(ours)
    changed = [name for name in names if ours[name] != theirs.get(name)]
    return "; ".join(f"{name}={theirs.get(name)!r}, not {ours[name]!r}" for name in changed)


def header(version: int, settings: Mapping[str, Any], size: int = 0) -> dict[str, "Tensor"]:
    """The settings are padded with spaces to `size` bytes."""
    import torch

    text = torch.frombuffer(bytearray(json.dumps(settings).ljust(size).encode()), dtype=torch.uint8)
    return {"format_version": torch.tensor(version, device="cpu"), "settings": text.clone()}


def read_header(saved: Mapping[str, Any], newest: int) -> tuple[int, dict[str, Any]]:
    """The inverse of `header`, for a format up to version `newest`."""
    try:
        version = int(saved["format_version"])
        settings = dict(json.loads(bytes(saved["settings"].tolist()))) if version <= newest else {}
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError):
        raise refusal("its `format_version` or `settings` is missing or damaged") from None
    require_version(version, newest)
    return version, settings


def require_version(version: int, newest: int) -> None:
    if not 1 <= version <= newest:
        raise refusal(
            f"it has format version {version}, and this release reads up to version {newest}. "
            "Upgrade torchdewa to load a newer format"
        )
