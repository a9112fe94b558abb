"""Forecasts to blend, and the mixture's published recursions as plain loops over numbers."""

import math
import statistics

import torch


def forecasts_for(days, n=4, s=3, trailing=(), seed=0, gaps=0.2):
    """Expert i is off by about i + 1. Some forecasts and targets are missing."""
    generator = torch.Generator().manual_seed(seed)

    def noise(*shape):
        return torch.randn(*shape, *trailing, generator=generator, dtype=torch.float64)

    targets = 10 + 3 * noise(days, s)
    sizes = torch.arange(1, n + 1).view(n, 1, *[1] * len(trailing))
    predictions = targets[:, None] + sizes * noise(days, n, s)
    predictions[torch.rand(predictions.shape, generator=generator) < gaps] = torch.nan
    targets[torch.rand(targets.shape, generator=generator) < gaps / 2] = torch.nan
    return predictions, targets


class PlainMLPoly:
    """Gaillard, Stoltz and van Erven (2014), Algorithm 3, with the largest regret in place of 1."""

    def __init__(self, n, half_life=None):
        self.decay = 0.5 ** (1 / half_life) if half_life else 1
        self.regrets, self.squares, self.largest = [0] * n, [0] * n, 0

    def weights(self):
        pairs = zip(self.regrets, self.squares, strict=True)
        return [r / (self.largest + q) if r > 0 else 0 for r, q in pairs]

    def learn(self, costs):
        self.largest = max(self.largest * self.decay, *(cost**2 for cost in costs))
        for i, cost in enumerate(costs):
            self.regrets[i] = self.regrets[i] * self.decay - cost
            self.squares[i] = self.squares[i] * self.decay + cost**2


class PlainFixedShare:
    """Herbster and Warmuth (1998). Without a share, it is the exponentiated gradient."""

    def __init__(self, n, eta, share=0):
        self.eta, self.share, self.probs = eta, share, [1 / n] * n

    def weights(self):
        return self.probs

    def learn(self, costs):
        kept = [w * math.exp(-self.eta * cost) for w, cost in zip(self.probs, costs, strict=True)]
        self.probs = [(1 - self.share) * w / sum(kept) + self.share / len(kept) for w in kept]


class PlainBlend:
    """One rule for all the servers, or one for each. Forecasts are lists by server, then expert."""

    def __init__(self, rules, loss):
        self.rules, self.loss = rules, loss

    def step(self, forecasts, targets):
        blends, costs = [], []
        for j, (own, target) in enumerate(zip(forecasts, targets, strict=True)):
            weights = self.rules[j % len(self.rules)].weights()
            has = [i for i, x in enumerate(own) if not math.isnan(x)]
            if sum(weights[i] for i in has) == 0:
                weights = [1] * len(own)
            total = sum(weights[i] for i in has)
            blend = sum(weights[i] * own[i] for i in has) / total if has else math.nan
            error = 0 if math.isnan(blend - target) else blend - target
            slope = 2 * error if self.loss == "squared" else (error > 0) - (error < 0)
            blends.append(blend)
            costs.append([slope * (x - blend) if abs(x - blend) > 1e-11 else 0 for x in own])
        if len(self.rules) == 1:
            costs = [[sum(column) for column in zip(*costs, strict=True)]]
        for rule, cost in zip(self.rules, costs, strict=True):
            rule.learn(cost)
        return blends


class PlainDefault:
    def __init__(self, n, s, loss):
        self.six = [
            PlainBlend([PlainMLPoly(n, half_life) for _ in range(rows)], loss)
            for rows in (1, s)
            for half_life in (None, 64, 8)
        ]
        self.top, self.reach = PlainBlend([PlainMLPoly(7)], loss), [None] * s

    def step(self, forecasts, targets):
        kept, medians = [], []
        for j, (own, target) in enumerate(zip(forecasts, targets, strict=True)):
            known = [x for x in own if not math.isnan(x)] or [math.nan]
            median = statistics.median(known)
            usual = statistics.median(abs(x - median) for x in known)
            limit = math.pi * max(usual, abs(median) if self.reach[j] is None else self.reach[j])
            kept.append([math.nan if abs(x - median) > limit else x for x in own])
            medians.append(median)
            if not math.isnan(target - median):
                self.reach[j] = max(self.reach[j] or 0, abs(target - median))
        candidates = [*(blend.step(kept, targets) for blend in self.six), medians]
        return self.top.step(list(zip(*candidates, strict=True)), targets)


def plainly(method, predictions, targets):
    days = zip(predictions.mT.tolist(), targets.tolist(), strict=True)
    return torch.tensor([method.step(*day) for day in days], dtype=torch.float64)


def assert_same(one, other, **options):
    torch.testing.assert_close(one, other, equal_nan=True, **options)
