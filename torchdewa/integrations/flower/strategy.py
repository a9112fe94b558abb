"""The server's side."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from logging import INFO, WARNING
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import log
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from ...selection.scoring.names import key_of
from ...selection.selector import Selector
from ...support.arguments import FilePath, integer
from . import checkpoint as stored
from . import messages
from .nodes import Nodes
from .outbox import Outbox, Request

Job = dict[str, float | None]  # The models that a node was asked for, by key, and their scores.


_USUAL_TIMEOUT = 3600  # Flower's default, in seconds. It holds until `start` gives another.
_LEAST_MESSAGE_SIZE = 3  # models. A usual visit scores as many, and so takes one message.


class SelectorStrategy(Strategy):
    """Finds the best model over the nodes, and sends each node only the models that it must score.

    A node that fails, or answers nonsense, is absent for that round. One that joins late is asked
    for its name and size, and then scores every model once. Nothing is `decided` until it has.

    - A node that is slower than `timeout` gets no new work, and its answers count when they come.
      A message lives for ten timeouts, and as many for each one ahead of it.
    - A node that answers nothing but NaN is absent, unless another has NaN for those models too.
    - A node with the name of another waits until that one is gone, and nothing is decided
      meanwhile. One that leaves for good counts until `selector.remove_shard(name)`.
    - Node ids change when the server restarts. So give each node a `name` or a `partition-id` in
      its `--node-config`.
    - Weights in bfloat16 travel as float32, which `load_state_dict` casts back.

    Args:
        models: By name, each an `ArrayRecord`, a torch module, or a dict or a list of tensors or
            NumPy arrays.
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
        self.sent_bytes = 0
        self.full_bytes = 0
        self._min_nodes = integer("min_nodes", min_nodes)
        self._path = None if checkpoint is None else Path(checkpoint).expanduser()
        for name, model in self.selector.models.items():
            messages.require_sendable(name, model)
        self._nodes = Nodes(self.selector)
        self._outbox = Outbox(_USUAL_TIMEOUT)
        self._began = 0.0
        self._jobs: dict[str, Job] = {}  # By node. The Selector gets each one when it is whole.
        self._heard: set[str] = set()  # The nodes that have finished one in this process.
        self._message_size = max(_LEAST_MESSAGE_SIZE, math.ceil(budget * len(self.selector.models)))
        self._smaller_sizes: dict[int, int] = {}  # For the nodes that have lost a message.
        self._sizes: dict[str, int] = {}
        if self._path is not None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if self._path.exists():
                self._load(self._path)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """As Flower's `start`. The result and `evaluate_fn` get the best model's arrays.

        Raises:
            RuntimeError: If no model has been scored on any node.
        """

        def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
            best = self._best() or arrays
            return evaluate_fn(server_round, best) if evaluate_fn and best else None

        while len(list(grid.get_node_ids())) < self._min_nodes:
            log(INFO, "Waiting for %d nodes", self._min_nodes)
            time.sleep(1)
        self._outbox.timeout = timeout
        arrays = initial_arrays or ArrayRecord()
        configs = train_config, evaluate_config
        result = super().start(
            grid, arrays, num_rounds, timeout, *configs, evaluate_fn and evaluate
        )
        best = self._best()
        if best is None:
            raise RuntimeError(
                "No node has scored the models, so none is the best. Flower's log has each node's "
                "error. If they are slow, raise `timeout` or `num_rounds`."
            )
        for node in self._nodes.connected:
            if self._nodes.names.get(node) not in self._heard and not self.selector.decided:
                cure = "If it is slow, raise `timeout` or `num_rounds`"
                log(
                    WARNING, "Node %s has given no whole answer. %s.", self._nodes.label(node), cure
                )
        result.arrays = best
        return result

    def summary(self) -> None:
        selector = self.selector
        log(INFO, "\t└──> %d models, from round %d", len(selector.models), selector.rounds)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Nothing is trained. This half of a round asks new nodes for their names and sizes."""
        self._grid = grid
        outbox = self._outbox
        new = [
            k
            for k in self._nodes.unnamed_among(list(grid.get_node_ids()))
            if not outbox.waiting_for(k)
        ]
        return [outbox.write(node, [], messages.request({}, config)) for node in new]

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> tuple[None, None]:
        self._collect(replies, None)
        return None, None

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._grid = grid
        config["server-round"] = server_round
        models = {key_of(name): (name, model) for name, model in self.selector.models.items()}
        pieces = self._pieces(models)
        needed = {key for _, keys in pieces for key in keys} | (models.keys() - self._sizes.keys())
        records = {key: messages.arrays_of(models[key][1]) for key in needed}
        self._sizes |= {key: record.count_bytes() for key, record in records.items()}
        self.full_bytes += len(self._nodes.names) * sum(self._sizes[key] for key in models)
        self.sent_bytes += sum(self._sizes[key] for _, keys in pieces for key in keys)
        self._began = time.monotonic()
        return [
            self._outbox.write(
                node, keys, messages.request({models[k][0]: records[k] for k in keys}, config)
            )
            for node, keys in pieces
        ]

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        self._collect(replies, self._began)
        if not self._nodes.shards():
            return None
        whole: Any = {name: job for name, job in self._jobs.items() if None not in job.values()}
        sound = {name: job for name, job in whole.items() if not self._to_blame(name, whole)}
        self.selector._tell_late({key_of(name): job for name, job in sound.items()})
        self._heard |= sound.keys()
        self._jobs = {name: job for name, job in self._jobs.items() if name not in whole}
        if self._path is not None:
            own = {"nodes": self._nodes.shards(), "jobs": self._jobs}
            own_bytes = {"sent_bytes": self.sent_bytes, "full_bytes": self.full_bytes}
            stored.save(self._path, own | own_bytes, self.selector.state_dict())
        log(INFO, "\t└──> Best: %s", self.selector.best if self._has_best() else "none yet")
        counts = {"answered": len(sound), "scored": self.selector.scored}
        return MetricRecord({**counts, "decided": int(self.selector.decided)})

    def _pieces(self, models: Mapping[str, Any]) -> list[tuple[int, list[str]]]:
        """A node and some models for each message. A node that is still at work gets none."""
        question = self.selector.ask() if self.selector.shards else {}
        pieces = []
        for node, name in self._nodes.names.items():
            if self._outbox.waiting_for(node):
                continue
            job = {k: score for k, score in self._jobs.pop(name, {}).items() if k in models}
            if all(score is None for score in job.values()):
                job = dict.fromkeys(map(key_of, question.get(name, ())))
            if job:
                self._jobs[name] = job
            rest = [key for key, score in job.items() if score is None]
            count = math.ceil(len(rest) / self._smaller_sizes.get(node, self._message_size))
            pieces += [(node, rest[k::count]) for k in range(count)]
        return pieces

    def _collect(self, replies: Iterable[Message], since: float | None) -> None:
        for request, reply in self._outbox.collect(self._grid, replies, since):
            try:
                self._take(request, reply)
            except (KeyError, TypeError, ValueError) as error:
                who = self._nodes.label(request.node)
                log(WARNING, "Node %s is absent in this round: %.200r", who, error)
        self._nodes.count_the_unnamed()
        if not since:
            return
        for node in filter(self._outbox.waiting_for, self._nodes.connected):
            who = self._nodes.label(node)
            log(WARNING, "Node %s is late. Its answers count when they come.", who)

    def _take(self, request: Request, reply: Message | None) -> None:
        node, keys, _ = request
        if reply is None or (
            reply.has_error() and reply.error.code == ErrorCode.MESSAGE_UNAVAILABLE
        ):
            if keys:
                self._smaller_sizes[node] = max(len(keys) // 2, 1)
            raise ValueError("its answer did not come in time")
        if reply.has_error():
            raise ValueError(reply.error.reason)
        if not keys:
            self._nodes.admit(node, *messages.introduction_in(reply.content))
            return
        job = self._jobs.get(self._nodes.names.get(node, ""))
        if job is not None:
            job.update(zip(keys, messages.scores_in(reply.content, len(keys)), strict=True))

    def _to_blame(self, name: str, heard: Mapping[str, Mapping[str, float]]) -> bool:
        """Whether this node gave nothing but NaN for a model on which no other node failed."""
        if any(map(math.isfinite, heard[name].values())) or len(self._nodes.names) == 1:
            return False
        others = [own for other, own in heard.items() if other != name]
        return any(all(math.isfinite(own.get(model, 0)) for own in others) for model in heard[name])

    def _has_best(self) -> bool:
        return "best" in self.selector._standings()[1].status

    def _best(self) -> ArrayRecord | None:
        selector = self.selector
        return messages.arrays_of(selector.models[selector.best]) if self._has_best() else None

    def _load(self, path: Path) -> None:
        own, state = stored.load(path)
        self._nodes.examples = own["nodes"]
        self._jobs = own["jobs"]
        self.sent_bytes = own["sent_bytes"]
        self.full_bytes = own["full_bytes"]
        for name, examples in self._nodes.examples.items():
            self.selector.add_shard(name, None, examples)
        self.selector.load_state_dict(state)
