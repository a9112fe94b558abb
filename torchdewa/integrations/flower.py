"""Federated model selection with Flower. Install it with the extra `flower`."""

import math
import time
import zipfile
from collections.abc import Callable, Iterable, Mapping
from logging import INFO, WARNING
from pathlib import Path
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from .._arguments import integer, positive
from ..core.checkpoint import header, read_header, refusal
from ..readers.files import FilePath
from ..selector.scores import hold, read_back
from ..selector.selector import Selector

__all__ = ["SelectorStrategy", "reply"]

FORMAT_VERSION = 1
_OURS, _SCORES, _PREFIX = "torchdewa", "scores", "selector."


def reply(
    message: Message, context: Context, score: Callable[[str, ArrayRecord], Any], examples: int
) -> Message:
    """A node's answer to a `SelectorStrategy`. Return it from the ClientApp's `evaluate`.

    The node goes by the `name` or the `partition-id` in its config. Without one it goes by its
    id, which changes when it restarts.

    Args:
        score: `score(name, arrays)` gives one model's score on this node's data.
        examples: The size of that data, which is the node's weight.

    Examples:
        >>> from flwr.clientapp import ClientApp
        >>> from torchdewa.integrations.flower import reply
        >>> app = ClientApp()
        >>> @app.evaluate()
        ... def evaluate(message, context):
        ...     return reply(message, context, lambda name, arrays: 0.5, examples=100)
    """
    config, content = context.node_config, message.content
    node = str(config.get("name", config.get("partition-id", context.node_id)))
    names: Any = content.config_records[_OURS]["models"]
    records = (content.array_records[f"model {k}"] for k in range(len(names)))
    held = [
        hold(score(name, arrays), name, node) for name, arrays in zip(names, records, strict=True)
    ]
    about = ConfigRecord({"node": node, "examples": integer("examples", examples)})
    scores = MetricRecord({_SCORES: read_back(held)})
    return Message(RecordDict({_OURS: about, _SCORES: scores}), reply_to=message)


class SelectorStrategy(Strategy):
    """Finds the best model over the nodes, and sends each node only the models that it must score.

    A node that fails, or answers nonsense, is absent for that round. One that joins late is asked
    for its name and size, and then scores every model once.

    Args:
        models: By name, each an `ArrayRecord`, a torch module or a state dict.
        checkpoint: A file that is written after each round, and resumed from if it is there.
        min_nodes: The nodes to wait for before the first round.
        budget, options: As for `Selector`.

    Attributes:
        selector: The Selector, whose shards are the nodes. Read `best` and `leaderboard()` there.
        sent_bytes: The size of the models that were sent.
        full_bytes: What sending every model to every node in each round would have taken.

    Examples:
        >>> from torchdewa.integrations.flower import SelectorStrategy
        >>> models = {f"net {k}": torch.nn.Linear(4, 2) for k in range(8)}
        >>> strategy = SelectorStrategy(models, budget=0.2)  # Then `strategy.start(grid)`.
        >>> strategy.selector.best
        'net 0'
    """

    def __init__(
        self,
        models: Mapping[str, Any],
        budget: float = 0.1,
        *,
        checkpoint: FilePath | None = None,
        min_nodes: int = 1,
        **options: Any,
    ) -> None:
        if "weights" in options:
            raise TypeError("Nodes are weighted by their examples, so leave `weights` out.")
        self.selector = Selector(models, {}, None, budget, **options)
        self.sent_bytes = self.full_bytes = 0
        self._min_nodes = integer("min_nodes", min_nodes)
        self._path = None if checkpoint is None else Path(checkpoint).expanduser()
        self._nodes: dict[int, str] = {}  # The names of those that are connected, by id.
        self._examples: dict[str, float] = {}
        self._asked: dict[int, list[Any]] = {}
        if self._path is not None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if self._path.exists():
                self._load(self._path)

    def start(
        self, grid: Grid, initial_arrays: ArrayRecord | None = None, *more: Any, **options: Any
    ) -> Result:
        """As Flower's `start`, with no need of `initial_arrays`. It returns the best model's."""
        while len(list(grid.get_node_ids())) < self._min_nodes:
            log(INFO, "Waiting for %d nodes", self._min_nodes)
            time.sleep(1)
        result = super().start(grid, initial_arrays or ArrayRecord(), *more, **options)
        result.arrays = _arrays(self.selector.models[self.selector.best])
        return result

    def summary(self) -> None:
        log(
            INFO, "\t└──> %d models, from round %d", len(self.selector.models), self.selector.rounds
        )

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Nothing is trained. This half of a round asks new nodes for their names and sizes."""
        connected = list(grid.get_node_ids())
        self._nodes = {node: self._nodes[node] for node in connected if node in self._nodes}
        return [_request(node, {}, config) for node in connected if node not in self._nodes]

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> tuple[None, None]:
        for node, (name, examples) in _read(replies, _introduction).items():
            # A node that has restarted takes the place of its old self.
            self._nodes = {k: known for k, known in self._nodes.items() if known != name}
            self._nodes[node] = name
            if name not in self.selector.shards:
                self.selector.add_shard(name, None, examples)
                self._examples[name] = examples
        return None, None

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        question = self.selector.ask() if self.selector.shards else {}
        self._asked = {k: question[name] for k, name in self._nodes.items() if name in question}
        config["server-round"] = server_round
        records = {name: _arrays(model) for name, model in self.selector.models.items()}
        sizes = {name: record.count_bytes() for name, record in records.items()}
        self.full_bytes += len(self._nodes) * sum(sizes.values())
        self.sent_bytes += sum(sizes[name] for names in self._asked.values() for name in names)
        return [
            _request(node, {name: records[name] for name in names}, config)
            for node, names in self._asked.items()
        ]

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        def scores(node: int, content: RecordDict) -> dict[Any, float]:
            values: Any = content.metric_records[_SCORES][_SCORES]
            return dict(zip(self._asked[node], map(float, values), strict=True))

        if not self.selector.shards:
            return None
        heard = _read(replies, scores)
        sound = {node: own for node, own in heard.items() if not self._to_blame(node, heard)}
        self.selector.tell({self._nodes[node]: own for node, own in sound.items()})
        if self._path is not None:
            self._save(self._path)
        log(INFO, "\t└──> Best: %s", self.selector.best)
        counts = {"answered": len(sound), "scored": self.selector.scored}
        return MetricRecord({**counts, "decided": int(self.selector.decided)})

    def _to_blame(self, node: int, heard: Mapping[int, Mapping[Any, float]]) -> bool:
        """One node with nothing but NaN must not fail a model: that takes a second witness."""
        if any(map(math.isfinite, heard[node].values())) or len(self._nodes) == 1:
            return False
        others = [own for other, own in heard.items() if other != node]
        return any(all(math.isfinite(own.get(model, 0)) for own in others) for model in heard[node])

    def _save(self, path: Path) -> None:
        nodes = {name: self._examples.get(name) for name in self.selector.shards}
        own = {"nodes": nodes, "sent_bytes": self.sent_bytes, "full_bytes": self.full_bytes}
        state = {_PREFIX + name: entry for name, entry in self.selector.state_dict().items()}
        arrays: Any = {k: v.numpy() for k, v in (header(FORMAT_VERSION, own) | state).items()}
        partial = path.with_name(path.name + ".partial")
        with partial.open("wb") as file:
            np.savez(file, **arrays)
        partial.replace(path)

    def _load(self, path: Path) -> None:
        try:
            with np.load(path, allow_pickle=False) as arrays:
                saved = {name: torch.from_numpy(array) for name, array in arrays.items()}
        except (AttributeError, EOFError, TypeError, ValueError, zipfile.BadZipFile):
            raise refusal(f"{path} is damaged, or is no such file. Name another") from None
        _, own = read_header(saved, FORMAT_VERSION)
        self._examples = own["nodes"]
        self.sent_bytes = own["sent_bytes"]
        self.full_bytes = own["full_bytes"]
        for name, examples in self._examples.items():
            self.selector.add_shard(name, None, examples)
        state = {k.removeprefix(_PREFIX): v for k, v in saved.items() if k.startswith(_PREFIX)}
        self.selector.load_state_dict(state)


def _arrays(model: Any) -> ArrayRecord:
    if isinstance(model, ArrayRecord):
        return model
    return ArrayRecord(model.state_dict() if isinstance(model, torch.nn.Module) else model)


def _request(node: int, models: Mapping[Any, ArrayRecord], config: ConfigRecord) -> Message:
    content = RecordDict(
        {_OURS: ConfigRecord({"models": list(map(str, models))}), "config": config}
    )
    content.update({f"model {k}": arrays for k, arrays in enumerate(models.values())})
    return Message(content, dst_node_id=node, message_type="evaluate")


def _introduction(node: int, content: RecordDict) -> tuple[str, float]:
    about = content.config_records[_OURS]
    return str(about["node"]), positive("examples", about["examples"])


def _read(replies: Iterable[Message], parse: Callable[[int, RecordDict], Any]) -> dict[int, Any]:
    """What `parse` makes of each sound reply, by node."""
    found = {}
    for message in replies:
        node = message.metadata.src_node_id
        try:
            if message.has_error():
                raise ValueError(message.error.reason)
            found[node] = parse(node, message.content)
        except (KeyError, TypeError, ValueError) as error:
            log(WARNING, "Node %d is absent in this round: %.200r", node, error)
    return found
