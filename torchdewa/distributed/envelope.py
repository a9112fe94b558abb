"""What goes with each rank's message, so that rank 0 can tell that they all mean the same."""

import json
import zlib
from typing import Any

import numpy as np
from torch import Tensor

from ..engine.engine import Engine
from ..engine.labels import Labels
from .halves import Halves
from .messages import Message, from_text, to_text
from .star import RankError


class Envelopes:
    """Each has the day; the seed and who is awake; and the labels of the experts, if those are new.

    Attributes:
        has_strayed: Whether rank 0 has made other picks on a silent day than it had announced.
    """

    def __init__(self) -> None:
        self.has_strayed = False
        self._rows_sent: Any = ()
        self._rows: dict[int, list[str]] = {}  # Each rank's, on rank 0.
        self._are_rows_checked = True

    def require_its_part(self, halves: Halves) -> None:
        if not halves.holds_its_part():
            raise missing_part(halves.rank)
        if self.has_strayed:
            self.has_strayed = False
            raise RankError(
                "The ranks have played other picks than rank 0 on a silent day. They may hold "
                "checkpoints of different runs, or the estimator may draw from another source than "
                "`day`. Call `sync()` on every rank."
            )

    def seal(self, engine: Engine, labels: Labels, message: Message) -> Message:
        awake = engine.backend.state.weights.get("awake")
        stamp = [engine.day, engine.seed ^ (0 if awake is None else checksum(awake))]
        rows = labels.axes[0] if labels.axes else ()
        is_known = rows is self._rows_sent or list(rows) == list(self._rows_sent)
        self._rows_sent = rows
        text = "" if is_known else json.dumps(labels.rows_as_text())
        return [np.array(stamp, np.uint64), from_text(text), *message]

    def open(self, heard: list[Message]) -> list[Message]:
        """The messages, unless the ranks disagree."""
        for rank, (_, text, *_) in enumerate(heard):
            if len(text):
                self._rows[rank] = json.loads(to_text(text))
                self._are_rows_checked = False
        ours = heard[0][0]
        for rank, (stamp, *_) in enumerate(heard):
            if stamp.tolist() != ours.tolist():
                raise RankError(
                    f"Out of step: rank {rank} is on day {stamp[0]} and rank 0 on day {ours[0]}, "
                    "or their seeds or their sleeping experts differ. Load a checkpoint on every "
                    "rank, or call `sync()` after it. Call `sleep` and `wake` on the wrapper."
                )
        if not self._are_rows_checked:
            self._refuse_other_orders()
            self._are_rows_checked = True
        return [message[2:] for message in heard]

    def forget_the_rows(self) -> None:
        """After a failed exchange, rank 0 may not have opened this rank's envelope."""
        self._rows_sent = [None]

    def _refuse_other_orders(self) -> None:
        """A pick is a row's number. So a label must have the same row wherever it is used."""
        first: dict[str, tuple[int, list[str]]] = {}
        for rank, rows in sorted(self._rows.items()):
            for place, label in enumerate(rows):
                other, theirs = first.setdefault(label, (rank, rows))
                if theirs[place] != label:
                    raise RankError(
                        f"The expert {label!r} is in row {place} on rank {rank}, but in row "
                        f"{theirs.index(label)} on rank {other}. A pick is the number of a row, so "
                        "every rank needs one order from the first day on: use `sort_index()`."
                    )


def checksum(awake: Tensor) -> int:
    return zlib.crc32(awake.numpy(force=True).tobytes())


def missing_part(rank: int) -> RankError:
    return RankError(
        f"The state on rank {rank} is not that rank's part. Let each rank load the checkpoint "
        "that it saved, or call `sync()` on every rank before one of them saves."
    )
