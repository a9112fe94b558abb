"""What can be shown of the GPU path without a GPU."""

import pytest
import torch

import torchdewa as td
from tests.helpers.operators import Ops
from tests.helpers.zoo import (
    RELEASED,
    ZOO,
    N,
    S,
    assert_same_learner,
    costs_for,
    every_learner,
    step_through,
)
from torchdewa.engine import torch_ops


@every_learner
@pytest.mark.parametrize("options", [{}, {"eta": 0.5, "runs": 2, "half_life": 4}], ids=str)
def test_every_learner_runs_on_the_meta_device(build, options):
    learner = build(validate=False, device="meta", **options)
    costs, present = torch.empty(5, N, S, device="meta"), torch.empty(S, dtype=bool, device="meta")
    with Ops() as ops:
        results = [learner.step(costs[0]), learner.step(costs[0], present=present)]
        results += [learner.run(costs), learner.expert, learner.probs, learner.estimates]
        results.append(learner.accountant.words)
    assert all(result.is_meta for result in results) and ops.devices == {"meta"}
    assert len(results[2]) == 5 and learner.day == 7


@every_learner
def test_float32_state_needs_no_float64(build):
    learner, costs = build(dtype=torch.float32, validate=False), costs_for(5)
    with Ops() as ops:
        learner.step(costs[0])
        learner.run(costs)
    assert torch.float32 in ops.dtypes and torch.float64 not in ops.dtypes


def test_costs_from_another_device_take_the_kernels_with_one_warning(monkeypatch):
    learner, costs = ZOO["DEWA_S-4"](validate=False, backend="fused"), costs_for(3)
    arriving, expected = iter(costs.split(1)), ZOO["DEWA_S-4"]().run(costs)
    monkeypatch.setattr(torch_ops, "move", lambda *_: next(arriving))
    with pytest.warns(RuntimeWarning, match="copied whole.*device='meta'") as caught, Ops() as ops:
        picks = step_through(learner, costs.to("meta"))
    assert len(caught) == 1 and not any("scatter" in name for name in ops.names)
    assert torch.equal(picks, expected)


def test_costs_from_the_cpu_are_not_uploaded_unsaid():
    learner = ZOO["DEWA_S-4"](validate=False, device="meta")
    with pytest.warns(RuntimeWarning, match="copied whole.*device='cpu'") as caught:
        step_through(learner, costs_for(3))
    assert len(caught) == 1


@pytest.mark.slow
def test_a_compiled_graph_never_gets_its_outputs_back():
    """With CUDA graphs, the next replay overwrites them."""
    outputs = []

    def overwriting(graph, examples):
        def replay(*inputs):
            for tensor in outputs:
                tensor.fill_(-1)
            results = [result.clone() for result in graph(*inputs)]
            outputs[:] = results
            return results

        return replay

    learner, costs = ZOO["DEWA_S-4"](), costs_for(6)
    learner.compile(backend=overwriting)
    assert torch.equal(step_through(learner, costs), ZOO["DEWA_S-4"]().run(costs)) and outputs


def test_a_learner_moves_with_its_parent():
    learner = td.DEWA_S(N, S, 4, seed=7, validate=False)
    parent = torch.nn.Sequential(learner).to("meta")
    assert learner.step(torch.empty(N, S, device="meta")).is_meta
    parent.to_empty(device="cpu")
    assert torch.equal(learner.run(costs_for(9)), ZOO["DEWA_S-4"]().run(costs_for(9)))


@every_learner
def test_validation_reads_back_once_a_call(build, monkeypatch):
    """Meta costs raise on any read but the one that is counted and answered here."""
    reads = []

    def cpu(tensor):
        reads.append(tensor.shape)
        return torch.full(tensor.shape, 0.1)

    learner = build(device="meta")
    monkeypatch.setattr(torch.Tensor, "cpu", cpu)
    learner.step(torch.empty(N, S, device="meta"))
    learner.run(torch.empty(20, N, S, device="meta"))
    assert len(reads) == 2


@pytest.mark.parametrize("name", [k for k in RELEASED if not k.startswith(("Exp3", "DEWA_C"))])
def test_run_at_a_fixed_rate_has_no_loop_over_days(name):
    def launches(days):
        learner = ZOO[name](eta=1, backend="torch", validate=False)
        if name.split("-")[0].endswith("_P"):
            learner = ZOO[name](eta=1, eta_meta=1, backend="torch", validate=False)
        costs = costs_for(days)
        with Ops() as ops:
            learner.run(costs)
        return ops.names.total()

    assert launches(10) == launches(500)


def assert_compiles_once(build, device, days, **options):
    eager, compiled, costs = build(), build(device=device), costs_for(days)
    compiled.compile(**options)
    picks = [step_through(compiled, costs[:1].to(device))]
    with torch.compiler.set_stance("fail_on_recompile"):
        picks.append(step_through(compiled, costs[1:].to(device)))
    assert torch.equal(torch.cat(picks).cpu(), eager.run(costs))
    assert_same_learner(compiled, eager)


@every_learner
@pytest.mark.slow
@pytest.mark.versions
def test_the_day_is_one_graph(build):
    assert_compiles_once(build, "cpu", 10, backend="eager")


@pytest.mark.slow
def test_inductor_gives_the_eager_result(device):
    options = {"cpp_cache_precompile_headers": False}  # One graph does not repay that.
    # These days reach past the first block of draws.
    assert_compiles_once(ZOO["DEWA_S-None"], device, 140, options=options)
