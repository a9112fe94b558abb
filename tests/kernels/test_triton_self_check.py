"""The self-check of the Triton kernels."""

import sys

import pytest
import torch

import torchdewa as td
from tests.helpers.gpu import DEVICE, MARKS, ONE_OF_EACH
from tests.helpers.operators import Ops
from tests.helpers.processes import python
from tests.helpers.zoo import ZOO, assert_same_learner, costs_for
from torchdewa.kernels.gpu import self_check

pytestmark = MARKS


def on_triton(name="EWA", *size, **options):
    return ZOO[name](*size, backend="triton", device=DEVICE, **options)


@pytest.mark.parametrize("name", [*ONE_OF_EACH, "DEWA_S-None-scale=0.15-every=3"])
def test_sound_kernels_pass(name):
    learner, day = on_triton(name, dtype=torch.float32), costs_for(1)[0].to(DEVICE)
    learner.step(day, present=day[1] > 0.05)
    assert learner.backend == "triton" and list(self_check._verdicts.values()) == [True]


def test_a_large_learner_plays_a_small_case_on_its_own_device(monkeypatch):
    """With several tiles of weights, a sample and costs for each run, as the learner has."""
    monkeypatch.setattr(self_check, "_SERVERS", 2)
    monkeypatch.setattr(self_check, "_DAYS", 2)
    learner = td.DEWA_S(50_000, 100, 9000, runs=9, backend="triton", device=DEVICE)
    costs = torch.zeros((), device=DEVICE).expand(1, 9, 50_000, 100)
    with Ops() as ops:
        assert self_check.passes(learner._engine.backend, costs, None)
    assert 2 * 2048 * 2 < ops.largest < 500_000


def test_it_loads_no_numba():
    program = f"""
import sys, torch, torchdewa as td
learner = td.EWA(3, 2, backend="triton", device="{DEVICE}")
learner.step(torch.ones(3, 2, device="{DEVICE}"))
print(learner.backend, "numba" in sys.modules)
"""
    assert python(program) == ["triton", "False"]


# What goes wrong after each day's last launch, given the memory, the costs and the picks.
FAULTS = {
    "the coming pick": lambda memory, *_: memory["weights_pick"].add_(1).remainder_(12),
    "the rate": lambda memory, *_: memory["weights_peaks"].mul_(2),
    "the words": lambda memory, *_: memory["tally"].add_(1),
    "a block's later days": lambda memory, costs, played: played[1:].zero_(),
    "sleepers": lambda memory, *_: memory["weights_mass"].masked_fill_(~memory["awake"], 1),
    "half precision": lambda memory, costs, _: costs.itemsize == 2 and memory["tally"].zero_(),
    "an exception": lambda *_: 1 / 0,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_broken_kernels_give_way_with_one_warning(fault, kernels, monkeypatch):
    def broken(backend, plan, costs, present, played, *more):
        launch(backend, plan, costs, present, played, *more)
        FAULTS[fault](backend._memory, costs, played)

    launch = kernels.backend.TritonKernels._launch
    monkeypatch.setattr(kernels.backend.TritonKernels, "_launch", broken)
    learners, twin, costs = [on_triton(), on_triton()], ZOO["EWA"](), costs_for(5).half()
    with pytest.warns(RuntimeWarning, match="Triton kernels cannot be used") as caught:
        picks = [learner.run(costs.to(DEVICE)).cpu() for learner in learners]
    assert sum("Triton" in str(warning.message) for warning in caught) == 1
    assert learners[1].backend == "torch"
    assert torch.equal(picks[0], twin.run(costs))
    with pytest.raises(ValueError, match="NaN"):
        learners[0].run(costs.to(DEVICE) * torch.nan)
    assert_same_learner(learners[0], twin)
    if fault == "half precision":  # One kind's failure is no verdict on another.
        learners[0].step(costs[0].float().to(DEVICE))
        assert learners[0].backend == "triton"


def test_a_kernel_that_does_not_compile_gives_way_and_the_costs_are_still_checked(
    kernels, monkeypatch
):
    monkeypatch.setattr(kernels.plan.Launch, "compile", lambda *_: 1 / 0)
    day = costs_for(1)[0].to(DEVICE) * torch.nan
    with pytest.warns(RuntimeWarning, match="ZeroDivision"), pytest.raises(ValueError, match="NaN"):
        on_triton().step(day)
    later = on_triton(validate="later")
    later.step(day)
    with pytest.raises(ValueError, match="day 0"):
        later.state_dict()


def test_without_triton_there_is_one_warning(kernels, monkeypatch):
    monkeypatch.setitem(sys.modules, kernels.backend.__name__, None)
    with pytest.warns(RuntimeWarning, match="cannot be used.*ModuleNotFoundError") as caught:
        assert [on_triton().backend, on_triton().backend] == ["torch", "torch"]
    assert len(caught) == 1


def test_a_passing_lack_of_memory_is_no_verdict(monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 MiB.")

    learner, day = on_triton(), costs_for(1)[0].to(DEVICE)
    with monkeypatch.context() as patch:
        patch.setattr(self_check, "_agrees", full)
        learner.step(day)
    assert learner.backend == "torch"
    learner.step(day)
    assert (learner.backend, learner.day) == ("triton", 2)
