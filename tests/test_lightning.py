"""The Lightning callback, alone and under DDP."""

import os
import socket

import pytest
import torch
import torch.distributed as dist
from events import read_run
from ranks import launch
from test_selector import build as build_selector
from zoo import load_fixture

import torchdewa as td
from torchdewa.distributed import Distributed

pytestmark = pytest.mark.slow
pl = pytest.importorskip("lightning.pytorch")
SelectorCallback = pytest.importorskip("torchdewa.integrations.lightning").SelectorCallback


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
    assert list(read_run(tmp_path / "parts/log")["estimate/4"]) == list(range(3, 64, 3))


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
