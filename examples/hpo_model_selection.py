"""Choose a model family online, while its search results come in from several datasets.

python examples/hpo_model_selection.py [HPO-B's JSON, folder or zip]

The first table is for when traffic is the limit, and the second for when evaluations are.
"""

import argparse
from pathlib import Path

import torchdewa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="without it, the bundled scikit-learn sample")
parser.add_argument("--align", choices=["dataset", "position"], default="dataset")
parser.add_argument("--out", type=Path, default=Path("runs/hpo_model_selection"))
options = parser.parse_args()

if options.file:
    data = torchdewa.load_hpob(options.file, align=options.align, normalize=False)
else:
    data = torchdewa.load_sample(normalize=False)
days, n, s = data.costs.shape
errors = data.costs.mean(2)
print(f"{n} model families on {s} datasets, for {days} search steps\n")

b_e = max(1, n // 4)
scale = float(data.costs[0].sum(1).median())  # A usual family's summed cost on the first day.
learners = {
    "DEWA-S": torchdewa.DEWA_S(n, s, b_e, scale=scale, seed=0),
    "DEWA-T": torchdewa.DEWA_T(n, s, seed=0),
    "EWA": torchdewa.EWA(n, s, seed=0),
}
results = {
    name: torchdewa.simulate(learner, data, log_dir=options.out / name)
    for name, learner in learners.items()
}
for name, result in results.items():
    words = int(result.words[-1])
    print(
        f"{name:18} {words:6,} words ({words / int(results['EWA'].words[-1]):4.0%} of EWA's)",
        f"average regret {result.regret[-1]:.3f}",
        f"ends on {data.experts[learners[name].probs.argmax()]}",
        sep="   ",
    )
print()


def accuracy(family: int, dataset: int) -> float:
    """In real use, this trains and tests the family's next configuration."""
    return 1 - float(data.costs[selector.rounds, family, dataset])


families = {name: i for i, name in enumerate(data.experts)}
datasets = {name: j for j, name in enumerate(data.servers)}
selector = torchdewa.Selector(
    families, datasets, accuracy, 0.25, maximize=True, seed=0, log_dir=options.out / "Selector"
)
served = [families[selector.best]] + [families[selector.step()] for _ in range(days)]
sampled = [*results["DEWA-S"].experts.tolist(), int(learners["DEWA-S"].probs.argmax())]
everything = [0, *errors.cumsum(0).argmin(1).tolist()]

for name, picks, evaluations in [
    ("Selector", served, selector.scored),
    ("DEWA-S", sampled, days * s * b_e),
    ("Scoring everything", everything, days * n * s),
]:
    print(
        f"{name:18} {evaluations:6,} evaluations ({1 - evaluations / (days * n * s):3.0%} saved)",
        f"served {1 - errors[range(days), picks[:-1]].mean():.2%} accuracy",
        f"ends on {data.experts[picks[-1]]}",
        sep="   ",
    )
print(f"\n{selector.leaderboard().to_string()}\n\nCurves: tensorboard --logdir {options.out}")
