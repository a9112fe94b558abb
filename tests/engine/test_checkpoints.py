"""Saving, loading, copying and moving a learner."""

import copy
import io
import pickle

import pytest
import torch

import torchdewa as td
from tests.helpers.zoo import (
    ADAPTIVE,
    CENTERED,
    MENDED,
    RELEASED,
    ZOO,
    N,
    S,
    assert_same_learner,
    assert_same_state,
    both_backends,
    cases,
    costs_for,
    every_learner,
    load_fixture,
    step_through,
)
from torchdewa.engine import state


def through_a_file(module):
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def parent_of(learner):
    return torch.nn.ModuleDict({"net": torch.nn.Linear(2, 2), "picker": learner})


@every_learner
@both_backends
@pytest.mark.parametrize("wrap", [lambda learner: learner, parent_of], ids=["alone", "in a parent"])
def test_a_resumed_learner_continues_pick_for_pick(build, wrap, backend, device):
    costs, first = costs_for(40), build(runs=2, half_life=30)
    second = build(runs=2, half_life=30, seed=99, backend=backend, device=device)
    first.run(costs[:17])
    step_through(second, costs[:12].to(device))
    wrap(second).load_state_dict(through_a_file(wrap(first)))
    assert torch.equal(step_through(second, costs[17:].to(device)).cpu(), first.run(costs[17:]))
    assert_same_learner(first, second)


@every_learner
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_its_own_way(build, clone):
    learner, costs = build(), costs_for(30)
    step_through(learner, costs[:15])
    twin = clone(learner)
    picks = step_through(learner, costs[15:])
    assert twin.day == 15 and torch.equal(step_through(twin, costs[15:]), picks)
    assert_same_state(twin.state_dict(), learner.state_dict())


@every_learner
def test_a_parent_s_precision_leaves_the_state_alone(build):
    learner = build()
    learner.run(costs_for(10))
    before = learner.state_dict()
    parent = parent_of(learner).half().to(torch.bfloat16).float().to("cpu", torch.float16)
    assert parent["net"].weight.dtype == torch.float16 and learner.probs.dtype == torch.float64
    assert_same_state(before, learner.state_dict())


@pytest.mark.parametrize(
    ("other", "change", "reason"),
    [
        (lambda: td.DEWA_S(N + 1, S, 4), {}, "n=13, not 12"),
        (lambda: td.DEWA_S(N, S + 1, 3), {}, "s=6, not 5; b_e=3, not 4"),
        (lambda: td.DEWA_M(N, S, 4), {}, "protocol='DEWA_M'"),
        (ZOO["DEWA_S-4"], {"format_version": torch.tensor(8)}, "version 8.*Upgrade"),
        (ZOO["DEWA_S-4"], {"settings": torch.zeros(3)}, "damaged"),
        (ZOO["DEWA_S-4"], {"weights_lag": torch.zeros(3)}, "`weights_lag` is not a tensor of"),
        (ZOO["DEWA_S-4"], {"weights_gap": torch.zeros(1, 1).half()}, "cast to torch.float16"),
        (ZOO["DEWA_S-4"], {"weights_pick": torch.tensor([[N]])}, "`weights_pick` is damaged"),
        (ZOO["DEWA_S-4"], {"more": torch.zeros(1)}, "unknown: more"),
    ],
)
@pytest.mark.parametrize("strict", [True, False])
def test_a_checkpoint_that_does_not_fit_is_refused_whole(other, change, reason, strict):
    learner = td.DEWA_S(N, S, 4, seed=1)
    learner.run(costs_for(10))
    before = learner.state_dict()
    with pytest.raises(td.CheckpointError, match=reason):
        learner.load_state_dict(other().state_dict() | change, strict=strict)
    assert_same_state(before, learner.state_dict())


def test_a_parent_s_checkpoint_without_the_learner():
    parent = parent_of(td.EWA(N, S))
    saved = {k: v for k, v in parent.state_dict().items() if k.startswith("net.")}
    with pytest.raises(RuntimeError, match=r"Missing key.*picker\.day"):
        parent.load_state_dict(saved)
    assert "picker.day_count" in parent.load_state_dict(saved, strict=False).missing_keys


@pytest.mark.parametrize("name", cases(ZOO))
def test_each_format_still_loads_and_continues(name):
    """A fixture holds each learner after 20 days, and what it then did on 20 more."""
    versions = [1, 2] if name in RELEASED else [2] if name in ADAPTIVE else ["2-paced"]
    for version in [4] if name in CENTERED else versions + [4] * (name in MENDED):
        fixture = load_fixture(f"checkpoints-v{version}.pt")
        saved, learner = fixture["learners"][name], ZOO[name](seed=0)
        learner.load_state_dict(saved["state"])
        assert learner.day == 20
        if name in MENDED and version == 2:  # All is kept but the rate.
            rate = ("format_version", "weights_gap", "weights_peaks", "weights_lost")
            ours = {k: v for k, v in learner.state_dict().items() if k not in rate}
            assert_same_state(ours, {k: v for k, v in saved["state"].items() if k not in rate})
            continue
        assert learner.run(fixture["costs"][20:]).tolist() == saved["picks"]
        assert learner.accountant.bytes == saved["bytes"]


@pytest.mark.parametrize("version", [4, 5])
def test_the_formats_with_sleepers_still_load_and_continue(version):
    fixture = load_fixture("checkpoints-v4.pt")
    saved, learner = fixture["sleepers"][version], td.DEWA_S(N, S, 4, prior=range(1, N + 1))
    assert saved["state"]["format_version"] == version
    learner.load_state_dict(saved["state"])
    assert learner.awake.tolist() == [i not in (0, 7) for i in range(N)]
    assert learner.run(fixture["costs"][20:]).tolist() == saved["picks"]
    assert learner.state_dict()["format_version"] == version


def test_the_state_is_written_alike_without_torch_s_private_copy(monkeypatch):
    costs = costs_for(5)
    usual = td.DEWA_T(*costs.shape[1:], seed=0, backend="torch")
    usual.run(costs)
    monkeypatch.setattr(state, "_copy_all", state._copy_each)
    plain = td.DEWA_T(*costs.shape[1:], seed=0, backend="torch")
    plain.run(costs)
    assert_same_state(plain.state_dict(), usual.state_dict())
