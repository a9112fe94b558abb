"""Count the operators that torch runs."""

import collections

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Ops(TorchDispatchMode):
    """Records the operators, and the devices, types and sizes of their results and arguments.

    Attributes:
        reads: How often the host has read a tensor.
        largest: The most elements that an operator has made.
        widest: The same for float64.
    """

    def __init__(self):
        super().__init__()
        self.names, self.devices, self.dtypes = collections.Counter(), set(), set()
        self.reads = self.largest = self.widest = 0
        self._patch = pytest.MonkeyPatch()

    def __enter__(self):
        for name in ("tolist", "numpy"):  # These are no operators.
            self._patch.setattr(torch.Tensor, name, self._counted(getattr(torch.Tensor, name)))
        return super().__enter__()

    def __exit__(self, *error):
        self._patch.undo()
        return super().__exit__(*error)

    def _counted(self, read):
        def counted(*given, **options):
            self.reads += 1
            return read(*given, **options)

        return counted

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.names[op.__name__] += 1
        result = op(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        self.devices |= {t.device.type for t in tensors if t.ndim}
        self.dtypes |= {t.dtype for t in tensors}
        self.reads += isinstance(result, int | float)
        if isinstance(result, torch.Tensor) and not op.is_view:
            self.largest = max(self.largest, result.numel())
            if result.dtype == torch.float64:  # A reduction converts its whole input first.
                self.widest = max(self.widest, *(t.numel() for t in tensors))
        return result
