"""Every learner can be captured in a CUDA graph. Without a GPU, a stand-in replays it."""

import pytest
import torch

import torchdewa as td
from tests.helpers.gpu import Graph
from tests.helpers.own_parts import OWN
from tests.helpers.zoo import ZOO, N, S, assert_same_learner, cases, costs_for
from torchdewa.primitives import devices

ALL = ZOO | OWN


@pytest.mark.parametrize("build", cases(ALL, ALL.get))
def test_replays_of_the_torch_ops_play_new_days(build):
    learner, twin = (build(backend="torch", validate="later", runs=2) for _ in range(2))
    costs = costs_for(22)
    day, block = costs[1].clone(), costs[2:4].clone()
    learner.step(costs[0])
    graph = Graph()
    with graph.capture():
        played = torch.cat([learner.step(day)[None], learner.run(block)])
    picks = [played.clone()]
    for days in costs[4:19].split(3):
        day.copy_(days[0])
        block.copy_(days[1:])
        graph.replay()
        picks.append(played.clone())
    picks.append(learner.run(costs[19:]))
    assert torch.equal(torch.cat(picks), twin.run(costs)[1:])
    assert_same_learner(learner, twin)


def test_a_graph_follows_a_load_and_other_sleepers_or_the_change_is_refused():
    build = ZOO["DEWA_C-3-every=4"]
    plain, drowsy, twin = (build(backend="torch", validate=False) for _ in range(3))
    day = costs_for(1)[0]
    drowsy.sleep(0)
    graph = Graph()
    with graph.capture():
        plain.step(day)
        played = drowsy.step(day)
    with pytest.raises(RuntimeError, match="already has a sleeping expert"):
        plain.sleep(0)
    assert plain.awake.all()
    twin.run(costs_for(6))
    drowsy.load_state_dict(twin.state_dict())
    for expert in range(4):
        graph.replay()
        assert played == twin.step(day)
        drowsy.sleep(expert)
        twin.sleep(expert)
    assert_same_learner(drowsy, twin)


def test_what_needs_the_host_refuses_a_capture(monkeypatch):
    checked, unchecked = (td.EWA(N, S, backend="torch", validate=k) for k in (True, False))
    meter, costs = td.RegretMeter(unchecked), costs_for(2)
    monkeypatch.setattr(devices, "is_capturing", lambda device: True)
    for call, cure in [
        (lambda: checked.step(costs[0]), 'validate="later"'),
        (lambda: checked.run(costs), 'validate="later"'),
        (lambda: unchecked.step(lambda experts, server: costs[0, experts, server]), "a tensor"),
        (lambda: unchecked.step(costs[0].to("meta")), "Move them"),
        (lambda: meter.update(costs[0], 0), "outside the capture"),
    ]:
        with pytest.raises(RuntimeError, match=cure):
            call()
    assert (checked.day, unchecked.day, meter.day) == (0, 0, 0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("build", cases(ALL, ALL.get))
def test_a_real_cuda_graph(build):
    costs, graph = costs_for(9).cuda(), torch.cuda.CUDAGraph()
    learner, twin = (build(device="cuda", validate="later") for _ in range(2))
    day = costs[0].clone()
    picks = [int(learner.step(day))]
    with torch.cuda.graph(graph):
        played = learner.step(day)
    for today in costs[1:]:
        day.copy_(today)
        graph.replay()
        picks.append(int(played))
    assert picks == twin.run(costs).tolist() and learner.day == 9
