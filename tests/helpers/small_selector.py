"""A small Selector that several tests share."""

import numpy as np

import torchdewa as td

MODELS = {"a": 0.5, "b": 0.3, "c": 0.7, "d": 0.6, "e": 0.9}


SHARDS = {"x": 0.0, "y": 1.0, "z": -2.0}


def build(models=MODELS, shards=SHARDS, noise=0.05, budget=0.2, score=None, **options):
    """A model's score is its number plus the shard's. The noise depends on the round alone."""

    def noisy(model, shard):
        seed = [selector.rounds, options["seed"], hash((model, shard)) % 2**32]
        return model + shard + noise * np.random.default_rng(seed).normal()

    options.setdefault("seed", 0)
    selector = td.Selector(models, shards, score or noisy, budget, **options)
    return selector
