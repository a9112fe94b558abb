"""Keep one contest the same on all the ranks. Only scores travel, and the keys of new shards."""

import json
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..distributed.messages import Message, from_text, to_text
from ..distributed.star import RankError, Star
from .contest import Contest, Costs


def shard_key(rank: int, key: str) -> str:
    return f"{rank}/{key}"


def gather(star: Star, own: Any) -> list[Any]:
    """Each rank's JSON value."""
    heard = star.exchange(lambda: [from_text(json.dumps(own))], lambda all: [m[0] for m in all])
    return [json.loads(to_text(part)) for part in heard]


def share_round(
    star: Star,
    contest: Contest,
    question: Mapping[str, list[str]],
    answer: Callable[[], Costs],
    shards: Mapping[str, float],
) -> tuple[Costs, dict[str, float]]:
    """Every rank's `answer()` to its part of the question, and every rank's `shards`."""
    known: list[dict[str, float]] = [{} for _ in range(star.size)]
    for key, weight in contest.weights.items():
        known[int(key.partition("/")[0])][key] = weight
    stamp = zlib.crc32(json.dumps([contest.round, list(contest.scored), question]).encode())

    def speak() -> Message:
        costs = answer()
        values = [costs[key][model] for key in question if key in costs for model in question[key]]
        places = [place for place, key in enumerate(question) if key in costs]
        news = "" if shards == known[star.rank] else json.dumps(shards)
        return [np.array([stamp, *places], np.uint32), np.array(values, float), from_text(news)]

    def relay(heard: list[Message]) -> Message:
        for rank, message in enumerate(heard):
            if message[0][0] != stamp:
                raise RankError(
                    f"The Selector on rank {rank} is out of step with rank 0's. Call `step`, "
                    "`add`, `remove` and `load_state_dict` on every rank, with the same names."
                )
        return [part for message in heard for part in message]

    reply, asked = star.exchange(speak, relay), list(question)
    costs: Costs = {}
    for rank in range(star.size):
        places, values, news = reply[3 * rank : 3 * rank + 3]
        numbers = iter(values.tolist())
        for key in (asked[place] for place in places[1:]):
            costs[key] = dict(zip(question[key], numbers, strict=False))
        if len(news):
            known[rank] = json.loads(to_text(news))
    in_order = {key: costs[key] for key in question if key in costs}
    return in_order, {key: weight for own in known for key, weight in own.items()}
