"""`cv_results_` for a search that has not fitted every candidate on every fold."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import rankdata

from .fits import Fits, Outcome

Results = dict[str, Any]
Format = Callable[[list[dict[str, Any]], int, list[Outcome]], Results]

_NOT_FITTED = dict.fromkeys(["test_scores", "train_scores", "fit_time", "score_time"], math.nan)


def of_search(fits: Fits, format_results: Format, metric: str | None, winner: int) -> Results:
    """scikit-learn's `format_results` makes the columns. Their summaries are then redone.

    Args:
        metric: The name of the metric that was raced, if there are several.
    """
    shape = len(fits.candidates), len(fits.folds)
    pairs = list(np.ndindex(shape))
    names = _metric_names(fits)
    outcomes = [_with_metrics(fits.outcomes.get(pair, _NOT_FITTED), names) for pair in pairs]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One or more of the .* scores are non-finite")
        warnings.filterwarnings("ignore", "invalid value encountered")
        results = format_results(fits.candidates, len(fits.folds), outcomes)

    is_fitted = np.reshape([pair in fits.outcomes for pair in pairs], shape)
    results["n_folds"] = is_fitted.sum(axis=1)
    for name in ("fit_time", "score_time"):
        times = np.reshape([outcome[name] for outcome in outcomes], shape)
        results |= _summary(name, times, ~np.isnan(times))
    for name in [key.removeprefix("split0_") for key in results if key.startswith("split0_")]:
        scores = np.column_stack([results[f"split{fold}_{name}"] for fold in range(shape[1])])
        results |= _summary(name, scores, is_fitted)
        if f"rank_{name}" in results:
            means = results[f"mean_{name}"]
            if not names or name == f"test_{metric}":
                means = _with_winner_first(means, results["n_folds"] == shape[1], winner)
            results[f"rank_{name}"] = _ranks(means)
    return results


def _metric_names(fits: Fits) -> list[str]:
    """The names of the metrics, or an empty list if there is only one."""
    all_scores = (outcome["test_scores"] for outcome in fits.outcomes.values())
    return list(next((scores for scores in all_scores if isinstance(scores, dict)), {}))


def _with_metrics(outcome: Outcome, names: list[str]) -> Outcome:
    """A fit that failed or was not made has one number, which stands for each of the metrics."""
    complete = {key: outcome.get(key, missing) for key, missing in _NOT_FITTED.items()}
    for key in ("test_scores", "train_scores"):
        if names and not isinstance(complete[key], dict):
            complete[key] = dict.fromkeys(names, complete[key])
    return complete


def _summary(name: str, values: np.ndarray, is_known: np.ndarray) -> Results:
    """Each candidate's mean and deviation over its known folds. Both arrays are `[n, folds]`."""
    counts = is_known.sum(axis=1)
    with np.errstate(invalid="ignore"):
        means = np.where(is_known, values, 0).sum(axis=1) / counts
        squares = np.where(is_known, values - means[:, None], 0) ** 2
        deviations = np.sqrt(squares.sum(axis=1) / counts)
    if values.shape[1] > 1:
        deviations[counts == 1] = math.nan  # One fold of several shows no spread.
    return {f"mean_{name}": means, f"std_{name}": deviations}


def _with_winner_first(means: np.ndarray, is_complete: np.ndarray, winner: int) -> np.ndarray:
    """A mean of a few easy folds must not outrank the winner's. Only exact means may."""
    if not np.isfinite(means[winner]):  # Then none is.
        return np.where(np.arange(len(means)) == winner, 0.0, math.nan)
    may_lead = is_complete & is_complete[winner]
    may_lead[winner] = True
    just_below = np.nextafter(means[winner], -math.inf)
    return np.where(may_lead, means, np.minimum(means, just_below))


def _ranks(means: np.ndarray) -> np.ndarray:
    """As in scikit-learn, ties share the better rank and NaN comes last."""
    return rankdata(-np.where(np.isnan(means), -math.inf, means), method="min").astype(np.int32)
