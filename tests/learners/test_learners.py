"""The behaviour that every learner shares."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdewa as td
from tests.helpers.zoo import (
    ZOO,
    N,
    S,
    assert_mean,
    assert_same_learner,
    assert_same_state,
    both_backends,
    costs_for,
    every_learner,
    step_through,
)

OPTIONS = [{}, {"eta": 0.7, "runs": 3}, {"half_life": 9, "runs": 2}, {"eta": 2, "half_life": 5}]


@every_learner
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.compiles
def test_step_run_kernels_and_torch_ops_agree(build, options, device):
    costs = costs_for(70)
    reference = build(**options)
    picks = step_through(reference, costs)
    on_device = costs.to(device)
    for backend in ("fused", "torch"):
        stepped, run = (build(**options, backend=backend, device=device) for _ in range(2))
        assert torch.equal(step_through(stepped, on_device).cpu(), picks)
        chunks = on_device.split([1, 0, 29, 40])
        assert torch.equal(torch.cat([run.run(chunk) for chunk in chunks]).cpu(), picks)
        assert_same_learner(stepped, reference)
        assert_same_learner(run, reference)


@pytest.mark.filterwarnings("ignore::torchdewa.ScaleWarning")
@given(
    name=st.sampled_from(list(ZOO)),
    n=st.integers(1, 70),
    s=st.integers(1, 20),
    size=st.sampled_from([0.0, 1.0, 8.0, 2.0**40]),
    cuts=st.lists(st.integers(0, 20), max_size=3),
    seed=st.integers(0, 2**64 - 1),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
@pytest.mark.slow
def test_any_size_and_chunking_gives_the_same_picks(name, n, s, size, cuts, seed, dtype):
    costs = (costs_for(20, n, s) * size).to(dtype)
    fused, plain = ZOO[name](n, s, seed=seed), ZOO[name](n, s, seed=seed, backend="torch")
    picks = torch.cat([plain.run(chunk) for chunk in costs.tensor_split(sorted(cuts))])
    assert torch.equal(step_through(fused, costs), picks)
    assert fused.accountant.bytes == plain.accountant.bytes
    assert float(fused.probs.sum()) == pytest.approx(1)


@every_learner
@pytest.mark.slow
def test_run_is_step_across_blocks(build):
    costs = costs_for(1100)
    stepped, run = build(), build()
    assert torch.equal(step_through(stepped, costs), run.run(costs))
    assert_same_learner(stepped, run)


@every_learner
@both_backends
def test_step_returns_the_pick_made_before_it(build, backend):
    learner = build(backend=backend)
    for day, costs in enumerate(costs_for(10)):
        before = learner.state_dict()
        expert = learner.expert
        assert expert.shape == () and expert.dtype == torch.int64
        assert learner.probs[expert] > 0 and learner.day == day
        assert_same_state(before, learner.state_dict())
        played = learner(costs)
        assert played.shape == () and played == expert


@every_learner
@both_backends
def test_returned_tensors_and_the_state_do_not_share_memory(build, backend):
    learner, twin, costs = build(backend=backend, runs=2), build(runs=2), costs_for(20)
    held = [learner.step(costs[0]), learner.expert, learner.probs, learner.estimates]
    held += [learner.accountant.polls, *learner.state_dict().values()]
    copies = [tensor.clone() for tensor in held]
    step_through(learner, costs[1:10])
    assert all(map(torch.equal, held, copies))
    for tensor in [learner.step(costs[10]), learner.expert, learner.probs, learner.estimates]:
        tensor.zero_()
    twin.run(costs[:11])
    assert_same_learner(learner, twin)


@every_learner
def test_runs_are_replicas_and_the_first_is_the_plain_learner(build):
    costs, one, many = costs_for(60), build(eta=0.3), build(eta=0.3, runs=4)
    picks = many.run(costs)
    assert picks.shape == (60, 4) and many.expert.shape == many.accountant.words.shape == (4,)
    assert many.probs.shape == (4, N) and many.estimates.shape == (4, *one.estimates.shape)
    assert torch.equal(picks[:, 0], one.run(costs))
    assert len(picks.unique(dim=1).T) == 4


@every_learner
def test_picks_follow_probs(build):
    learner = build(eta=0.5, runs=3000)
    learner.run(costs_for(6))
    assert_mean(torch.nn.functional.one_hot(learner.expert, N) - learner.probs, 0)


@every_learner
@pytest.mark.slow
def test_it_finds_the_best_expert(build):
    costs = costs_for(3000) + 0.06
    costs[:, 0] /= 4
    learner = build(runs=5)
    learner.run(costs)
    assert (learner.probs[:, 0] > 0.9).all()


@every_learner
@both_backends
@pytest.mark.parametrize(("n", "s"), [(1, 1), (1, 3), (3, 1)])
@pytest.mark.filterwarnings("ignore::torchdewa.ScaleWarning")
def test_one_expert_or_one_server(build, backend, n, s):
    learner = build(n, s, backend=backend)
    assert learner.run(costs_for(30, n, s)).max() < n
    assert float(learner.probs.sum()) == pytest.approx(1) and learner.estimates.isfinite().all()


@every_learner
def test_reset_replays(build):
    learner, costs = build(), costs_for(30)
    picks = learner.run(costs)
    learner.reset()
    assert_same_state(learner.state_dict(), build().state_dict())
    assert torch.equal(learner.run(costs), picks)


@every_learner
def test_the_global_generator_gives_the_seed_and_nothing_more(build):
    torch.manual_seed(3)
    first, second = build(seed=None), build(seed=None)
    torch.manual_seed(3)
    assert build(seed=None).seed == first.seed != second.seed
    generator = torch.get_rng_state()
    step_through(first, costs_for(5))
    assert torch.equal(generator, torch.get_rng_state())


@both_backends
@pytest.mark.parametrize("unit", [1024.0, 2.0**-40])
@pytest.mark.parametrize("name", ["DEWA_S", "DEWA_S_P", "DEWA_M", "DEWA_C", "EWA", "Exp3"])
@pytest.mark.slow
def test_the_adaptive_rate_ignores_the_unit(name, unit, backend):
    def picks(unit):
        sizes = (N, S) if name in ("EWA", "Exp3") else (N, S, 4)
        scale = {"scale": unit} if name.startswith("DEWA_S") else {}
        return getattr(td, name)(*sizes, seed=1, backend=backend, **scale).run(costs * unit)

    costs = costs_for(300)
    assert torch.equal(picks(1.0), picks(unit))


def test_settings_can_be_read_but_not_set():
    learner = td.DEWA_L(4, 3, 2, p=2.5, half_life=10, backend="fused")
    assert (learner.n, learner.s, learner.b_e, learner.p, learner.eta) == (4, 3, 2, 2.5, None)
    assert learner.aggregation == 2.5 and learner.backend == "fused"
    assert repr(learner).startswith("DEWA_L(n=4, s=3, b_e=2, p=2.5")
    with pytest.raises(AttributeError, match="`eta` is fixed"):
        learner.eta = 0.1
