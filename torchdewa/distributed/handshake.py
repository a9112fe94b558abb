"""Give every rank the same whole state: rank 0's, with each rank's own servers' memory."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine import checkpoint
from ..learners.base import Learner
from ..support.stored import differences
from .days import RankDays
from .envelope import missing_part
from .messages import Message, from_text, to_tensor, to_text
from .star import RankError, Topic


def synchronize(learner: Learner, days: RankDays) -> None:
    engine = learner._engine
    halves = days.halves
    own = {"dtype": str(engine.dtype), "lag": days.lag, "share_probs": halves.drift is not None}
    settings = learner._settings | own
    split = engine.estimator.on_servers

    def own_message() -> Message:
        header = {"settings": settings, "when": [engine.seed, engine.day]}
        message = [from_text(json.dumps(header))]
        if split and engine.day and halves.holds_its_part():
            memory = halves.own_memory()
            # With the servers first, so that the ranks' parts can be laid end to end.
            message += [memory[name].movedim(-1, 0).numpy(force=True).ravel() for name in split]
        return message

    def answer(messages: list[Message]) -> Message:
        headers = [json.loads(to_text(message[0])) for message in messages]
        _refuse_differences(settings, headers)
        if not engine.part.coordinator:
            raise missing_part(0)
        if engine.is_new:  # The seed is all there is.
            return [np.array([engine.seed], np.uint64)]
        saved = checkpoint.entries_of(engine, learner._settings, engine.state, engine.part)
        arrays = {name: entry.numpy(force=True).ravel() for name, entry in saved.items()}
        lacking = () if engine.whole else split
        for k, name in enumerate(lacking, 1):
            for rank, (message, header) in enumerate(zip(messages, headers, strict=True)):
                if len(message) < 2 or header["when"] != headers[0]["when"]:
                    raise missing_part(rank)
            columns = np.concatenate([message[k] for message in messages]).reshape(engine.s, -1)
            arrays |= {f"{name}_{j}": column for j, column in enumerate(columns)}
        notes = checkpoint.notes_of(engine)
        arrays |= {name: note.numpy(force=True).ravel() for name, note in notes.items()}
        return [from_text(json.dumps(list(notes))), *(arrays[name] for name in sorted(arrays))]

    reply = days.exchange_as_they_are(Topic.SYNC, own_message, answer)
    if len(reply) == 1:
        engine.reset(int(reply[0][0]))
        return
    blank = engine.protocol.start(0, engine.dtype)
    ours = checkpoint.entries_of(engine, learner._settings, blank, engine.everything)
    ours |= checkpoint.blank_notes(engine, json.loads(to_text(reply[0])))
    parts = zip(sorted(ours), reply[1:], strict=True)
    checkpoint.load(engine, learner._settings, {k: to_tensor(part, ours[k]) for k, part in parts})


def _refuse_differences(settings: dict[str, Any], headers: Sequence[dict[str, Any]]) -> None:
    for rank, header in enumerate(headers):
        changed = differences(settings, header["settings"])
        if changed:
            raise RankError(
                f"The learner on rank {rank} differs from rank 0's: it has {changed}. "
                "Build it the same way on every rank."
            )
