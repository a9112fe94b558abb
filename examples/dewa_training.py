"""Train many models at once, and let DEWA-S pick the one to serve at each step.

The validation data lies on several servers. Each step gives an `[n, s]` tensor of losses. The
paper's DEWA-S, the centered one, DEWA-T and a periodic sync each hear about a tenth of them, and
EWA hears them all. Now and then the worst models are replaced by variants of the best. Run it again
with more `--epochs`, and it resumes from its checkpoint. docs/training.md walks through it.
"""

import argparse
import copy
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, stack_module_state, vmap
from torch.nn.functional import cross_entropy

import torchdewa

N = 32  # The models, or experts. Each has its own learning rate.
S = 32  # The servers. Each has its own validation data.
SYNC_PERIOD = 10  # A periodic sync sends all the totals once in this many steps.
WORDS_PER_STEP = (N * S + S) // SYNC_PERIOD  # What that takes, and what the other savers get.
HALF_LIFE = 50  # The steps after which a loss counts half, since the models change.
REPLACE_EVERY = 5  # Once in this many epochs, the worst models give way to copies of the best,
FACTORS = (0.25, 0.5, 0.8, 1.5)  # whose learning rates are these multiples of its own.
CLASSES = 3
BATCH_SIZE = 64
ROWS_PER_SERVER = 16
STEPS_PER_EPOCH = 20
WORST_LOSS = 3.0  # What a model counts as if it has diverged.

Parameters = dict[str, Tensor]


def spirals(radius: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A noisy point at each radius, on one of three spiral arms, and the number of its arm."""
    like = {"device": radius.device, "generator": generator}
    labels = torch.randint(CLASSES, radius.shape, **like)
    angle = 2 * math.pi * labels / CLASSES + 2.5 * radius + 0.4 * torch.randn(radius.shape, **like)
    return torch.stack([radius * angle.cos(), radius * angle.sin()], -1), labels


class Population:
    """The N models as one stacked module: each parameter has a first axis of size N."""

    def __init__(self, device: torch.device, seed: int) -> None:
        torch.manual_seed(seed)
        models = [self._network().to(device) for _ in range(N)]
        stacked, _ = stack_module_state(models)
        self.parameters = {name: tensor.detach() for name, tensor in stacked.items()}
        self.rates = torch.logspace(-2, 0.7, N).to(device)
        self._skeleton = copy.deepcopy(models[0]).to("meta")
        # Each server holds one ring of the spirals, so the servers disagree about the models.
        radii = torch.linspace(0.2, 3, S * ROWS_PER_SERVER).view(S, ROWS_PER_SERVER)
        points, labels = spirals(radii, torch.Generator().manual_seed(seed))
        self._validation = points.to(device), labels.to(device)

    @staticmethod
    def _network() -> nn.Module:
        layers = nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, CLASSES)
        return nn.Sequential(*layers)

    def _loss(self, parameters: Parameters, points: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(functional_call(self._skeleton, parameters, points), labels)

    def train(self, points: Tensor, labels: Tensor) -> None:
        """One step of SGD for every model, on the same batch."""
        gradients = vmap(grad(self._loss), (0, None, None))(self.parameters, points, labels)
        for name, gradient in gradients.items():
            rates = self.rates.view(N, *[1] * (gradient.ndim - 1))
            self.parameters[name].sub_(rates * gradient)

    def replace(self, model: int, parent: int, factor: float) -> None:
        """Make `model` a copy of `parent`, with `factor` times its learning rate."""
        for parameter in self.parameters.values():
            parameter[model] = parameter[parent]
        self.rates[model] = self.rates[parent] * factor

    def costs(self) -> Tensor:
        """`[N, S]`. A row adds up to that model's mean validation loss over the servers."""
        on_every_server = vmap(self._loss, (None, 0, 0))
        losses = vmap(on_every_server, (0, None, None))(self.parameters, *self._validation)
        # A day with a NaN would teach the learners nothing, so a diverged model gets the worst.
        return losses.nan_to_num(WORST_LOSS).clamp(max=WORST_LOSS) / S


def choose_scale(costs: Tensor) -> float:
    """The paper's DEWA-S sends about one report for each `scale` of cost.

    Any scale is unbiased. The centered form finds its own, and keeps it right as the losses fall.
    """
    return 0.78 * float(costs.sum()) / WORDS_PER_STEP  # Later losses are about this share of these.


def build_learners(scale: float, device: torch.device, seed: int) -> dict[str, torchdewa.Learner]:
    # Checking the costs at once would make each step wait for the device.
    options = {"device": device, "validate": "later", "seed": seed, "half_life": HALF_LIFE}
    unasked = {"b_e": N, "server_initiated": True, **options}
    return {
        "DEWA-S": torchdewa.DEWA_S(N, S, scale=scale, **unasked),
        "centered": torchdewa.DEWA_S(N, S, center=True, reports=WORDS_PER_STEP, **unasked),
        "DEWA-T": torchdewa.DEWA_T(N, S, **options),
        "periodic": torchdewa.DEWA_C(N, S, b_e=N, every=SYNC_PERIOD, **options),
        "EWA": torchdewa.EWA(N, S, **options),
    }


def train_step(
    population: Population, learners: list[torchdewa.Learner], points: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns the step's costs, and the model that each learner served. It never waits."""
    population.train(points, labels)
    costs = population.costs()
    return costs, torch.stack([learner.step(costs) for learner in learners])


def replace_the_worst(population: Population, learners: dict[str, torchdewa.Learner]) -> None:
    """The centered learner's estimates decide, and all the learners are told."""
    best, *rest = learners["centered"].estimates.argsort().tolist()
    for model, factor in zip(rest[-len(FACTORS) :], FACTORS, strict=True):
        population.replace(model, best, factor)
        for learner in learners.values():
            learner.restart(model, like=best)  # Or the old model's losses would count against it.


def save(checkpoint: dict[str, Any], path: Path) -> None:
    """A crash while writing leaves the last checkpoint whole."""
    torch.save(checkpoint, path.with_suffix(".tmp"))
    path.with_suffix(".tmp").replace(path)


def main(epochs: int, device: torch.device, compile: bool, seed: int, out: Path) -> None:
    path = out / "checkpoint.pt"
    saved = torch.load(path, map_location="cpu", weights_only=True) if path.exists() else None
    seed = saved["seed"] if saved else seed
    population = Population(device, seed)
    scale = saved["scale"] if saved else choose_scale(population.costs())
    learners = build_learners(scale, device, seed)
    names = [f"model {k}" for k in range(N)]
    meters = {
        name: torchdewa.RegretMeter(learner, log_dir=out / name, names=names)
        for name, learner in learners.items()
    }
    if saved:
        population.parameters = {k: v.to(device) for k, v in saved["parameters"].items()}
        population.rates = saved["rates"].to(device)
        for name in learners:
            learners[name].load_state_dict(saved["learners"][name])
            meters[name].load_state_dict(saved["meters"][name])
        print(f"Resuming after epoch {saved['epochs']}, from {path}")

    step = torch.compile(train_step, fullgraph=True) if compile else train_step
    for epoch in range(saved["epochs"] if saved else 0, epochs):
        generator = torch.Generator(device).manual_seed(1_000_003 * seed + epoch + 1)
        if epoch and epoch % REPLACE_EVERY == 0:
            replace_the_worst(population, learners)
        history = []
        for _ in range(STEPS_PER_EPOCH):
            radii = 3 * torch.rand(BATCH_SIZE, device=device, generator=generator)
            history.append(step(population, list(learners.values()), *spirals(radii, generator)))

        # The steps are over. Only now are numbers read back, for the log and the checkpoint.
        costs, served = (torch.stack(tensors).cpu() for tensors in zip(*history, strict=True))
        for meter, picks in zip(meters.values(), served.T, strict=True):
            meter.update(costs, picks)
        checkpoint = {
            "epochs": epoch + 1,
            "seed": seed,
            "scale": scale,
            "parameters": population.parameters,
            "rates": population.rates,
            "learners": {name: learner.state_dict() for name, learner in learners.items()},
            "meters": {name: meter.state_dict() for name, meter in meters.items()},
        }
        save(checkpoint, path)

    report(meters, population.rates, out)


def report(meters: dict[str, torchdewa.RegretMeter], rates: Tensor, out: Path) -> None:
    print(f"{N} models on {S} servers, for {meters['EWA'].day:,} steps\n")
    print("learner   average regret    words  share of EWA's  favourite rate")
    for name, meter in meters.items():
        meter.close()
        words = meter.learner.accountant.words
        share = words / meter.ewa_words
        rate = rates[meter.learner.probs.argmax()]
        print(f"{name:9} {meter.regret:14.4f} {words:8,} {share:15.1%} {rate:15.2f}")
    print(f"\nCurves: tensorboard --logdir {out}\n")

    savers = sorted(meters.keys() - {"EWA"}, key=lambda name: (meters[name].regret, name))
    extra = [f"{meters[name].regret - meters['EWA'].regret:+.4f} for {name}" for name in savers]
    print(
        f"Of the savers, {savers[0]} served the best models. Beside sending everything, the mean "
        f"loss that was served changed by {', '.join(extra[:-1])} and {extra[-1]}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=30, help=f"of {STEPS_PER_EPOCH} steps each")
    default_device = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", type=torch.device, default=default_device)
    parser.add_argument("--compile", action="store_true", help="make each step one graph")
    parser.add_argument("--seed", type=int, default=0, help="a resumed run keeps its own")
    parser.add_argument("--out", type=Path, default=Path("runs/dewa_training"))
    options = parser.parse_args()
    if options.epochs < 1:
        parser.error(f"--epochs must be at least 1, but got {options.epochs}.")
    main(**vars(options))
