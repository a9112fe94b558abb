"""Choose a model family online, while its search results come in from several datasets.

python examples/hpo_model_selection.py [HPO-B's JSON, folder or zip]
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import torchdewa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="without it, the bundled scikit-learn sample")
parser.add_argument("--out", type=Path, default=Path("runs/hpo_model_selection"))
options = parser.parse_args()

data = torchdewa.load_hpob(options.file) if options.file else torchdewa.load_sample()
days, n, s = data.costs.shape
print(f"{n} model families on {s} datasets, for {days} search steps\n")

shared = {"runs": 20, "seed": 0}  # Twenty seeds at once.
learners = {
    "EWA": torchdewa.EWA(n, s, **shared),
    "Exp3": torchdewa.Exp3(n, s, **shared),
    "DEWA-S": torchdewa.DEWA_S(n, s, b_e=n, **shared),
    "DEWA-C": torchdewa.DEWA_C(n, s, b_e=min(3, n), every=4, **shared),
}

figure = Figure(layout="constrained")
axes = figure.add_subplot(xlabel="search step", ylabel="average regret")
for name, learner in learners.items():
    result = torchdewa.simulate(learner, data, log_dir=options.out / name)
    regret, words = result.regret[-1], result.words[-1].float().mean()
    print(
        f"{name:7} regret {regret.mean():.3f} ± {regret.std():.3f}",
        f"{words / days:5.1f} words a day ({words / result.ewa_words:4.0%} of EWA's)",
        f"ends on {data.experts[learner.probs.mean(0).argmax()]}",
        sep="   ",
    )
    axes.plot(range(1, days + 1), result.regret.mean(1), label=name)
axes.legend()
figure.savefig(options.out / "regret.png")

print(f"\nBest in hindsight: {data.experts[result.best_expert]}")
print(f"Curves: tensorboard --logdir {options.out}")
