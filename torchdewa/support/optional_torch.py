"""Work with torch's objects without loading torch, which takes seconds.

A program that has not imported torch has no tensors, modules or modes of torch's to look after.
"""

import sys
from typing import TYPE_CHECKING, Any, TypeGuard

if TYPE_CHECKING:
    from torch import Tensor


def loaded_torch() -> Any:
    """The module `torch` if the program has imported it, and otherwise None."""
    if sys.modules.get("torch") is None:
        return None
    # If another thread is halfway through the import, this statement waits for it.
    import torch

    return torch


def is_tensor(value: Any) -> TypeGuard["Tensor"]:
    torch = loaded_torch()
    return torch is not None and isinstance(value, torch.Tensor)
