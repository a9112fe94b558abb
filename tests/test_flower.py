"""The Flower strategy, on a grid in this process and on a real SuperLink."""

import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchdewa as td

pytestmark = pytest.mark.slow
app = pytest.importorskip("flwr.app")
flower = pytest.importorskip("torchdewa.integrations.flower")

MODELS = {f"m{k}": {"value": torch.tensor([k / 10] * 50)} for k in range(8)}
# Each node's favourite value, and its examples. Weighted, they favour m5, and unweighted m3.
NODES = {"large": (0.6, 400), "middle": (0.2, 100), "small": (0.1, 50)}


class Grid:
    """Calls each node's `evaluate` in turn. `faults` maps a node's name to what it does instead."""

    def __init__(self, names=NODES, first_id=1):
        self.nodes, self.faults, self.received = dict(enumerate(names, first_id)), {}, 0

    def get_node_ids(self):
        return list(self.nodes)

    def send_and_receive(self, messages, timeout=None):
        return [reply for reply in map(self.evaluate, messages) if reply is not None]

    def evaluate(self, message):
        node = message.metadata.dst_node_id
        name, records = self.nodes[node], message.content.array_records
        self.received += sum(record.count_bytes() for record in records.values())
        favourite, examples = NODES[name]

        def score(model, arrays):
            return (arrays.to_torch_state_dict()["value"][0] - favourite) ** 2

        context = app.Context(1, node, {"name": name}, app.RecordDict(), {})
        reply = flower.reply(message, context, score, examples)
        return self.faults.get(name, lambda *_: reply)(message, reply)


@pytest.fixture(autouse=True)
def identity(monkeypatch):
    """Flower's runtime sets this before it calls an app."""
    for name in ("_run_id", "_node_id", "_task_id"):
        monkeypatch.setattr(sys.modules[app.Message.__module__].TaskIdentity, name, 1)


def scoring(change):
    def fault(message, reply):
        scores = reply.content["scores"]
        scores["scores"] = change(scores["scores"])
        return reply

    return fault


FAULTS = {
    "silence": lambda message, reply: None,
    "an error": lambda message, reply: app.Message(app.Error(1, "down"), reply_to=message),
    "no records": lambda message, reply: app.Message(app.RecordDict(), reply_to=message),
    "too many": scoring(lambda scores: [*scores, 0.0]),
    "one number": scoring(lambda scores: 0.0),
    "NaN": scoring(lambda scores: [math.nan] * len(scores)),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_nodes_that_fail_talk_nonsense_or_join_late(fault):
    grid, strategy = Grid(["middle", "small"]), flower.SelectorStrategy(MODELS, 0.2, seed=0)
    for faults in ({"small": FAULTS[fault]}, {}, {"middle": FAULTS[fault]}):
        grid.faults = faults
        strategy.start(grid, num_rounds=5)
    assert strategy.selector.best == "m2"
    grid.nodes[9] = "large"
    result = strategy.start(grid, num_rounds=25)
    assert strategy.selector.best == "m5" and result.arrays.to_torch_state_dict()["value"][0] == 0.5
    assert grid.received == strategy.sent_bytes < 0.3 * strategy.full_bytes


def test_a_diverged_model_ranks_last():
    strategy = flower.SelectorStrategy(
        MODELS | {"bad": {"value": torch.tensor([math.nan])}}, seed=0
    )
    with pytest.warns(RuntimeWarning, match="'bad'"):
        strategy.start(Grid(), num_rounds=12)
    assert strategy.selector.leaderboard().status.iloc[-1] == "failed"


def test_a_restarted_server_goes_on_with_new_node_ids(tmp_path):
    whole = flower.SelectorStrategy(MODELS, 0.2, seed=0)
    whole.start(Grid(), num_rounds=12)
    for seed in range(2):
        resumed = flower.SelectorStrategy(MODELS, 0.2, seed=seed, checkpoint=tmp_path / "a/state")
        resumed.start(Grid(first_id=1 + 10 * seed), num_rounds=6)
    assert resumed.selector.leaderboard().equals(whole.selector.leaderboard())
    assert resumed.sent_bytes == whole.sent_bytes
    (tmp_path / "a/state").write_text("something else")
    with pytest.raises(td.CheckpointError, match="damaged"):
        flower.SelectorStrategy(MODELS, 0.2, checkpoint=tmp_path / "a/state")


def test_format_1_still_loads(tmp_path):
    path = shutil.copy(Path(__file__).parent / "fixtures/flower-v1.npz", tmp_path)
    strategy = flower.SelectorStrategy(MODELS, 0.2, checkpoint=path)
    assert (strategy.selector.rounds, strategy.selector.best) == (6, "m5")
    assert set(strategy.selector.shards) == set(NODES) and strategy.sent_bytes


def test_the_example_on_a_real_superlink(tmp_path):
    script = Path(__file__).parents[1] / "examples/flower/run_locally.py"
    command = [sys.executable, script, "--rounds", "4", "--checkpoint", tmp_path / "state"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"Chosen: (.*)\. Truly best: \1\.", done.stdout), done.stdout
    assert "After 4 rounds" in done.stdout and (tmp_path / "state").exists()
