"""The program that wrote `race-v2-objects.db`. An edit here would void that file's scores."""

import datetime
import functools
import math

import numpy as np
import torch

import torchdewa as td

EXAMPLES = [(1, "a"), {"b": 2.0}, np.arange(3), datetime.date(2026, 1, 1), {"c", "d"}, "e" * 99]


class Client:
    def __init__(self, setting):
        self.setting = setting
        self.n_calls = 0

    def __call__(self):
        self.n_calls += 1


def models_of(setting):
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, setting)
    return {
        "plain": ["Be brief.", setting],
        "object": Client(setting),
        "function": lambda: setting,
        "partial": functools.partial(max, setting),
        "module": layer,
    }


def score(model, example):
    if isinstance(model, Client):
        model()
    return len(str(example))


def race_of_objects(path, models, examples, version):
    return td.Race(models, examples, score, perfect=-math.inf, checkpoint=path, version=version)
