"""What the tests of the Triton kernels share, and stand-ins for what only a GPU does."""

import collections
import contextlib

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from tests.helpers.zoo import ZOO
from torchdewa.primitives import devices

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"

_WITHOUT_KERNELS = ("BASE", "Exp3", "DEWA_C", "DEWA_F", "DEWA_T-aggregation", "DEWA_T-max")
WITH_KERNELS = [name for name in ZOO if not name.startswith(_WITHOUT_KERNELS)]
CENTERED = "DEWA_S-None-center=True-reports=9"
ONE_OF_EACH = ["DEWA_S-None", CENTERED, "DEWA_L-None-3", "DEWA_M_P-2-copies=3", "EWA", "DEWA_T"]

MARKS = [
    pytest.mark.slow,
    pytest.mark.usefixtures("kernels"),
    # The interpreter computes in NumPy, which warns of the overflows that a hash is made of.
    pytest.mark.filterwarnings("ignore:.*encountered in", "ignore::torchdewa.ScaleWarning"),
    pytest.mark.filterwarnings("error:The Triton kernels"),
]


class Graph(TorchDispatchMode):
    """Like a CUDA graph, it replays operators and launches on the same memory, with no Python.

    Unlike one, it also plays them while it captures.
    """

    def __init__(self):
        super().__init__()
        self._calls = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        assert not isinstance(result, int | float), f"{op} is a read by the host"
        assert "lift_fresh" not in str(op) or not result.ndim, "a copy from the host"
        self._calls.append((lambda: op(*args, **(kwargs or {})), tree_leaves(result)))
        return result

    @contextlib.contextmanager
    def capture(self, launch_class=None):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(devices, "is_capturing", lambda device: True)
            if launch_class is not None:
                launch = launch_class.__call__

                def record(*given):
                    with _disable_current_modes():
                        launch(*given)
                    self._calls.append((lambda: launch(*given), [None]))

                patch.setattr(launch_class, "__call__", record)
            with self:
                yield

    @torch.inference_mode()
    def replay(self):
        for call, results in self._calls:
            for new, old in zip(tree_leaves(call()), results, strict=True):
                if isinstance(old, torch.Tensor) and new.data_ptr() != old.data_ptr():
                    old.copy_(new)


class Races:
    """Finds in Triton's interpreter what would be a race on a GPU.

    Within a program, any thread may hold any element. So a barrier has to part a write from any
    other use of that address. Between the programs of a launch, nothing parts them.
    """

    def __init__(self, monkeypatch, launch_class):
        from triton.runtime.interpreter import interpreter_builder as builder

        self.found = []
        self._builder = builder
        self._since_barrier = collections.defaultdict(set)
        self._in_launch = collections.defaultdict(set)
        self._watch(monkeypatch, builder, "create_masked_load", self._use("read", 0, 1))
        self._watch(monkeypatch, builder, "create_masked_store", self._use("write", 0, 2))
        self._watch(monkeypatch, builder, "create_atomic_rmw", self._use("atomic", 1, 3))
        self._watch(monkeypatch, builder, "create_barrier", self._since_barrier.clear)
        self._watch(monkeypatch, launch_class, "__call__", self._start)

    @staticmethod
    def _watch(monkeypatch, owner, name, note):
        call = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: (note(*given), call(*given))[1])

    def _start(self, launch, *_):
        self._name = launch.name
        self._since_barrier.clear()
        self._in_launch.clear()

    def _use(self, kind, pointers_at, mask_at):
        def note(*given):
            program = self._builder.grid_idx
            addresses = set(given[pointers_at].data[given[mask_at].data != 0].tolist())
            earlier = [(*key, used) for key, used in self._since_barrier.items()]
            earlier += [(*key, used) for key, used in self._in_launch.items() if key[0] != program]
            # Writes of one value, such as a mark, may meet each other.
            for other, other_kind, used in earlier:
                if other_kind != kind and not addresses.isdisjoint(used):
                    self.found.append((self._name, other, other_kind, program, kind))
            self._since_barrier[program, kind] |= addresses
            self._in_launch[program, kind] |= addresses

        return note
