"""When the CPU kernels are compiled, and what a damaged cache costs."""

import os
import shutil
from pathlib import Path

import pytest
import torch

import torchdewa as td
from tests.helpers.processes import python
from tests.helpers.ranks import launch, shard
from tests.helpers.zoo import (
    QUICK,
    ZOO,
    assert_same_learner,
    costs_for,
    every_learner,
    step_through,
)
from torchdewa.distributed import Distributed
from torchdewa.kernels.cpu import compile_policy
from torchdewa.kernels.cpu.compile_policy import NotCompiledError, may_compile


class Switch:
    """Stands in for `CompilePolicy.attempt`: no kernel is to be had until it is `on`."""

    on = False

    def __call__(self, need, job, eager=False):
        return job() if self.on else None


@pytest.fixture
def lazy(monkeypatch):
    monkeypatch.setattr(compile_policy.CompilePolicy, "attempt", switch := Switch())
    return switch


@every_learner
@pytest.mark.parametrize("day", [0, 1, 7, 33])
@pytest.mark.compiles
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
    compile_policy.CompilePolicy.attempt = switch = Switch()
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
        policy = compile_policy.CompilePolicy(compile_seconds=6)
        for calls in range(100):
            if policy.attempt("kernel", job):
                return calls
            with policy.timing(more):
                pass

    monkeypatch.setattr(compile_policy.time, "perf_counter", iter(range(1000)).__next__)
    assert (calls_before(more=0), calls_before(more=50)) == (6, 2)
    assert compile_policy.CompilePolicy(compile_seconds=6).attempt("kernel", job, eager=True)


@pytest.mark.parametrize(
    ("backend", "at_once"), [("auto", {False}), ("fused", {True}), ("torch", set())]
)
def test_a_meter_compiles_when_its_learner_would(backend, at_once, monkeypatch):
    asked = set()
    monkeypatch.setattr(
        compile_policy.CompilePolicy,
        "attempt",
        lambda policy, need, job, eager=False: asked.add(eager),
    )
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


@pytest.mark.slow
def test_kernels_are_cached_for_the_user_and_work_where_nothing_can_be_written(tmp_path):
    package, home = tmp_path / "torchdewa", tmp_path / "home"
    shutil.copytree(Path(td.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    installed = set(package.rglob("*"))
    program = """
import numpy, torchdewa
from torchdewa.kernels.cpu.check import check
print(torchdewa.__file__, check(0, 3, False, numpy.ones(3)), len(check.stats.cache_hits))
"""
    variables = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(home))
    variables |= {"NUMBA_CACHE_DIR": "", "TORCHDEWA_CACHE": "", "PYTHONDONTWRITEBYTECODE": "1"}
    options = {"cwd": tmp_path, "env": os.environ | variables}
    compiled = [str(package / "__init__.py"), "True", "0"]

    home.touch()  # A file where the cache's folder would go stops even root.
    assert python(program, **options) == compiled
    home.unlink()
    assert python(program, **options) == compiled
    assert python(program, **options) == [*compiled[:2], "1"]
    assert set(package.rglob("*")) == installed

    with (package / "kernels/cpu/intrinsics.py").open("a") as helpers:
        helpers.write("# Another version.\n")
    assert python(program, **options) == compiled
    assert len(list(home.rglob(f"kernels-{td.__version__}-*"))) == 2


@pytest.mark.slow
def test_kernels_work_uncached_with_a_numba_that_has_other_internals(tmp_path):
    program = """
import numba.core.caching, numpy
del numba.core.caching.CompileResultCacheImpl
from torchdewa.kernels.cpu.check import check
print(check(0, 3, False, numpy.ones(3)), check(0, 3, False, -numpy.ones(3)))
"""
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(program, env=variables) == ["True", "False"]
    assert not list(tmp_path.rglob("*.nbc"))
