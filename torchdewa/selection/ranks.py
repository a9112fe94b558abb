"""Keep one Selector the same on all the ranks. Only scores travel, and the keys of new shards."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..distributed.messages import Message, from_text, to_text
from ..distributed.star import RankError, Star
from ..support.stored import differences
from .book import Book, Costs


def prefix(rank: int) -> str:
    """What the keys of a rank's shards start with."""
    return f"{rank}/"


def join(star: Star, book: Book, settings: Mapping[str, Any]) -> Book:
    """A book with rank 0's models and seed, and the shards of all the ranks."""
    rules = book.plan.rules
    settings = {**settings, "models": sorted(book.tally), "rounds": book.round}
    own = from_text(json.dumps([settings, book.weights, list(book.tally), rules.seed]))
    heard = star.exchange(lambda: [own], lambda messages: [message[0] for message in messages])
    everyone = [json.loads(to_text(part)) for part in heard]
    first, _, models, seed = everyone[0]
    joined = Book(rules._replace(seed=seed), book.worst)
    for model in models:
        joined.add_model(model)
    for rank, (theirs, weights, *_) in enumerate(everyone):
        changed = differences(first | {"rounds": 0}, theirs)
        if changed:
            raise RankError(
                f"The Selector on rank {rank} has {changed}. Build it the same way on every "
                "rank, and distribute it before you step it or load a checkpoint."
            )
        for key, weight in weights.items():
            joined.set_shard(prefix(rank) + key, weight)
    joined.paid = {prefix(star.rank) + key: costs for key, costs in book.paid.items()}
    return joined


def share_round(
    star: Star, book: Book, shards: Mapping[str, float], error: Exception | None
) -> tuple[Costs, dict[str, float]]:
    """Every rank's `book.paid` and `shards`. One rank's `error` is raised on all."""
    known: list[dict[str, float]] = [{} for _ in range(star.size)]
    for key, weight in book.weights.items():
        known[int(key.partition("/")[0])][key] = weight
    question = book.question()
    stamp = zlib.crc32(json.dumps([book.round, book.models]).encode() + question.entrants.tobytes())

    def speak() -> Message:
        if error is not None:
            raise error
        paid = [(shard, model) for shard, own in book.paid.items() for model in own]
        places = [place for shard, model in paid for place in book.place_of(shard, model)]
        costs = np.array([book.paid[shard][model] for shard, model in paid], float)
        news = "" if shards == known[star.rank] else json.dumps(shards)
        return [np.array([stamp, *places], np.uint32), costs, from_text(news)]

    def relay(heard: list[Message]) -> Message:
        for rank, message in enumerate(heard):
            if message[0][0] != stamp:
                raise RankError(
                    f"The Selector on rank {rank} is out of step with rank 0's. Call `step`, "
                    "`add`, `remove` and `load_state_dict` on every rank, with the same names."
                )
        return [part for message in heard for part in message]

    reply = star.exchange(speak, relay)
    paid: Costs = {}
    for rank in range(star.size):
        places, costs, news = reply[3 * rank : 3 * rank + 3]
        for (row, column), cost in zip(places[1:].reshape(-1, 2), costs.tolist(), strict=True):
            paid.setdefault(book.shards[row], {})[book.models[column]] = cost
        if len(news):
            known[rank] = json.loads(to_text(news))
    return paid, {key: weight for own in known for key, weight in own.items()}
