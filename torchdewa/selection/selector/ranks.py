"""Keep one Selector the same on all the ranks. Only scores travel, and the keys of new shards."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...distributed.messages import Message, from_text, to_text
from ...distributed.star import RankError, Star, Topic
from ...support.stored import differences
from .shard_keys import prefix, split
from .state import Costs, SelectorState


def join(star: Star, state: SelectorState, settings: Mapping[str, Any]) -> SelectorState:
    """A state with rank 0's models and seed, and the shards of all the ranks."""
    rules = state.plan.rules
    settings = {**settings, "models": sorted(state.tally), "rounds": state.round}
    own = from_text(json.dumps([settings, state.weights, list(state.tally), rules.seed]))
    heard = star.exchange(Topic.SYNC, lambda: [own], lambda said: [message[0] for message in said])
    everyone = [json.loads(to_text(part)) for part in heard]
    first, _, models, seed = everyone[0]
    joined = SelectorState(rules._replace(seed=seed), state.worst)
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
    joined.paid = {prefix(star.rank) + key: costs for key, costs in state.paid.items()}
    return joined


def share_round(
    star: Star, state: SelectorState, shards: Mapping[str, float], error: Exception | None
) -> tuple[Costs, dict[str, float]]:
    """Every rank's `state.paid` and `shards`. One rank's `error` is raised on all."""
    known: list[dict[str, float]] = [{} for _ in range(star.size)]
    for key, weight in state.weights.items():
        known[split(key)[0] or 0][key] = weight
    request = state.request()
    # Ranks that are in step have the same round, models and request.
    checksum = zlib.crc32(
        json.dumps([state.round, state.models]).encode() + request.asked.tobytes()
    )

    def own_message() -> Message:
        if error is not None:
            raise error
        paid = [(shard, model) for shard, own in state.paid.items() for model in own]
        places = [place for shard, model in paid for place in state.place_of(shard, model)]
        costs = np.array([state.paid[shard][model] for shard, model in paid], float)
        new_shards = "" if shards == known[star.rank] else json.dumps(shards)
        return [np.array([checksum, *places], np.uint32), costs, from_text(new_shards)]

    def relay(heard: list[Message]) -> Message:
        for rank, message in enumerate(heard):
            their_checksum = message[0][0]
            if their_checksum != checksum:
                raise RankError(
                    f"The Selector on rank {rank} is out of step with rank 0's. Call `step`, "
                    "`add`, `remove` and `load_state_dict` on every rank, with the same names."
                )
        return [part for message in heard for part in message]

    reply = star.exchange(Topic.STEP, own_message, relay)
    paid: Costs = {}
    for rank in range(star.size):
        places, costs, new_shards = reply[3 * rank : 3 * rank + 3]
        for (row, column), cost in zip(places[1:].reshape(-1, 2), costs.tolist(), strict=True):
            paid.setdefault(state.shards[row], {})[state.models[column]] = cost
        if len(new_shards):
            known[rank] = json.loads(to_text(new_shards))
    return paid, {key: weight for own in known for key, weight in own.items()}
