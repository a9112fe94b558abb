"""The Lightning callback, alone and under DDP."""

import os
import socket
import subprocess
import sys
import types

import pytest
import torch
import torch.distributed as dist

import torchdewa as td
from tests.helpers.events import read_run
from tests.helpers.paths import ROOT
from tests.helpers.ranks import launch
from tests.helpers.small_selector import build as build_selector
from tests.helpers.zoo import load_fixture
from torchdewa.distributed import Distributed

pytestmark = pytest.mark.slow
pl = pytest.importorskip("lightning.pytorch")
SelectorCallback = pytest.importorskip("torchdewa.integrations.lightning").SelectorCallback
internals = pytest.importorskip("torchdewa.integrations.lightning.internals")


class Heads(pl.LightningModule):
    """Numbers that approach 1 at different rates. It has a bare learner too, as in the docs."""

    def __init__(self, seed):
        super().__init__()
        self.heads = torch.nn.Parameter(torch.tensor([0.0, 0.3, -0.5, 0.6, -1.0]))
        self.frozen, self.choices = torch.nn.Dropout().eval(), []
        self.picker = td.DEWA_C(5, 2, 2, seed=seed)

    def setup(self, stage):
        for _ in range(2 * (self.trainer.world_size > 1)):
            self.picker = Distributed(self.picker)

    def training_step(self, batch):
        assert self.training and not self.frozen.training
        costs = self.heads.detach().abs()[:, None].expand(5, 2 // self.trainer.world_size)
        self.choices.append(int(self.picker.step(costs)))
        return ((self.heads - 1) ** 2 * torch.tensor([1, 0.5, 3, 0.1, 6])).sum()

    def on_train_batch_end(self, *_):
        self.choices.append(self.trainer.callbacks[0].selector.best)

    def on_train_epoch_end(self):
        if isinstance(self.picker, Distributed):
            self.picker.sync()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def fit(folder, epochs, seed, size=1, resume=None):
    def build(trainer, module):
        def score(k, target):
            assert not (module.training or torch.is_grad_enabled())
            return (module.heads[k] - target).abs()

        shards = [1.0 + 0.1 * trainer.global_rank, 0.9]
        return td.Selector(range(5), shards, score, 0.3, half_life=5, seed=seed)

    module, callback = Heads(seed), SelectorCallback(build, every_n_steps=3)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=size,
        max_epochs=epochs,
        callbacks=[
            callback,
            pl.callbacks.ModelCheckpoint(folder, "last", enable_version_counter=False),
        ],
        logger=pl.loggers.TensorBoardLogger(folder, name="", version="log"),
        enable_progress_bar=False,
        enable_model_summary=False,
        log_every_n_steps=1,
    )
    trainer.fit(module, torch.utils.data.DataLoader(range(16 * size)), ckpt_path=resume)
    return module.choices, callback.selector.leaderboard().estimate.tolist()


def _resumes(rank, size, folder, port=0):
    if size > 1:  # Lightning joins the group that is there, if it sees that it was launched.
        os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    whole, estimates = fit(folder / "whole", 4, 0, size)
    first, _ = fit(folder / "parts", 2, 0, size)
    rest, resumed = fit(folder / "parts", 4, 1, size, folder / "parts/last.ckpt")
    assert first + rest == whole and resumed == estimates
    if size > 1:
        dist.barrier()
    return whole


def test_it_resumes_to_the_same_choices(tmp_path):
    choices = _resumes(0, 1, tmp_path)
    assert len(set(choices[1::2])) > 1 and choices[-1] == 4
    assert list(read_run(tmp_path / "parts/log")["estimate/4"]) == list(range(2, 64, 3))


def test_it_resumes_to_the_same_choices_under_ddp(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    first, second = launch(_resumes, 2, tmp_path, port)
    assert first == second and len(set(first[1::2])) > 1


def test_format_1_still_loads():
    callback = SelectorCallback(build_selector())
    state = {
        "format_version": 1,
        "last_step": 60,
        "selector": load_fixture("selector-v1.pt")["state"],
    }
    callback.load_state_dict(state)
    assert callback.selector.rounds == 30 and callback.state_dict()["last_step"] == 60


class Lines(pl.LightningModule):
    """Heads that are made in `setup`, and stay as they are. With two optimizers."""

    def __init__(self, *slopes):
        super().__init__()
        self.slopes, self.automatic_optimization, self.types = slopes, False, set()

    def setup(self, stage):
        if not hasattr(self, "heads"):
            self.heads = torch.nn.ModuleList(torch.nn.Linear(1, 1, False) for _ in self.slopes)
            for head, slope in zip(self.heads, self.slopes, strict=True):
                torch.nn.init.constant_(head.weight, slope)

    def training_step(self, batch):
        self.manual_backward(sum(head.weight.sum() for head in self.heads))
        for optimizer in self.optimizers():
            optimizer.step()
        self.log("loss", 1.0)

    def configure_optimizers(self):
        return [torch.optim.SGD(self.parameters(), 0) for _ in range(2)]

    def error(self, head, x):
        self.types.add((y := head(x)).dtype)
        return (y - x).abs()


def build_lines(trainer, module, maximize=False):
    shard = torch.ones(1).to(module.heads[0].weight) * (1 + trainer.global_rank)
    return td.Selector(module.heads, [shard], module.error, 1.0, maximize=maximize)


def fit_lines(module, *callbacks, resume=None, **options):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False)
    options = quiet | {"max_epochs": 1, "log_every_n_steps": 1} | options
    trainer = pl.Trainer(accelerator="cpu", callbacks=list(callbacks), **options)
    trainer.fit(module, torch.utils.data.DataLoader(range(4)), ckpt_path=resume)
    return trainer


@pytest.mark.parametrize(
    ("precision", "dtype"), [("bf16-mixed", torch.bfloat16), ("64-true", torch.float64)]
)
def test_it_builds_on_the_ready_module_and_scores_in_its_precision(precision, dtype):
    module, callback = Lines(3, 1, 2), SelectorCallback(build_lines)
    fit_lines(module, callback, precision=precision)
    assert module.types == {dtype} and callback.selector.best == 1


def test_a_second_fit_goes_on_only_with_the_same_module():
    first, callback = Lines(3, 1, 2), SelectorCallback(build_lines)
    fit_lines(first, callback), fit_lines(first, callback)
    assert (callback.selector.best, callback.selector.rounds) == (1, 8)
    fit_lines(Lines(3, 2, 1), callback)
    assert (callback.selector.best, callback.selector.rounds) == (2, 4)
    callback = SelectorCallback(td.Selector(first.heads, [torch.ones(1)], first.error))
    fit_lines(first, callback)
    with pytest.raises(ValueError, match="the module of an earlier `fit`"):
        fit_lines(Lines(3, 2, 1), callback)


@pytest.mark.parametrize(
    ("between_rounds", "between_points", "steps"),
    [(1, 5, [4, 9]), (3, 4, [3, 7, 11]), (8, 2, [7]), (1, 0, [])],
)
def test_the_curves_keep_to_the_trainer_s_logging_steps(
    tmp_path, between_rounds, between_points, steps
):
    class Accumulating(Lines):
        def __init__(self):
            super().__init__(3, 1, 2)
            self.automatic_optimization = True

        def training_step(self, batch):
            self.log("loss", 1.0)
            return sum(head.weight.sum() for head in self.heads)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0)

    logger = pl.loggers.CSVLogger(tmp_path)
    points = []
    logger.log_metrics = lambda metrics, step: points.append((step, metrics))
    callback = SelectorCallback(build_lines, between_rounds)
    options = {"max_epochs": 6, "accumulate_grad_batches": 2, "log_every_n_steps": between_points}
    fit_lines(Accumulating(), callback, logger=logger, **options)
    assert [step for step, metrics in points if "estimate/1" in metrics] == steps
    assert set(steps) <= {step for step, metrics in points if "loss" in metrics}
    assert callback.selector.rounds == 12 // between_rounds


def test_two_callbacks_keep_their_own_states_and_curves(tmp_path):
    def pair():
        return SelectorCallback(build_lines), SelectorCallback(lambda *k: build_lines(*k, True), 4)

    logger = pl.loggers.TensorBoardLogger(tmp_path, name="", version="log")
    fit_lines(Lines(3, 1, 2), *pair(), logger=logger).save_checkpoint(tmp_path / "two.ckpt")
    curves = read_run(tmp_path / "log")
    assert list(curves["estimate/1"]) == list(curves["loss"]) == [0, 1, 2, 3]
    assert list(curves["callback_2/estimate/1"]) == [1, 3]
    fit_lines(Lines(3, 1, 2), *(both := pair()), resume=tmp_path / "two.ckpt", max_epochs=2)
    assert [(k.selector.best, k.selector.rounds) for k in both] == [(1, 8), (0, 4)]


def test_a_released_checkpoint_resumes_in_a_trainer(tmp_path):
    fit_lines(Lines(1)).save_checkpoint(path := tmp_path / "old.ckpt")
    state = {
        "format_version": 1,
        "last_step": 8,
        "selector": load_fixture("selector-v1.pt")["state"],
    }
    torch.save(torch.load(path) | {"callbacks": {"SelectorCallback": state}}, path)
    callback = SelectorCallback(lambda *_: build_selector())
    fit_lines(Lines(1), callback, resume=path, max_epochs=2)
    assert callback.selector.rounds == 34


def distance(model, shard):
    return abs(model - shard)


def fit_in_workers(strategy):
    given = td.Selector({"far": 5.0, "near": 1.0}, [1.5], distance, 1.0)
    callbacks = SelectorCallback(build_lines), SelectorCallback(given)
    for slopes in ((3, 1, 2), (3, 2, 1))[: 1 + (strategy == "ddp_fork")]:
        fit_lines(Lines(*slopes), *callbacks, strategy=strategy, devices=2)
        built = callbacks[0].selector
        assert (built.best, built.rounds, built.scored) == (slopes.index(1), 2, 12)
        assert built.leaderboard().estimate.tolist() == pytest.approx([0, 1.5, 3])
        assert (given.best, given.rounds, given.models["near"]) == ("near", 2, 1.0)
    assert given.ask() == {0: ["far", "near"]}


def fit_with_a_state_that_carries_nothing():
    """As if Lightning no longer sent what is put on `trainer.state`."""
    internals._CollectOnArrival = lambda address: None
    callback = SelectorCallback(build_lines)
    fit_lines(Lines(3, 1, 2), callback, strategy="ddp_fork", devices=2)
    assert (callback.selector.best, callback.selector.rounds) == (1, 2)


def test_the_logging_step_is_known_without_lightning_s_private_counter():
    callback = SelectorCallback(td.Selector([1.0], [1.0], distance))
    trainer = pl.Trainer(accelerator="cpu", max_steps=5, barebones=True, callbacks=[callback])
    trainer.fit(Heads(0), torch.utils.data.DataLoader(range(16)))
    bare = types.SimpleNamespace(global_step=trainer.global_step)
    # After the last batch has ended, the counter has moved on by one.
    assert internals.logging_step(bare) == internals.logging_step(trainer) - 1 == 4


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize(
    "call",
    [
        "fit_in_workers('ddp_spawn')",
        "fit_in_workers('ddp_fork')",
        "fit_with_a_state_that_carries_nothing()",
    ],
)
def test_the_process_that_called_fit_gets_the_result(call, tmp_path):
    program = f"from tests.integrations import test_lightning; test_lightning.{call}"
    own = {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path)}
    own |= {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    command, options = [sys.executable, "-c", program], {"capture_output": True, "text": True}
    done = subprocess.run(command, env=os.environ | own, cwd=tmp_path, timeout=300, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    assert not list(tmp_path.glob("torchdewa-*"))
