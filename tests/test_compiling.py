"""When the CPU kernels are compiled, and what a damaged cache costs."""

import os

import pytest
import torch
from ranks import launch, shard
from test_runtime import python
from zoo import QUICK, ZOO, assert_same_learner, costs_for, every_learner, step_through

import torchdewa as td
from torchdewa.backends.cpu import tabs
from torchdewa.backends.cpu.tabs import NotCompiledError, may_compile
from torchdewa.distributed import Distributed


class Switch:
    """Stands in for `Tab.attempt`: no kernel is to be had until it is `on`."""

    on = False

    def __call__(self, need, job, eager=False):
        return job() if self.on else None


@pytest.fixture
def lazy(monkeypatch):
    monkeypatch.setattr(tabs.Tab, "attempt", switch := Switch())
    return switch


@every_learner
@pytest.mark.parametrize("day", [0, 1, 7, 33])
def test_the_picks_are_the_same_whenever_the_switch_comes(build, day, lazy):
    costs, learner, twin = costs_for(50), build(), build(backend="torch")
    picks = [learner.run(costs[: day // 2])]
    picks += [learner.step(today)[None] for today in costs[day // 2 : day]]
    assert learner.backend == "torch" or day < 2
    lazy.on = True
    picks += [step_through(learner, costs[day:40]), learner.run(costs[40:])]
    assert torch.equal(torch.cat(picks), twin.run(costs))
    assert learner.backend == build(backend="fused").backend
    assert_same_learner(learner, twin)


def _switch_apart(rank, size):
    tabs.Tab.attempt = switch = Switch()
    for name in QUICK:
        spread, single = Distributed(ZOO[name]()), ZOO[name](backend="torch")
        for day, costs in enumerate(costs_for(20)):
            switch.on = day >= (9, 3, 14)[rank]
            assert spread.step(shard(costs, rank, size)) == single.step(costs), name
    return True


@pytest.mark.slow
def test_ranks_may_switch_on_other_days():
    assert launch(_switch_apart, 3) == [True] * 3


def test_a_compile_is_due_once_the_work_done_or_foreseen_has_its_price(monkeypatch):
    def job():
        if not may_compile.get():
            raise NotCompiledError
        return "compiled"

    def calls_before(more):
        tab = tabs.Tab(price=6)
        for calls in range(100):
            if tab.attempt("kernel", job):
                return calls
            with tab.running(more):
                pass

    monkeypatch.setattr(tabs.time, "perf_counter", iter(range(1000)).__next__)
    assert (calls_before(more=0), calls_before(more=50)) == (6, 2)
    assert tabs.Tab(price=6).attempt("kernel", job, eager=True)


@pytest.mark.parametrize(
    ("backend", "at_once"), [("auto", {False}), ("fused", {True}), ("torch", set())]
)
def test_a_meter_compiles_when_its_learner_would(backend, at_once, monkeypatch):
    asked = set()
    monkeypatch.setattr(tabs.Tab, "attempt", lambda tab, need, job, eager=False: asked.add(eager))
    td.RegretMeter(td.EWA(4, 3, backend=backend)).update(torch.rand(4, 3), 0)
    assert asked == at_once


STEPS = """
import contextlib, sys, torch, torchdewa as td
with contextlib.redirect_stderr(sys.stdout):
    learner = td.EWA(4, 3, seed=0, backend={!r})
    print(learner.run(torch.arange(120.0).view(10, 4, 3) % 7).sum().item(), learner.backend)
"""


@pytest.mark.slow
def test_an_empty_cache_costs_no_wait_and_a_damaged_one_only_a_compile(tmp_path):
    def run(backend):
        words = python(STEPS.format(backend), env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
        assert words[-2] == str(int(expected))
        return "compiling" in words, words[-1]

    expected = td.EWA(4, 3, seed=0).run(torch.arange(120.0).view(10, 4, 3) % 7).sum()
    assert run("auto") == (False, "torch")
    assert [run("fused"), run("auto")] == [(True, "fused"), (False, "fused")]
    for kind in ("*.nbc", "*.nbi"):
        for path in tmp_path.rglob(kind):
            path.write_bytes(path.read_bytes()[:40])
        assert run("fused") == (True, "fused")
    assert run("auto") == (False, "fused")
    for path in list(tmp_path.rglob("*.nb?")):  # A folder in its place stops even root.
        path.unlink()
        path.mkdir()
    assert run("fused") == (True, "fused")
