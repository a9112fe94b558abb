"""The self-check: before their first use, the kernels play a small case beside the torch ops.

Both play on the learner's own device. A small learner is its own case, so nothing more is compiled.
A large one is cut down to a size that still takes the same ways through the kernels.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from ...engine.protocol import Protocol
from ...engine.roster import Rearrangement
from ...engine.torch_ops import TorchOps
from ...protocols.high_probability import Copies
from ...support.arguments import warn

SMALL_CELLS = 1 << 16  # Of all the runs and lanes.
_EXPERTS = 2100  # More than one program holds.
_SERVERS = 20
_SAMPLE = 70
_DAYS = 4  # Half of them have a sleeper.
_verdicts: dict[Hashable, bool] = {}
_told: set[str] = set()


def passes(kernels: TorchOps, costs: Tensor, present: Tensor | None) -> bool:
    """Whether such kernels can play such costs. A verdict holds for all learners like this one."""
    protocol = _small(kernels.protocol)
    learner = type(protocol.estimator), protocol.settings, protocol.rule, protocol.replicas
    options = kernels.device, kernels.state.dtype(), kernels.validate, protocol.every
    call = costs.dtype, costs.ndim, len(costs) > 1, present is None
    key = repr((learner, protocol.weighing.prior is None, options, call))
    if key not in _verdicts:
        # Rounding can tip one draw over an edge, but hardly on two seeds.
        _verdicts[key] = any(_agrees(kernels, protocol, costs, present, seed) for seed in range(2))
    if not _verdicts[key]:
        warn_of_fallback(kernels.device, RuntimeError("their results differ from the torch ops'"))
    return _verdicts[key]


def warn_of_fallback(device: torch.device, error: Exception) -> None:
    """Say, once for each cause, that the torch ops take over."""
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    text = f"The Triton kernels cannot be used on {device} ({cause}). Using the slower torch ops."
    if text not in _told:
        _told.add(text)
        warn(text)


def _small(protocol: Protocol) -> Protocol:
    estimator = protocol.estimator
    settings = estimator.settings()
    runs = protocol.replicas
    if estimator.n * estimator.s * runs * protocol.lanes > SMALL_CELLS:
        runs = min(runs, 2)
        settings |= {"n": min(estimator.n, _EXPERTS), "s": min(estimator.s, _SERVERS)}
        if "b_e" in settings:
            samples = settings["b_e"] < estimator.n
            settings["b_e"] = min(settings["b_e"], _SAMPLE) if samples else settings["n"]
    prior = protocol.weighing.prior
    prior = None if prior is None else prior[: settings["n"]]
    every = min(protocol.every, 2)  # A silent day would check little.
    given = type(estimator)(**settings), protocol.rule, every, runs, prior
    if not isinstance(protocol, Copies):
        return Protocol(*given)
    eta_meta = protocol.settings["eta_meta"]
    return Copies(*given, copies=protocol.copies, eta_meta=eta_meta, query=type(protocol.query))


def _agrees(
    kernels: Any, protocol: Protocol, like: Tensor, present: Tensor | None, seed: int
) -> bool:
    n = protocol.estimator.n
    s = protocol.estimator.s
    device = kernels.device
    generator = torch.Generator("cpu").manual_seed(seed)
    state = protocol.start(seed, kernels.state.dtype())
    state = state.map(lambda part: part.to(device).clone(memory_format=torch.contiguous_format))
    given = 0, (protocol.replicas,), kernels.validate
    both = [
        type(kernels)(protocol, state, *given, checks_itself=False),
        TorchOps(protocol, state, *given),
    ]
    days = 1 if len(like) == 1 else _DAYS // 2
    shape = (days, protocol.replicas, n, s) if like.ndim == 4 else (days, n, s)
    for day in range(0, _DAYS, days):
        if day == _DAYS // 2 and n > 1:
            change = Rearrangement(torch.arange(n, device="cpu") != seed)
            asleep = protocol.rearranged(both[1].state, change, day, range(s))
            both[0].restart(asleep, day)
            both[1] = TorchOps(protocol, asleep, day, *given[1:])
        # Every type of float holds these costs, and adds them up exactly in any order.
        costs = torch.randint(128, shape, generator=generator, device="cpu") / 128
        costs = costs.to(device, like.dtype)
        here = (torch.rand(days, s, generator=generator, device="cpu") > 0.2).to(device)
        picks = [one.play(costs, None if present is None else here, None)[0] for one in both]
        found, wanted = (one.settled().named() for one in both)
        # What float32 has rounded off differs with the order of the sums.
        names = (name for name in wanted if not name.endswith("_lost"))
        if both[0].name != type(kernels).name or not torch.equal(*picks):
            return False
        if not all(_is_close(found[name], wanted[name]) for name in names):
            return False
    return True


def _is_close(found: Tensor, wanted: Tensor) -> bool:
    if not wanted.is_floating_point():
        return torch.equal(found, wanted)
    return torch.allclose(found, wanted, rtol=0, atol=1e-3 * float(wanted.abs().amax()) + 1e-6)
