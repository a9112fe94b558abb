"""Tables and scores for the tests of the Race and the Gate."""

import collections
import math

import numpy as np

import torchdewa as td


def table_of(n=12, size=300, seed=0):
    """Whether each model is right. Model 0 is the best."""
    generator = np.random.default_rng(seed)
    skills = np.linspace(1.5, -1, n)[:, None] + (np.arange(n) == 0)[:, None] / 2
    return skills + generator.normal(size=size) + generator.normal(size=(n, size)) > 0


class Counted:
    def __init__(self, table):
        self.table, self.calls = table, collections.Counter()

    def __call__(self, model, example):
        if isinstance(example, list):
            return [self(model, one) for one in example]
        self.calls[model, example] += 1
        return self.table[model, example]


def race_on(table, score=None, **options):
    options = {"maximize": table.dtype == bool, "seed": 0} | options
    return td.Race(*map(range, table.shape), score or table.item, **options)


def gate_on(table, score=None, **options):
    """Model 0 is the baseline."""
    options = {"maximize": table.dtype == bool, "seed": 0} | options
    return td.Gate(*map(range, table.shape), score or table.item, **options)


def with_errors(generator, size, *counts):
    """Whether each model is right, if it has so many errors in random places."""
    return generator.permuted(np.arange(size) >= np.array(counts)[:, None], axis=1)


def most_wrong(runs, confidence):
    """What the risk allows, with three standard deviations of room."""
    risk = 1 - confidence
    return risk * runs + 3 * math.sqrt(risk * confidence * runs)
