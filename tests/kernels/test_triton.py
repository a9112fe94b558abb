"""The Triton kernels: on a GPU if there is one, and else in Triton's interpreter."""

import copy
import cProfile
import importlib
import sys

import pytest
import torch
import torch.distributed as dist

import torchdewa as td
from tests.helpers.gpu import CENTERED, DEVICE, MARKS, ONE_OF_EACH, WITH_KERNELS, Graph, Races
from tests.helpers.operators import Ops
from tests.helpers.own_parts import OWN
from tests.helpers.paths import ROOT
from tests.helpers.zoo import ZOO, N, S, assert_same_state, costs_for, step_through
from torchdewa.kernels.gpu import self_check
from torchdewa.primitives import devices

pytestmark = MARKS


@pytest.fixture(autouse=True)
def trusted(monkeypatch):
    """Skips the self-check, which would double the interpreter's time."""
    monkeypatch.setattr(self_check, "passes", lambda *_: True)


@pytest.fixture
def small_tiles(kernels, monkeypatch):
    """So that 37 experts on 19 servers take several tiles of cells, and two of weights."""
    for name, size in [("MOST_WIDTH", 32), ("TILE_WIDTH", 32)]:
        monkeypatch.setattr(kernels.memory, name, size)
    for name, size in [("CHUNK_CELLS", 256), ("MOST_COLUMNS", 16)]:
        monkeypatch.setattr(kernels.plan, name, size)


def pair(name, *size, **options):
    ours = ZOO[name](*size, backend="triton", device=DEVICE, **options)
    return ours, ZOO[name](*size, backend="torch", **options)


def assert_same(ours, theirs):
    assert ours.backend == "triton"
    found, wanted = ours.state_dict(), theirs.state_dict()
    rough = ours.dtype == torch.float32
    if rough and not isinstance(ours, td.DEWA_T):  # What rounding has lost may differ.
        for name in [name for name in wanted if name.endswith("_lost")]:
            found[name] = wanted[name]
    close = {"rtol": 1e-3, "atol": 1e-4} if rough else {"rtol": 1e-5, "atol": 1e-6}
    torch.testing.assert_close(found, wanted, check_device=False, **close)


def assert_agree(ours, theirs, costs, present=None):
    """Two steps and a run give the same picks, words and state."""
    moved = costs.to(DEVICE)
    masks = [None] * 2 if present is None else present.to(DEVICE).split([2, len(costs) - 2])
    picks = [step_through(ours, moved[:2], masks[0]), ours.run(moved[2:], present=masks[1])]
    assert torch.equal(torch.cat(picks).cpu(), theirs.run(costs, present=present))
    assert_same(ours, theirs)


def put_the_leader_to_sleep(ours, theirs, costs):
    sleepers = [1, int(theirs.probs.view(-1, theirs.n)[0].argmax())]
    ours.sleep(sleepers)
    theirs.sleep(sleepers)
    return costs.index_fill(-2, torch.tensor(sleepers), torch.nan)


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_the_kernels_give_the_torch_ops_picks_and_words(name):
    assert_agree(*pair(name), costs_for(5))


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_float32_with_sleepers_and_absent_servers(name):
    ours, theirs = pair(name, dtype=torch.float32)
    assert torch.equal(ours.step(costs_for(1)[0].to(DEVICE)).cpu(), theirs.step(costs_for(1)[0]))
    present = costs_for(4)[:, 1] > 0.06
    present[2] = False
    costs = costs_for(4, seed=1).where(present[:, None], torch.nan)
    assert_agree(ours, theirs, put_the_leader_to_sleep(ours, theirs, costs), present)


@pytest.mark.parametrize("name", [*ONE_OF_EACH, "DEWA_S-7-center=True-reports=4-every=2"])
def test_runs_with_their_own_costs_a_prior_and_a_fixed_rate(name):
    ours, theirs = pair(name, runs=2, eta=0.7, half_life=5, prior=torch.arange(1, N + 1))
    costs = costs_for(8).double().view(4, 2, N, S)
    assert_agree(ours, theirs, costs)
    assert_agree(ours, theirs, put_the_leader_to_sleep(ours, theirs, costs[:3, 0]))


@pytest.mark.parametrize("name", [*ONE_OF_EACH, "DEWA_S-4", "DEWA_S-4-reports=6"])
def test_many_tiles_with_strides_half_precision_and_no_race(
    name, kernels, small_tiles, monkeypatch
):
    races = Races(monkeypatch, kernels.plan.Launch) if DEVICE == "cpu" else None
    ours, theirs = pair(name, 37, 19, validate="later")
    costs = (costs_for(4, 19, 37) * 40).half().mT
    assert torch.equal(ours.step(costs[0].to(DEVICE)).cpu(), theirs.step(costs[0]))
    assert_agree(ours, theirs, put_the_leader_to_sleep(ours, theirs, costs))
    assert races is None or races.found == []


@pytest.mark.skipif(DEVICE != "cpu", reason="needs the interpreter")
@pytest.mark.parametrize("name", ["DEWA_S-4", CENTERED, "DEWA_M-4", "DEWA_T"])
def test_the_fused_day_has_its_barriers(name, kernels, monkeypatch):
    from triton.runtime.interpreter import interpreter_builder

    races = Races(monkeypatch, kernels.plan.Launch)
    ours, theirs = pair(name, runs=2, dtype=torch.float32, validate="later")
    assert_agree(ours, theirs, costs_for(4))
    assert races.found == []
    monkeypatch.setattr(interpreter_builder, "create_barrier", lambda: None)
    ours.step(costs_for(1)[0])
    assert races.found


@pytest.mark.parametrize("name", ["DEWA_S-None", "DEWA_T"])
def test_more_experts_than_one_program_holds(name):
    assert_agree(*pair(name, 2100, 2), costs_for(3, 2100, 2))


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_one_expert_on_one_server(name):
    assert_agree(*pair(name, 1, 1), costs_for(3, 1, 2).bfloat16()[..., ::2])


@pytest.mark.parametrize(
    "name", ["DEWA_S-6-power=2-scale=0.3-server_initiated=True", "EWA-aggregation=3-every=2"]
)
def test_days_at_a_fixed_rate_are_a_cumsum(name, kernels, monkeypatch):
    def counted(launch, *given, call=kernels.plan.Launch.__call__):
        launched.append(launch.name)
        call(launch, *given)

    launched = []
    monkeypatch.setattr(kernels.backend, "SUMMED_LAUNCHES", 8)
    monkeypatch.setattr(kernels.plan.Launch, "__call__", counted)
    ours, theirs = pair(name, eta=0.7, half_life=9, runs=2, validate="later")
    costs = costs_for(10)
    costs[4, 2, 2] = torch.nan
    assert torch.equal(ours.run(costs.to(DEVICE)).cpu(), theirs.run(costs))
    assert launched == ["survey", "cells"]
    for learner in (ours, theirs):
        with pytest.raises(ValueError, match="day 4"):
            learner.state_dict()
    assert_agree(ours, theirs, costs_for(3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["EWA", "DEWA_T", CENTERED])
def test_ties_negative_costs_and_a_diverged_expert(name, dtype):
    costs = costs_for(6).to(dtype) - 1
    costs[:2] = 0.25
    costs[4:, 5, 0] = torch.finfo(dtype).max / 1e8
    ours, theirs = pair(name, dtype=dtype)
    picks = step_through(ours, costs.to(DEVICE)).cpu()
    assert torch.equal(picks, theirs.run(costs))
    assert ours.accountant.words == theirs.accountant.words
    torch.testing.assert_close(ours.probs.cpu(), theirs.probs, rtol=1e-3, atol=1e-6)


def test_a_spike_is_forgiven():
    costs = costs_for(34, 3, 1)
    costs[0, 1] = 1e6
    assert_agree(*pair("EWA", 3, 1), costs)


@pytest.mark.parametrize("half_life", [None, 40])
def test_dewa_t_s_blocks_end_alike(half_life):
    """Late in a run, blocks are long. Some are over on a day without news."""
    costs = costs_for(1030, 4, 1)
    costs[:, 0] *= 2
    ours, theirs = pair("DEWA_T", 4, 1, half_life=half_life)
    theirs.run(costs[:1000])
    ours.load_state_dict(theirs.state_dict())
    assert_agree(ours, theirs, costs[1000:])


def test_a_tuned_step_comes_down_and_starts_again():
    costs = costs_for(24)
    costs[1:4] *= 50
    costs[4:21] = 0
    ours, theirs = pair(CENTERED)
    steps = set()
    for day in costs:
        assert ours.step(day.to(DEVICE)) == theirs.step(day)
        steps.add(float(theirs.state_dict()["step"]))
    assert len(steps) > 3 and 0 in steps
    assert_same(ours, theirs)


def test_what_has_no_kernel_takes_the_torch_ops():
    options = {"backend": "triton", "device": DEVICE}
    ours = OWN["subclass"](**options)
    assert torch.equal(ours.run(costs_for(9).to(DEVICE)).cpu(), OWN["subclass"]().run(costs_for(9)))
    too_large = td.DEWA_M(2, 8193, 1, **options), td.EWA(3_000_001, 1, **options)
    assert {learner.backend for learner in (ours, *too_large)} == {"torch"}


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("name", ["DEWA_S-None", CENTERED, "DEWA_M_P-2-copies=3", "DEWA_T"])
def test_a_bad_cost_changes_nothing_and_other_paths_share_the_day(
    name, fused, kernels, monkeypatch
):
    monkeypatch.setattr(kernels.plan, "FUSED_CELLS", 1000 * fused)
    ours, theirs = pair(name)
    ours._engine._watch.wake = float("inf")  # Or the host would check the first days itself.
    costs = costs_for(4).to(DEVICE)
    bad = costs.clone()
    bad[1, 7, 3] = torch.nan
    for day in range(2):
        before = copy.deepcopy(ours).state_dict()
        for call in (lambda: ours.step(bad[1]), lambda: ours.run(bad)):
            with pytest.raises(ValueError, match="NaN for expert 7 on server 3"):
                call()
        assert_same_state(before, ours.state_dict())
        ours.step(costs[day])
    ours.step(lambda experts, server: costs[2, experts, server])
    ours.step(costs[3])
    theirs.run(costs.cpu())
    assert_same(ours, theirs)


@pytest.mark.parametrize("name", ["DEWA_S-None", CENTERED, "DEWA_M-4", "EWA", "DEWA_T"])
def test_a_day_that_is_found_bad_later_teaches_nothing(name):
    ours, theirs = pair(name, validate="later", runs=2)
    costs = costs_for(10).view(5, 2, N, S)
    costs[0, 0, 0, 0] = -0.0
    costs[1, 1, 4, 2] = -torch.inf if ours.estimator.signed else -1e-9
    costs[3, 0, 11, 4] = torch.nan
    picks = [step_through(ours, costs[:2].to(DEVICE)), ours.run(costs[2:].to(DEVICE))]
    assert torch.equal(torch.cat(picks).cpu(), theirs.run(costs))
    for learner in (ours, theirs):
        with pytest.raises(ValueError, match="day 1,"):
            learner.state_dict()
    assert_same(ours, theirs)


@pytest.mark.skipif(sys.platform != "linux" or DEVICE != "cpu", reason="needs untouched memory")
@pytest.mark.parametrize("name", ["DEWA_S-4", "DEWA_T"])
def test_offsets_pass_32_bits(name):
    memory = torch.empty(2**32, dtype=torch.float16)
    for strides in [(2**30, S, 1), (0, 2**28, 1)]:
        costs = memory.as_strided((4, N, S), strides)
        costs[3].copy_(costs_for(1)[0])
        assert_agree(*pair(name), costs)


@pytest.mark.parametrize("validate", [False, "later", True])
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_only_validate_true_reads_from_the_device(name, validate, kernels, monkeypatch):
    """It does so once a call. A meter never does between its logs."""
    learner = ZOO[name](backend="triton", device=DEVICE, validate=validate)
    learner._engine._watch.wake = float("inf")
    learner.sleep(3)
    meter = td.RegretMeter(learner)
    costs, present = costs_for(300).to(DEVICE), torch.ones(S, dtype=bool, device=DEVICE)
    monkeypatch.setattr(kernels.plan.Launch, "__call__", lambda *_: None)
    monkeypatch.setattr(kernels.backend, "_BLOCK_DAYS", 100)
    with Ops() as ops:
        for day in costs[:3]:
            meter.update(day, learner.step(day, present=present), present=present)
        meter.update(costs, learner.run(costs))
    assert ops.reads == (4 if validate is True else 0)


@pytest.mark.parametrize("name", ["DEWA_S-4", "EWA", "DEWA_T"])
def test_a_step_takes_little_python(name, kernels, monkeypatch):
    """Its time is in `benchmarks/gpu.py`. Here it may make one tensor, and few calls."""
    learner, day = pair(name, validate="later")[0], costs_for(1)[0].to(DEVICE)
    monkeypatch.setattr(kernels.plan.Launch, "__call__", lambda *_: None)
    learner.step(day)
    with cProfile.Profile() as profile:
        learner.step(day)
    with Ops() as ops:
        learner.step(day)
    assert sum(entry.callcount for entry in profile.getstats()) <= 40 and ops.names.total() == 1


@pytest.mark.parametrize("name", ["DEWA_S-4", CENTERED, "DEWA_M_P-2-copies=3", "DEWA_T"])
def test_a_captured_step_follows_a_reset_a_load_and_sleep(name, kernels):
    costs = costs_for(2).to(DEVICE)
    ours, theirs = pair(name, validate="later")
    day = costs[0].clone()
    ours.step(day)
    graph = Graph()
    with graph.capture(kernels.plan.Launch):
        played = ours.step(day)

    def assert_replays():
        for today in costs:
            day.copy_(today)
            graph.replay()
            assert played == theirs.step(today.cpu())
        assert_same(ours, theirs)

    ours.reset()
    assert_replays()
    theirs.run(costs_for(9))
    ours.load_state_dict(theirs.state_dict())
    put_the_leader_to_sleep(ours, theirs, costs.cpu())
    assert_replays()


def test_a_capture_needs_the_same_call_before_it(monkeypatch):
    learner, costs = pair("EWA", validate=False)[0], costs_for(3).to(DEVICE)
    learner.run(costs[:2])
    monkeypatch.setattr(devices, "is_capturing", lambda device: True)
    for call in (lambda: learner.step(costs[0]), lambda: learner.run(costs)):
        with pytest.raises(RuntimeError, match="same call on the same tensors once before"):
            call()
    assert learner.day == 2


def test_a_copy_a_compile_and_a_rank_s_part_have_dewa_t_s_rescaled_residuals():
    from torchdewa.distributed.halves import Halves

    ours, theirs = pair("DEWA_T")
    uses = [copy.deepcopy, lambda one: one.compile(backend="eager") or one]
    for use, day in zip(uses, costs_for(2), strict=True):
        ours.step(day.to(DEVICE))
        theirs.step(day)
        assert (ours._engine.backend._memory["ratios"] != 1).any()
        torch.testing.assert_close(use(ours).state_dict(), theirs.state_dict(), check_device=False)
    for rank in (pair("DEWA_T")[0], theirs):
        Halves(rank._engine, [range(0), range(S)], 0)._let_go_of_the_rest()
        assert "residuals_0" not in rank.state_dict()


def test_one_rank_says_that_it_plays_on_torch_ops():
    ours, theirs = pair("DEWA_S-None-scale=0.15-every=3")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        spread, costs = td.distributed.Distributed(ours), costs_for(9)
        assert torch.equal(spread.run(costs.to(DEVICE)).cpu(), theirs.run(costs))
        assert spread.backend == "torch"
    finally:
        dist.destroy_process_group()


def test_the_benchmark_times_the_learners_and_notices_a_disagreement(kernels, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    timings = importlib.import_module("gpu").timings
    assert timings(DEVICE, [(4, 2, 2)], ["DEWA_S"], cells=1, rounds=1)
    assert "| 2 × 4 × 2 | DEWA_S | yes |" in capsys.readouterr().out
    monkeypatch.setattr(kernels.plan.Launch, "__call__", lambda *_: None)
    assert not timings(DEVICE, [(4, 2, None)], ["EWA"], cells=1, rounds=1)
