"""A Flower app whose heavier node needs longer than a round for its first look."""

import contextlib
import time

import torch
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from torchdewa.integrations.flower import SelectorStrategy, reply

client = ClientApp()
server = ServerApp()
TIMEOUT = 9


@client.evaluate()
def evaluate(message, context):
    slow = context.node_config["partition-id"] == 1

    def score(name, arrays):
        time.sleep(slow * TIMEOUT / 3)
        return (arrays.to_torch_state_dict()["value"] - (3 if slow else 0)) ** 2

    return reply(message, context, score, examples=900 if slow else 100)


@server.main()
def main(grid, context):
    models = {f"m{k}": {"value": torch.tensor([float(k)])} for k in range(4)}
    strategy = SelectorStrategy(models, checkpoint=context.run_config["checkpoint"], min_nodes=2)
    selector = strategy.selector
    print(f"Began with {selector.best} after {selector.scored} scores.")
    before = selector.scored
    for _ in range(30):
        with contextlib.suppress(RuntimeError):
            strategy.start(grid, num_rounds=1, timeout=TIMEOUT)
        if selector.scored > before and selector.leaderboard().estimate.round(3).iloc[0] == 0.9:
            break
    print(
        f"Ended with {selector.best} after {selector.scored} scores on {sorted(selector.shards)}."
    )
