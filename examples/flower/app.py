"""Choose among eight networks by their errors on three nodes, each with other digits.

`python examples/flower/run_locally.py` runs it. This needs scikit-learn, for its digits.
"""

import torch
from flwr.app import ArrayRecord, Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchdewa.integrations.flower import SelectorStrategy, reply

pixels, digits = load_digits(return_X_y=True)
x = torch.tensor(pixels, dtype=torch.float32) / 16
y = torch.tensor(digits)
public, private = torch.arange(len(x)).tensor_split([700])
SHARDS = [private[torch.isin(y[private], own)] for own in torch.arange(10).tensor_split([5, 8])]


def network(width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(64, width), nn.ReLU(), nn.Linear(width, 10))


def trained(width: int, rate: float) -> nn.Module:
    model = network(width)
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for _ in range(40):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[public]), y[public]).backward()
        optimizer.step()
    return model


@torch.no_grad()
def error(model: nn.Module, rows: Tensor) -> Tensor:
    return (model(x[rows]).argmax(1) != y[rows]).float().mean()


client = ClientApp()
server = ServerApp()


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    place = int(context.node_config["partition-id"])
    if place == 2 and message.content["config"].get("server-round", 0) % 5 in (1, 3):
        raise ConnectionError("This node fails in two rounds out of five.")

    def score(name: str, arrays: ArrayRecord) -> Tensor:
        weights = arrays.to_torch_state_dict()
        model = network(len(weights["0.weight"]))
        model.load_state_dict(weights)
        return error(model, SHARDS[place])

    return reply(message, context, score, examples=len(SHARDS[place]))


@server.main()
def main(grid: Grid, context: Context) -> None:
    torch.manual_seed(0)
    recipes = [(width, rate) for width in (4, 8, 16, 64) for rate in (0.003, 0.03)]
    models = {f"width={width} rate={rate}": trained(width, rate) for width, rate in recipes}
    checkpoint = str(context.run_config["checkpoint"]) or None
    strategy = SelectorStrategy(models, budget=0.15, checkpoint=checkpoint, min_nodes=3, seed=0)
    strategy.start(grid, num_rounds=int(context.run_config["rounds"]))

    print(strategy.selector.leaderboard())
    truth = min(models, key=lambda name: error(models[name], private))  # No real server knows this.
    print(f"Chosen: {strategy.selector.best}. Truly best: {truth}.")
    print(
        f"After {strategy.selector.rounds} rounds: {strategy.sent_bytes:,} bytes of models sent, "
        f"against {strategy.full_bytes:,} for every model to every node."
    )
