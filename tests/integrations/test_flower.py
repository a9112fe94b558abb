"""The Flower strategy, on a grid in this process and on a real SuperLink."""

import logging
import math
import re
import shutil
import subprocess
import sys
import types
import uuid

import numpy as np
import pytest
import torch

import torchdewa as td
from tests.helpers.paths import FIXTURES, HELPERS, ROOT

pytestmark = pytest.mark.slow
app = pytest.importorskip("flwr.app")
flower = pytest.importorskip("torchdewa.integrations.flower")

EXAMPLE = ROOT / "examples/flower"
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


class SlowGrid(Grid):
    """The node "large" scores one model in each second of a clock that moves only in waits."""

    def __init__(self, monkeypatch, keeps_late=True):
        super().__init__()
        self.now, self.free_at, self.coming, self.lives = 0, 0, {}, []
        self.keeps_late, module = keeps_late, sys.modules[f"{flower.__name__}.outbox"]
        clock = types.SimpleNamespace(monotonic=lambda: self.now, time=lambda: 0, sleep=self.sleep)
        for owner in (module, sys.modules[f"{flower.__name__}.strategy"]):
            monkeypatch.setattr(owner, "time", clock)

    def sleep(self, seconds):
        self.now += seconds

    def send_and_receive(self, messages, timeout=None):
        ids = []
        self.free_at = max(self.free_at * self.keeps_late, self.now)
        for message in messages:
            message.metadata.__dict__["_message_id"] = key = str(uuid.uuid4())
            slow = self.nodes[message.metadata.dst_node_id] == "large"
            self.free_at += slow * len(message.content.array_records)
            self.coming[key] = slow * self.free_at, self.evaluate(message)
            self.lives.append(message.metadata.ttl)
            ids.append(key)
        self.now = max([self.now, *(min(self.coming[k][0], self.now + timeout) for k in ids)])
        replies = self.pull_messages(ids)
        for key in () if self.keeps_late else self.coming:
            self.coming[key] = 0, from_the_superlink(key, 3)
        return replies

    def pull_messages(self, ids):
        return [self.coming.pop(key)[1] for key in ids if self.coming[key][0] <= self.now]


def from_the_superlink(message_id, code):
    """Such an error is signed by node 1."""
    error = app.Message(
        app.Error(code, "unavailable"), reply_to=app.Message(app.RecordDict(), 1, "query")
    )
    error.metadata.__dict__["_reply_to_message_id"] = message_id
    return error


@pytest.fixture
def logged():
    handler, lines = logging.Handler(logging.WARNING), []
    handler.emit = lambda record: lines.append(record.getMessage())
    logging.getLogger("flwr").addHandler(handler)
    yield lines
    logging.getLogger("flwr").removeHandler(handler)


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


@pytest.mark.parametrize(("keeps_late", "timeout"), [(True, 0.5), (False, 2)])
@pytest.mark.parametrize(("aggregation", "best"), [("mean", "m5"), ("worst", "m3")])
def test_a_slow_node_gets_in(aggregation, best, keeps_late, timeout, monkeypatch, logged):
    models = MODELS | {"m4": {"value": torch.tensor([0.42] * 50)}}
    grid = SlowGrid(monkeypatch, keeps_late)
    strategy = flower.SelectorStrategy(models, 0.5, seed=0, aggregation=aggregation)
    strategy.start(grid, num_rounds=3, timeout=timeout)
    assert strategy.selector.best != best and not strategy.selector.decided
    assert any("'large' (id 1) has given no whole answer" in line for line in logged)
    for _ in range(40):
        strategy.start(grid, num_rounds=1, timeout=timeout)
        assert strategy.selector.best == best or not strategy.selector.decided
    assert strategy.selector.best == best and max(grid.lives) <= 80 * timeout


def test_part_of_a_first_look_outlives_the_server(monkeypatch, tmp_path):
    flower.SelectorStrategy(MODELS, 0.2, checkpoint=tmp_path / "state").start(
        SlowGrid(monkeypatch), num_rounds=1, timeout=6
    )
    for path in (tmp_path / "state", shutil.copy(FIXTURES / "flower-v2.npz", tmp_path)):
        grid, resumed = Grid(["large"]), flower.SelectorStrategy(MODELS, 0.2, checkpoint=path)
        resumed.start(grid, num_rounds=1)
        assert resumed.selector.best == "m5"
        assert grid.received == 2 * app.ArrayRecord(MODELS["m0"]).count_bytes()


def test_nothing_is_decided_while_a_node_has_not_said_who_it_is():
    grid, strategy = Grid(), flower.SelectorStrategy(MODELS, 1.0, seed=0)
    grid.faults = {"large": FAULTS["an error"]}
    strategy.start(grid, num_rounds=40)
    assert not strategy.selector.decided
    del grid.nodes[1]
    strategy.start(grid, num_rounds=1)
    assert strategy.selector.decided and set(strategy.selector.shards) == {"middle", "small"}


@pytest.mark.parametrize("fault", ["silence", "an error", "too many", "NaN"])
@pytest.mark.filterwarnings("ignore:Model")
def test_no_model_is_the_best_if_every_node_fails(fault):
    grid = Grid()
    grid.faults = dict.fromkeys(NODES, FAULTS[fault])
    with pytest.raises(RuntimeError, match="No node has scored"):
        flower.SelectorStrategy(MODELS).start(grid, evaluate_fn=lambda *_: pytest.fail("no best"))


def test_evaluate_fn_gets_the_best_model():
    def evaluate(server_round, arrays):
        return app.MetricRecord({"value": float(arrays.to_torch_state_dict()["value"][0])})

    result = flower.SelectorStrategy(MODELS).start(Grid(), num_rounds=2, evaluate_fn=evaluate)
    assert {k: v["value"] for k, v in result.evaluate_metrics_serverapp.items()} == {1: 0.5, 2: 0.5}


def test_a_second_node_of_one_name_waits_for_the_first_to_leave():
    grid, strategy = Grid(["small"] * 2), flower.SelectorStrategy(MODELS, 1.0, maximize=True)
    with pytest.warns(RuntimeWarning, match="Nodes 1 and 2 both go by 'small'") as caught:
        strategy.start(grid, num_rounds=40)
    assert len(caught) == 1 and not strategy.selector.decided
    del grid.nodes[1]
    strategy.start(grid, num_rounds=1)
    assert strategy.selector.decided and strategy.selector.scored == 41 * len(MODELS)


def test_a_dead_node_is_logged_by_its_name(monkeypatch, logged):
    grid, strategy = SlowGrid(monkeypatch), flower.SelectorStrategy(MODELS, 1.0)
    strategy.start(grid, num_rounds=1)
    grid.faults["small"] = lambda message, _: from_the_superlink(message.metadata.message_id, 4)
    strategy.start(grid, num_rounds=1)
    assert len(logged) == 1 and logged[0].startswith("Node 'small' (id 3) is absent")


def test_bfloat16_travels_and_other_things_are_refused_at_once():
    models = {name: {"value": own["value"].bfloat16()} for name, own in MODELS.items()}
    result = flower.SelectorStrategy(models).start(Grid(), num_rounds=1)
    assert result.arrays.to_torch_state_dict()["value"][0] == 0.5
    with pytest.raises(TypeError, match="Model 'odd' must be an ArrayRecord"):
        flower.SelectorStrategy({"odd": "weights.pt"})


class WithExtraState(torch.nn.Linear):
    def __init__(self, extra):
        super().__init__(1, 1)
        self.extra = extra

    def get_extra_state(self):
        return self.extra


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ({"w": np.arange(3.0)}, ["w"]),
        ([torch.ones(2), torch.arange(3.0, requires_grad=True)], ["0", "1"]),
        ({"a": torch.ones(2), 7: np.arange(3.0)}, ["a", "7"]),
        (WithExtraState(torch.arange(3.0)), ["weight", "bias", "_extra_state"]),
    ],
)
def test_tensors_and_numpy_arrays_travel_in_dicts_and_lists(model, keys):
    grid, received = Grid(), []

    def score(name, arrays):
        received.append(arrays)
        return 0.5

    context = app.Context(1, 1, {}, app.RecordDict(), {})
    grid.nodes, grid.evaluate = {1: ""}, lambda message: flower.reply(message, context, score, 9)
    flower.SelectorStrategy({"only": model}, 1.0).start(grid, num_rounds=1)
    assert list(received[0]) == keys
    assert received[0].to_numpy_ndarrays()[-1].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (WithExtraState({"step": 3}), "type dict under '_extra_state'"),
        ({"w": np.array([None])}, "objects under 'w'"),
        ([torch.eye(2).to_sparse()], "sparse"),
    ],
)
def test_a_part_that_cannot_travel_is_named_before_any_round(model, cause):
    with pytest.raises(TypeError, match=f"Model 'odd' has .*{cause}"):
        flower.SelectorStrategy({"odd": model})


def test_only_what_is_sent_is_serialized(monkeypatch):
    grid, strategy, made = Grid(["small"]), flower.SelectorStrategy(MODELS, 0.1, seed=0), []
    convert = app.Array.from_numpy_ndarray
    monkeypatch.setattr(app.Array, "from_numpy_ndarray", lambda a: made.append(a) or convert(a))
    strategy.start(grid, num_rounds=20)
    assert len(made) == strategy.selector.scored + 1 < 5 * len(MODELS)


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
    path = shutil.copy(FIXTURES / "flower-v1.npz", tmp_path)
    strategy = flower.SelectorStrategy(MODELS, 0.2, checkpoint=path)
    assert (strategy.selector.rounds, strategy.selector.best) == (6, "m5")
    assert set(strategy.selector.shards) == set(NODES) and strategy.sent_bytes


def test_the_example_on_a_real_superlink(tmp_path):
    script = EXAMPLE / "run_locally.py"
    command = [sys.executable, script, "--rounds", "2", "--checkpoint", tmp_path / "state"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"Chosen: (.*)\. Truly best: \1\.", done.stdout), done.stdout
    assert "After 2 rounds" in done.stdout and (tmp_path / "state").exists()


def test_a_slow_node_and_a_restart_on_a_real_superlink(tmp_path):
    (folder := tmp_path / "app").mkdir()
    shutil.copy(EXAMPLE / "pyproject.toml", folder)
    shutil.copy(HELPERS / "slow_node_app.py", folder / "app.py")
    program = "import run_locally, sys; run_locally.run(sys.argv[1], 2, sys.argv[2], 600)"
    command = [sys.executable, "-Bc", program, folder, f"checkpoint='{tmp_path / 'state'}'"]
    first, second = (
        subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, cwd=EXAMPLE)
        for _ in range(2)
    )
    ended = r"Ended with m3 after (\d+) scores on \['0', '1'\]"
    assert "is late" in first and re.search(ended, first), first
    assert f"Began with m3 after {re.search(ended, first)[1]} scores" in second, second
    assert int(re.search(r"Ended with m3 after (\d+)", second)[1]) > int(re.search(ended, first)[1])
