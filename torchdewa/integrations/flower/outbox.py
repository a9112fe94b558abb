"""The requests that are under way. Flower's own loop forgets one once its round is over."""

import itertools
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from flwr.app import Message, Metadata, RecordDict
from flwr.serverapp import Grid

_PATIENCE = 10  # The timeouts that a request lives for, and as many for each one ahead of it.
_POLL_SECONDS = 1.0


class Request(NamedTuple):
    node: int
    models: list[str]  # Their keys. With none, it asks for the node's name and size.
    metadata: Metadata  # The grid writes the message's id there, as it sends it.


class Outbox:
    """The open requests. Each has a group id of its own, which Flower copies to the reply."""

    def __init__(self, timeout: float | None = None) -> None:
        self.timeout = timeout
        self._open: dict[str, Request] = {}
        self._numbers = itertools.count()

    def waiting_for(self, node: int) -> int:
        return len([request for request in self._open.values() if request.node == node])

    def write(self, node: int, models: list[str], content: RecordDict) -> Message:
        ttl = self.timeout and self.timeout * _PATIENCE * (1 + self.waiting_for(node))
        group = f"torchdewa {next(self._numbers)}"
        message = Message(content, node, "evaluate", ttl=ttl, group_id=group)
        self._open[group] = Request(node, models, message.metadata)
        return message

    def collect(
        self, grid: Grid, replies: Iterable[Message], since: float | None
    ) -> Iterator[tuple[Request, Message | None]]:
        """Each request that has ended, with its reply, or None if it is lost.

        It takes `replies`, and then waits for late ones until `timeout` has passed `since` then.
        """
        yield from self._match(replies)
        while True:
            for group, request in list(self._open.items()):
                about = request.metadata
                if not about.message_id or time.time() > about.created_at + about.ttl:
                    yield self._open.pop(group), None
            if self._open:
                ids = [request.metadata.message_id for request in self._open.values()]
                yield from self._match(grid.pull_messages(ids))
            if since is None or not self._open:
                return
            left = (
                _POLL_SECONDS if self.timeout is None else since + self.timeout - time.monotonic()
            )
            if left <= 0:
                return
            time.sleep(min(left, _POLL_SECONDS))

    def _match(self, replies: Iterable[Message]) -> Iterator[tuple[Request, Message]]:
        # An error from the SuperLink itself is signed as node 1, and may have no group id.
        groups = {request.metadata.message_id: group for group, request in self._open.items()}
        for reply in replies:
            about = reply.metadata
            group = about.group_id or groups.get(about.reply_to_message_id, "")
            if group in self._open:
                yield self._open.pop(group), reply
