"""Stand-ins for the rules of CUDA and MPS, as torch's source has them."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdewa as td
from tests.helpers.zoo import (
    ZOO,
    N,
    S,
    assert_same_learner,
    assert_same_state,
    costs_for,
    every_learner,
)
from torchdewa.primitives import devices
from torchdewa.protocols.dewa_m import records


class Lacking(TorchDispatchMode):
    """Refuses what older MPS lacks, and what CUDA refuses in deterministic mode."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        assert not op.__name__.startswith(("gcd", "cummax", "cummin", "median", "kthvalue")), op
        return op(*args, **(kwargs or {}))


@every_learner
def test_no_operator_that_a_device_lacks(build, monkeypatch):
    usual, costs = build(dtype=torch.float32), costs_for(9)
    usual.run(costs)
    monkeypatch.setattr(devices, "is_mps", lambda device: True)
    with Lacking():
        learner = build(dtype=torch.float32)
        learner.run(costs)
    assert_same_learner(learner, usual)


def test_the_walk_without_cummax(monkeypatch):
    generator = torch.Generator().manual_seed(0)
    values, timers = torch.rand(2, 50, 37, generator=generator)
    expected = records(values, timers, falling=False)
    monkeypatch.setattr(devices, "is_mps", lambda device: True)
    assert torch.equal(records(values, timers, falling=False), expected)


class OnMps(torch.Tensor):
    """Like MPS, it cannot become float64, not even on its way to the CPU."""

    def to(self, target, *more, **options):
        if torch.float64 in (target, *more, *options.values()):
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return self.as_subclass(torch.Tensor) if target == torch.device("cpu") else self


def test_the_state_leaves_mps_before_it_widens():
    moved = devices.move(torch.ones(3).as_subclass(OnMps), torch.device("cpu"), torch.float64)
    assert type(moved) is torch.Tensor and moved.dtype == torch.float64


def test_a_move_that_fails_leaves_the_learner_whole(monkeypatch):
    learner, room = ZOO["DEWA_C-3-every=4"](), [None] * 4
    learner.run(costs_for(9))
    before = learner.state_dict()
    with monkeypatch.context() as patch, pytest.raises(IndexError):
        patch.setattr(torch.Tensor, "detach", lambda tensor: room.pop() or tensor)
        learner.to("meta")
    assert learner.device.type == "cpu"
    assert_same_state(before, learner.state_dict())


def test_a_new_default_device_is_no_matter_to_a_cpu_learner():
    with torch.device("meta"):
        learner = td.DEWA_F(N, S, 3, seed=7, device="cpu")
    assert torch.equal(learner.run(costs_for(9)), td.DEWA_F(N, S, 3, seed=7).run(costs_for(9)))


def test_a_pickled_learner_follows_map_location(tmp_path):
    learner = td.DEWA_T(N, S, validate=False)
    torch.save(learner, tmp_path / "whole")
    moved = torch.load(tmp_path / "whole", map_location="meta", weights_only=False)
    assert moved.device.type == "meta" and moved.step(torch.empty(N, S, device="meta")).is_meta
