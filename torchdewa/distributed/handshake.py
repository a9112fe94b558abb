"""Give every rank the same whole state: rank 0's, with each rank's own DEWA-C residuals."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..learners import checkpoint
from ..learners.base import Learner
from ..learners.engine import Engine
from .messages import Message, from_text, to_tensor, to_text
from .star import RankError, Star


def synchronize(learner: Learner, star: Star, shards: Sequence[range]) -> None:
    engine, own = learner._engine, shards[star.rank]
    settings = learner._settings | {"dtype": str(engine.dtype)}

    def speak() -> Message:
        header = {"settings": settings, "when": [engine.seed, engine.day]}
        message = [from_text(json.dumps(header))]
        if engine.state.residuals is not None and engine.day and holds(engine, own):
            residuals = engine.state.residuals[..., own.start : own.stop]
            message.append(residuals.numpy(force=True).ravel())
        return message

    def answer(messages: list[Message]) -> Message:
        headers = [json.loads(to_text(message[0])) for message in messages]
        _refuse_differences(settings, headers)
        saved = checkpoint.dump(engine, learner._settings)
        saved["servers"] = torch.tensor([0, engine.s])
        if not engine.whole:
            saved["residuals"] = _join_residuals(learner, messages, headers)
        # Before the first day, the seed is all there is.
        names = saved if engine.day else ["seed"]
        return [saved[name].numpy(force=True).ravel() for name in names]

    reply = star.exchange(speak, answer)
    if len(reply) == 1:
        engine.reset(int(reply[0][0]) % 2**64)
        return
    ours = checkpoint.dump(engine, learner._settings)
    saved = {name: to_tensor(part, ours[name]) for name, part in zip(ours, reply, strict=True)}
    checkpoint.load(engine, learner._settings, saved)


def _refuse_differences(settings: dict[str, Any], headers: Sequence[dict[str, Any]]) -> None:
    for rank, header in enumerate(headers):
        if changed := checkpoint.differences(settings, header["settings"]):
            raise RankError(
                f"The learner on rank {rank} differs from rank 0's: it has {changed}. "
                "Build it the same way on every rank."
            )


def _join_residuals(
    learner: Learner, messages: Sequence[Message], headers: Sequence[dict[str, Any]]
) -> torch.Tensor:
    engine = learner._engine
    for rank, (message, header) in enumerate(zip(messages, headers, strict=True)):
        if len(message) < 2 or header["when"] != headers[0]["when"]:
            raise missing_part(rank)
    assert engine.state.residuals is not None
    rows = engine.state.residuals[..., 0].numel()
    columns = [message[1].reshape(rows, len(message[1]) // rows) for message in messages]
    return torch.from_numpy(np.concatenate(columns, 1))


def holds(engine: Engine, servers: range) -> bool:
    """Whether the engine's state is current for these servers."""
    return not servers or (servers[0] in engine.holds and servers[-1] in engine.holds)


def missing_part(rank: int) -> RankError:
    return RankError(
        f"The state on rank {rank} is not that rank's part. Let each rank load the checkpoint "
        "that it saved, or call `sync()` on every rank before one of them saves."
    )
