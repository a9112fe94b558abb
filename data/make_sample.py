"""Make the bundled sample by random search over scikit-learn models, and the example table."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import datasets, discriminant_analysis, ensemble, linear_model, naive_bayes, neighbors
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

STEPS = 200
MOST_ROWS = 600
TARGET = Path(__file__).parents[1] / "torchdewa" / "readers" / "sample.json"


def log(u: float, low: float, high: float) -> float:
    return float(low * (high / low) ** u)


def whole(u: float, low: int, high: int) -> int:
    return round(log(u, low, high))


# Each family maps a point (a, b) of the unit square to a model.
FAMILIES: dict[str, Callable[[float, float], Any]] = {
    "logistic": lambda a, b: linear_model.LogisticRegression(
        C=log(a, 1e-3, 1e3), max_iter=whole(b, 5, 100)
    ),
    "ridge": lambda a, b: linear_model.RidgeClassifier(log(a, 1e-2, 1e4), fit_intercept=b < 0.5),
    "sgd": lambda a, b: linear_model.SGDClassifier(
        alpha=log(a, 1e-6, 1), penalty="elasticnet", l1_ratio=b, max_iter=20
    ),
    "svm-rbf": lambda a, b: SVC(C=log(a, 1e-2, 1e3), gamma=log(b, 1e-4, 1)),
    "svm-poly": lambda a, b: SVC(C=log(a, 1e-2, 1e2), kernel="poly", degree=whole(b, 2, 5)),
    "knn": lambda a, b: neighbors.KNeighborsClassifier(whole(a, 1, 50), p=1 if b < 0.5 else 2),
    "naive-bayes": lambda a, b: naive_bayes.GaussianNB(var_smoothing=log(a, 1e-9, 10)),
    "lda": lambda a, b: discriminant_analysis.LinearDiscriminantAnalysis("lsqr", shrinkage=a),
    "tree": lambda a, b: DecisionTreeClassifier(
        max_depth=whole(a, 1, 16), min_samples_leaf=whole(b, 1, 20)
    ),
    "random-forest": lambda a, b: ensemble.RandomForestClassifier(
        whole(a, 3, 30), max_depth=whole(b, 2, 16)
    ),
    "adaboost": lambda a, b: ensemble.AdaBoostClassifier(
        n_estimators=whole(a, 3, 30), learning_rate=log(b, 0.03, 2)
    ),
    "mlp": lambda a, b: MLPClassifier(
        (whole(a, 4, 64),), learning_rate_init=log(b, 1e-4, 0.3), max_iter=30
    ),
}


def tasks() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    digits, digit = datasets.load_digits(return_X_y=True)
    patients, progress = datasets.load_diabetes(return_X_y=True)
    return {
        "iris": datasets.load_iris(return_X_y=True),
        "wine": datasets.load_wine(return_X_y=True),
        "breast-cancer": datasets.load_breast_cancer(return_X_y=True),
        "diabetes-above-median": (patients, progress > np.median(progress)),
        "digits": (digits[:MOST_ROWS], digit[:MOST_ROWS]),
        "digits-odd": (digits[-MOST_ROWS:], digit[-MOST_ROWS:] % 2),
    }


def search(
    family: Callable[[float, float], Any], x: np.ndarray, y: np.ndarray, seed: int
) -> dict[str, Any]:
    train_x, test_x, train_y, test_y = train_test_split(
        x, y, test_size=0.4, stratify=y, random_state=0
    )
    scaler = StandardScaler().fit(train_x)
    train_x, test_x = scaler.transform(train_x), scaler.transform(test_x)
    points = np.random.default_rng(seed).random((STEPS, 2)).round(3).tolist()
    accuracies = []
    for step, point in enumerate(points):
        model = family(*point)
        if "random_state" in model.get_params():
            model.set_params(random_state=step)
        accuracies.append([round(model.fit(train_x, train_y).score(test_x, test_y), 4)])
    return {"X": points, "y": accuracies}


def example_table(sample: dict[str, Any]) -> str:
    """A corner of the sample as a long table of error rates."""
    rows = [
        f"{step + 1},{family},{task},{1 - sample[family][task]['y'][step][0]:.4f}\n"
        for step in range(30)
        for family in ("knn", "logistic", "svm-rbf", "tree")
        for task in ("breast-cancer", "digits", "wine")
    ]
    return "day,expert,server,cost\n" + "".join(rows)


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    sample = {
        name: {
            task: search(family, x, y, seed=100 * i + j)
            for j, (task, (x, y)) in enumerate(tasks().items())
        }
        for i, (name, family) in enumerate(FAMILIES.items())
    }
    TARGET.write_text(json.dumps(sample, separators=(",", ":")) + "\n")
    Path(__file__).with_name("example-costs.csv").write_text(example_table(sample))


if __name__ == "__main__":
    main()
