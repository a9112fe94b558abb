"""Count the operators that torch runs."""

import collections

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Ops(TorchDispatchMode):
    """Records the operators, and the devices and types of their tensors."""

    def __init__(self):
        super().__init__()
        self.names, self.devices, self.dtypes = collections.Counter(), set(), set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.names[op.__name__] += 1
        result = op(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        self.devices |= {t.device.type for t in tensors if t.ndim}
        self.dtypes |= {t.dtype for t in tensors}
        return result
