"""Calls of `score`: none that was paid for is lost, and their order is no matter."""

import asyncio
import collections
import random
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchdewa as td
from tests.helpers.zoo import assert_same_state


def cost(model, shard):
    return random.Random(f"{model} {shard}").random() + model / 4


def selector_of(score, **options):
    return td.Selector(range(6), range(10), score, 0.3, seed=0, **options)


def after(rounds):
    selector = selector_of(cost)
    selector.run(rounds)
    return selector.state_dict()


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("fault", [OSError, KeyboardInterrupt, None])
def test_a_round_that_is_cut_short_asks_only_for_the_rest(fault, workers):
    calls, coin = collections.Counter(), random.Random(0)

    def score(model, shard):
        if coin.random() < 0.1:
            if fault:
                raise fault
            return None
        calls[selector.rounds, model, shard] += 1
        return cost(model, shard)

    selector, faults = selector_of(score, workers=workers), 0
    while selector.rounds < 5:
        try:
            selector.step()
        except (OSError, KeyboardInterrupt, TypeError):
            saved, faults = selector.state_dict(), faults + 1
            selector = selector_of(score, workers=workers)
            selector.load_state_dict(saved)
            assert selector.scored == len(calls)
    assert faults > 3 and set(calls.values()) == {1}
    assert_same_state(selector.state_dict(), after(5))


@pytest.fixture
def handler():
    """Python's own handler of Ctrl-C, which a shell's background job starts without."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield signal.default_int_handler
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize("workers", [1, 4])
def test_ctrl_c_keeps_the_calls_under_way(workers, handler):
    started, done = [], []

    def score(model, shard):
        started.append(model)
        if len(started) == 9:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.005)
        done.append(model)
        return cost(model, shard)

    selector = selector_of(score, workers=workers)
    with pytest.raises(KeyboardInterrupt):
        selector.step()
    assert 8 <= selector.scored == len(done) < 60 and signal.getsignal(signal.SIGINT) is handler
    assert sum(map(len, selector.ask().values())) == 60 - len(done)


def sleepy(model, shard):
    time.sleep(random.random() / 500)
    return cost(model, shard)


async def awaiting(model, shard):
    await asyncio.sleep(random.random() / 500)
    return cost(model, shard)


@pytest.mark.parametrize("score", [sleepy, awaiting, lambda *pair: awaiting(*pair)])
@pytest.mark.parametrize("way", ["alone", "workers", "executor", "run_async", "in a notebook"])
def test_the_result_does_not_depend_on_how_calls_are_made(score, way):
    async def in_a_notebook():
        selector.run(3)

    with ThreadPoolExecutor(3) as pool:
        options = {"alone": {}, "executor": {"executor": pool}}.get(way, {"workers": 8})
        selector = selector_of(score, **options)
        if way in ("run_async", "in a notebook"):
            asyncio.run(selector.run_async(3) if way == "run_async" else in_a_notebook())
        else:
            selector.run(3)
    assert_same_state(selector.state_dict(), after(3))


def test_as_many_calls_as_workers_are_under_way_in_the_caller_s_modes():
    together, modes = threading.Barrier(6), set()

    def score(model, shard):
        together.wait(30)
        modes.add((torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")))
        return 0.0

    with torch.no_grad(), torch.autocast("cpu"):
        selector_of(score, workers=6).step()
    assert modes == {(False, True)}


def test_a_timeout_cancels_the_tasks_and_keeps_the_rest():
    async def score(model, shard):
        await asyncio.sleep(3600 * (shard == 3))
        return cost(model, shard)

    async def main():
        task = asyncio.ensure_future(selector.run_async(1))
        while selector.scored < 54:
            await asyncio.sleep(0.001)
        await asyncio.wait_for(task, 0.001)

    selector = selector_of(score, workers=60)
    with pytest.raises(asyncio.TimeoutError):
        asyncio.run(main())
    assert selector.ask() == {3: list(range(6))}


def test_a_module_in_training_mode_gets_one_warning():
    def careful(model, x):
        try:
            return model.eval()(x).sum()
        finally:
            model.train()

    models, shards = [torch.nn.BatchNorm1d(2) for _ in range(3)], [torch.randn(4, 2)]
    with pytest.warns(RuntimeWarning, match="training mode") as caught:
        td.Selector(models, shards, lambda model, x: model(x).sum(), 1.0).run(3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        td.Selector(models, shards, careful, 1.0).run(3)
    assert len(caught) == 1 and not models[0]._forward_pre_hooks


def test_the_bar_names_the_leader(capsys):
    selector_of(cost).run(2)
    assert not capsys.readouterr().err
    selector_of(cost).run(2, progress=True)
    assert "leader 0, 6 of 6 still in" in capsys.readouterr().err
