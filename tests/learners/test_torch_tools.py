"""A learner inside a parent module, under torch's own tools, and between threads."""

import concurrent.futures
import sys

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

import torchdewa as td
from tests.helpers.ranks import launch, shard
from tests.helpers.zoo import ZOO, N, S, assert_same_learner, costs_for, load_fixture, step_through
from torchdewa.distributed import Distributed

KINDS = ["DEWA_S-4", "DEWA_C-3-every=4", "DEWA_S_P-4-copies=3-every=2", "DEWA_F-2.5", "DEWA_T"]
some_learners = pytest.mark.parametrize("name", KINDS)
single_process = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


class Parent(torch.nn.Module):
    def __init__(self, learner):
        super().__init__()
        self.net, self.picker = torch.nn.Linear(S, S), learner

    def forward(self, costs):
        return self.net(costs).sum(), self.picker(costs * 1)


@some_learners
def test_the_state_dict_helpers(name):
    first, second, costs = Parent(ZOO[name]()), Parent(ZOO[name](seed=1)), costs_for(30)
    first.picker.run(costs[:13])
    set_model_state_dict(second, get_model_state_dict(first))
    assert torch.equal(second.picker.run(costs[13:]), first.picker.run(costs[13:]))


def _save_and_resume(rank, size, folder):
    costs = costs_for(30)
    for name in KINDS:
        first, second = (Parent(Distributed(ZOO[name](runs=4, seed=seed))) for seed in (7, 1))
        first.picker.run(shard(costs[:13], rank, size))
        if rank == 0:
            assert first.state_dict()  # Alone, so it would hang if it waited for the others.
        dcp.save(get_model_state_dict(first), checkpoint_id=folder / name)
        saved = get_model_state_dict(second)
        dcp.load(saved, checkpoint_id=folder / name)
        set_model_state_dict(second, saved)
        picks = second.picker.run(shard(costs[13:], rank, size))
        assert torch.equal(picks, ZOO[name](runs=4).run(costs)[13:]), name
    dist.barrier()
    return "done"


@single_process
@pytest.mark.slow
def test_a_distributed_checkpoint_resumes_on_the_ranks_and_in_one_process(tmp_path):
    assert launch(_save_and_resume, 2, tmp_path) == ["done"] * 2
    for name in KINDS:
        alone, costs = Parent(ZOO[name](runs=4, seed=1)), costs_for(30)
        saved = alone.state_dict()
        dcp.load(saved, checkpoint_id=tmp_path / name)
        alone.load_state_dict(saved)
        assert torch.equal(alone.picker.run(costs[13:]), ZOO[name](runs=4).run(costs)[13:]), name


@single_process
def test_a_distributed_checkpoint_of_format_1_loads_once_it_is_one_file(tmp_path):
    fixture = load_fixture("checkpoints-v1.pt")
    saved, learner = fixture["learners"]["DEWA_C-3-every=4"], ZOO["DEWA_C-3-every=4"](seed=0)
    dcp.save(dict(saved["state"]), checkpoint_id=tmp_path / "old")
    dcp_to_torch_save(tmp_path / "old", tmp_path / "old.pt")
    learner.load_state_dict(torch.load(tmp_path / "old.pt", weights_only=True))
    assert learner.run(fixture["costs"][20:]).tolist() == saved["picks"]


@pytest.mark.slow
@some_learners
def test_from_pretrained(name, tmp_path):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.net, self.picker = torch.nn.Linear(2, 2), ZOO[name](seed=None)
            self.post_init()

    first, costs = Model(transformers.PretrainedConfig()), costs_for(30)
    first.picker.run(costs[:13])
    first.save_pretrained(tmp_path)
    second = Model.from_pretrained(tmp_path, local_files_only=True)
    assert torch.equal(second.picker.run(costs[13:]), first.picker.run(costs[13:]))


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_threads_lose_no_day(backend):
    shared, alone = (td.DEWA_S(N, S, N, seed=0, backend=backend) for _ in range(2))
    costs, interval = costs_for(1).expand(400, N, S), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            list(pool.map(step_through, [shared] * 4, costs.chunk(4)))
    finally:
        sys.setswitchinterval(interval)
    step_through(alone, costs)
    assert_same_learner(shared, alone)
