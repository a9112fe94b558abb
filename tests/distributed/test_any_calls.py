"""Seeded stories of all the wrapper's calls, in any order, beside one process."""

import copy
import random

import pytest
import torch

from tests.helpers.own_parts import OWN
from tests.helpers.ranks import launch, shard
from tests.helpers.zoo import ZOO, N, costs_for
from torchdewa.distributed import Distributed

CALLS = ["sleep", "restart", "sync", "save", "load", "reset", "copy", "wrap", *[None] * 16]


def _story(seed, rank, size):
    alike, own = random.Random(seed), random.Random(f"{seed} {rank}")
    build = alike.choice(list((ZOO | OWN).values()))
    options = {"every": alike.choice([1, 2, 5]), "runs": alike.choice([None, 2])}
    options |= {"dtype": alike.choice([None, torch.float32]), "backend": "torch"}
    ways = {"lag": alike.choice([0, 1, 3]), "share_probs": alike.random() < 0.5}
    single, spread = build(**options), Distributed(build(**options), **ways)

    def afresh():
        return [(single.expert, single.probs)] * (spread.lag + 1)

    coming = afresh()
    saved = single.state_dict(), spread.state_dict(), coming
    for costs in costs_for(30, seed=seed):
        call, expert = alike.choice(CALLS), alike.randrange(N)
        if call in ("restart", "reset") or (call == "sleep" and single.awake[expert]):
            for learner in (single, spread):
                getattr(learner, call)(*[expert][: call != "reset"])
            coming = afresh()
        elif call == "save":
            saved = single.state_dict(), spread.state_dict(), coming
        elif call == "load":
            single.load_state_dict(saved[0])
            spread.load_state_dict(saved[1])
            coming = saved[2]
        elif call in ("copy", "wrap"):
            spread = copy.deepcopy(spread) if call == "copy" else Distributed(spread, **ways)
        if own.random() < 0.1:
            assert spread.to("cpu").day == single.day
        pick, probs = coming[0]
        assert not spread.share_probs or (spread.probs - probs).abs().sum(-1).max() / 2 < 0.0501
        if call == "sync":
            spread.sync()
        if own.random() < 0.15:
            played = spread.tell({j: costs[experts, j] for j, experts in spread.ask().items()})
        else:
            played = spread.step(shard(costs, rank, size))
        assert torch.equal(played, pick), seed
        single.step(costs)
        coming = [*coming[1:], (single.expert, single.probs)]
    spread.sync()
    torch.testing.assert_close(spread.estimates, single.estimates)
    return spread.day


def _stories(rank, size, seeds):
    return [_story(seed, rank, size) for seed in seeds]


@pytest.mark.slow
def test_any_order_of_calls_gives_the_picks_of_one_process():
    first, second = launch(_stories, 2, range(30))
    assert first == second and len(first) == 30
