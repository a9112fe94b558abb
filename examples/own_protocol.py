"""Add a protocol and a weight rule, check them, and draw them into the paper's figures.

    python examples/own_protocol.py

docs/extending.md explains the interfaces, with another protocol and another rule.
"""

import argparse
import math
from pathlib import Path

import torch

import torchdewa


class Quantized(torchdewa.Estimator):
    """The servers share a sample of `b_e` experts, and round each cost at random to a few levels.

    A report is a level's number. The sample is shared, so a report needs no index.
    """

    unbiased = True
    sequential = False  # No day depends on the one before, so `run` may play many at once.

    def __init__(self, n, s, b_e, levels=16):
        super().__init__(n, s)
        self.b_e = b_e
        self.levels = levels

    def plan(self, day):
        return day.sample(self.b_e, shared=True), None

    def report(self, costs, day):  # Costs are in [0, 1].
        dither = day.rand("dither", self.b_e)
        return (costs * (self.levels - 1) + dither).floor(), True  # True: a 0 is sent too.

    def combine(self, reports, day):
        return day.aggregate(reports.values) / (self.levels - 1) * (self.n / self.b_e)

    def count(self, reports, day):
        return torchdewa.protocols.Traffic(values=reports.sent)

    def bits(self, reports, day):
        return math.ceil(math.log2(self.levels))


class Optimistic(torchdewa.rules.Rule):
    """Exponential weights that expect the last hundred days or so to come again."""

    def __init__(self, eta):
        self.eta = eta

    def start(self, zeros):
        return {"recent": zeros}

    def update(self, state, losses, day):
        return {"recent": 0.99 * state["recent"] + losses}

    def probs(self, state):
        return torch.softmax(-self.eta * (state["totals"] + state["recent"]), dim=-1)


def quantized(n, s, b_e, **options):
    return torchdewa.Learner(Quantized(n, s, b_e), eta=0.1, **options)


def optimistic(n, s, b_e, **options):
    return torchdewa.DEWA_S(n, s, b_e, rule=Optimistic(eta=0.1), **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/own_protocol"))
    parser.add_argument("--days", type=int, default=2000)
    arguments = parser.parse_args()

    torchdewa.testing.check_estimator(Quantized(n=10, s=4, b_e=3), rule=Optimistic(eta=0.1))
    print("The protocol and the rule pass their checks.")

    learners = {"Quantized": quantized, "Optimistic DEWA-S": optimistic}
    by_day = torchdewa.paper.regret_curves(learners, b_e=10, days=arguments.days)
    by_budget = torchdewa.paper.budget_curves(learners, budgets=[1, 10, 100], days=arguments.days)
    arguments.out.mkdir(parents=True, exist_ok=True)
    by_day.to_csv(arguments.out / "regret.csv", index=False)
    torchdewa.paper.plot_regret(by_day).savefig(arguments.out / "regret.png")
    torchdewa.paper.plot_budget(by_budget).savefig(arguments.out / "budget.png")
    print(by_day.groupby("learner", sort=False)[["regret", "words"]].last())

    # It sends more words than DEWA-S, so see what they weigh.
    costs = torchdewa.streams.gaussian(arguments.days, 100, 50).tensor()
    for learner in (quantized(100, 50, 10, seed=0), torchdewa.DEWA_S(100, 50, 10, seed=0)):
        learner.run(costs)
        print(f"{type(learner.estimator).__name__}: {learner.accountant.bits:,} bits")
    print(f"The curves are in {arguments.out}.")


if __name__ == "__main__":
    main()
