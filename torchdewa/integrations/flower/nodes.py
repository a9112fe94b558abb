"""Which of Flower's nodes stands for which of a Selector's shards."""

from collections.abc import Collection
from logging import WARNING

from flwr.common import log

from ...selection.selector import Selector
from ...support.arguments import warn


class Nodes:
    """A node that has no name yet is a shard that is never heard, so that nothing is decided.

    Attributes:
        connected: The nodes' ids.
        names: Of the connected nodes that are shards.
        examples: Of all the named shards, connected or not.
    """

    def __init__(self, selector: Selector) -> None:
        self._selector = selector
        self.connected: list[int] = []
        self.names: dict[int, str] = {}
        self.examples: dict[str, float] = {}
        self._claims: dict[int, tuple[str, float]] = {}  # To a name that another node has.
        self._unnamed: set[int] = set()

    def unnamed_among(self, connected: Collection[int]) -> list[int]:
        """Note who is connected. Returns those that have yet to say who they are."""
        self.connected = list(connected)
        self.names = {node: name for node, name in self.names.items() if node in connected}
        self._claims = {node: claim for node, claim in self._claims.items() if node in connected}
        for node, claim in list(self._claims.items()):
            if claim[0] not in self.names.values():  # It has restarted, and its old self is gone.
                self.admit(node, *self._claims.pop(node))
        return [node for node in connected if node not in self.names and node not in self._claims]

    def admit(self, node: int, name: str, examples: float) -> None:
        holders = [other for other, taken in self.names.items() if taken == name]
        if holders:
            self._claims[node] = name, examples
            text = (
                f"Nodes {holders[0]} and {node} both go by {name!r}. The second is left out, and "
                "nothing is decided, while the first is connected. Unless it has just restarted, "
                "give each its own `name` in `--node-config`."
            )
            log(WARNING, "%s", text)
            warn(text)
            return
        self.names[node] = name
        if name not in self._selector.shards:
            self._selector.add_shard(name, None, examples)
            self.examples[name] = examples

    def count_the_unnamed(self) -> None:
        unnamed = set(self.connected) - self.names.keys()
        shards = self._selector.shards
        for node in self._unnamed - unnamed:
            if self.label(node, named=False) in shards:
                self._selector.remove_shard(self.label(node, named=False))
        for node in unnamed - self._unnamed:
            self._selector.add_shard(self.label(node), None)
        self._unnamed = unnamed

    def shards(self) -> dict[str, float | None]:
        """The size of each of the Selector's shards that has a name."""
        unnamed = {self.label(node, named=False) for node in self._unnamed}
        return {k: self.examples.get(k) for k in self._selector.shards if k not in unnamed}

    def label(self, node: int, named: bool = True) -> str:
        return f"{self.names[node]!r} (id {node})" if named and node in self.names else f"id {node}"
