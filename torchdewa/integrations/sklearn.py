"""A grid search that stops fitting what cannot win. Install it with the extra `sklearn`."""

import collections
import math
import warnings
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import ClassifierMixin, RegressorMixin, clone, is_classifier
from sklearn.exceptions import FitFailedWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV, ParameterGrid, check_cv, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.utils import check_random_state, indexable
from sklearn.utils.parallel import Parallel, delayed
from typing_extensions import Self

from ..selection.race import Race
from ..support.arguments import share, warn

__all__ = ["RaceSearchCV"]

_UNBOUNDED = "mutual_info_score", "positive_likelihood_ratio", "calinski_harabasz_score"


class RaceSearchCV(GridSearchCV):
    """Stands in for `GridSearchCV`: the candidates race over the folds.

    A candidate with a failed fit ranks last. In `cv_results_`, a fold that was not fitted has NaN,
    the mean of such a candidate is an estimate, and `n_folds` counts its fits.

    Args:
        estimator, param_grid, scoring, cv, n_jobs, refit: As for `GridSearchCV`, with one metric.
        budget: The share of `GridSearchCV`'s fits that it may make at most.
        tolerance: A candidate this near the best mean score will do.
        random_state: Fixes the order of the fits.
        perfect: The best possible score. None knows it for scikit-learn's own metrics.

    Attributes:
        best_params_, best_score_, best_estimator_, cv_results_: As for `GridSearchCV`.
        race_: The `Race`, whose models are the candidates' places. See its `decided`.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> from sklearn.svm import SVC
        >>> from torchdewa.integrations.sklearn import RaceSearchCV
        >>> search = RaceSearchCV(SVC(), {"gamma": [0.3, 30, 100, 300]}, cv=10, random_state=0)
        >>> search.fit(*load_iris(return_X_y=True)).best_params_, search.race_.scored < 25
        ({'gamma': 0.3}, True)
    """

    def __init__(
        self,
        estimator: Any,
        param_grid: Any,
        *,
        scoring: Any = None,
        cv: Any = None,
        n_jobs: int | None = None,
        refit: Any = True,
        budget: float = 1.0,
        tolerance: float = 0.0,
        random_state: Any = None,
        perfect: float | None = None,
    ) -> None:
        super().__init__(estimator, param_grid, scoring=scoring, cv=cv, n_jobs=n_jobs, refit=refit)
        self.budget, self.tolerance, self.perfect = budget, tolerance, perfect
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, **params: Any) -> Self:
        """Race, and refit the best. `groups` goes to `cv`, and `params` to each fit."""
        if isinstance(self.scoring, list | tuple | set | dict):
            raise ValueError("`scoring` must be one metric, since a race has one winner.")
        scorer = check_scoring(self.estimator, self.scoring)
        candidates = ParameterGrid(self.param_grid)
        X, y, groups = indexable(X, y, groups)
        cv = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        models = [clone(self.estimator).set_params(**clone(own, safe=False)) for own in candidates]
        folds = list(cv.split(X, y, groups))
        race = Race(
            models,
            range(len(folds)),
            maximize=True,
            perfect=_perfect(scorer, self.estimator) if self.perfect is None else self.perfect,
            tolerance=self.tolerance,
            fingerprint=False,
            seed=check_random_state(self.random_state).randint(2**31),
            workers=effective_n_jobs(self.n_jobs),
        )
        fits = np.full((3, len(models), len(folds)), np.nan)  # The score, and the two times.
        allowed = max(math.floor(share("budget", self.budget) * fits[0].size + 1e-9), 1)
        errors: collections.Counter[str] = collections.Counter()
        # A race asks again after a failure, but a fit would only fail again.
        tried: set[tuple[int, int]] = set()

        def fit(pairs: list[tuple[int, int]]) -> None:
            tried.update(pairs)
            jobs = (delayed(_fit)(models[i], X, y, folds[j], scorer, params) for i, j in pairs)
            for (i, j), outcome in zip(pairs, parallel(jobs), strict=True):
                if isinstance(outcome, str):
                    errors[outcome] += 1
                else:
                    fits[:, i, j] = outcome

        with Parallel(self.n_jobs) as parallel:
            if len(models) == 1:  # It wins without a fit, but has to have a score.
                fit([(0, j) for j in range(min(len(folds), allowed))])
            while race.scored < allowed and (asked := race.ask()):
                new = [(i, j) for i in asked for j in asked[i] if (i, j) not in tried]
                fit(new[: allowed - len(tried)])
                scores = {i: {j: fits[0, i, j] for j in asked[i] if (i, j) in tried} for i in asked}
                if not any(scores.values()):
                    break
                with warnings.catch_warnings():  # The failed fits get one warning, below.
                    warnings.filterwarnings("ignore", "Model .* gave a NaN")
                    race.tell(scores)

        if errors:
            causes = "\n".join(f"{count} × {error}" for error, count in errors.most_common(5))
            if np.isnan(fits[0]).all():
                raise ValueError(f"All the {errors.total()} fits failed:\n{causes}")
            warn(f"{errors.total()} fits failed, and rank last:\n{causes}", FitFailedWarning)
        results = _results(race, list(candidates), fits)
        self.best_index_ = self.refit(results) if callable(self.refit) else race.best
        self.best_params_ = results["params"][self.best_index_]
        self.best_score_ = results["mean_test_score"][self.best_index_]
        self.race_, self.cv_results_, self.scorer_ = race, results, scorer
        self.n_splits_, self.multimetric_ = len(folds), False
        if self.refit:
            self.best_estimator_ = clone(models[self.best_index_]).fit(X, y, **params)
            if hasattr(self.best_estimator_, "feature_names_in_"):
                self.feature_names_in_ = self.best_estimator_.feature_names_in_
        return self


def _fit(model: Any, X: Any, y: Any, fold: Any, scorer: Any, params: Any) -> list[float] | str:
    """The score and the times, or the error."""
    try:
        found = cross_validate(
            model, X, y, cv=[fold], scoring=scorer, params=params, error_score="raise"
        )
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return [found[name][0] for name in ("test_score", "fit_time", "score_time")]


def _perfect(scorer: Any, estimator: Any) -> float:
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    metric = getattr(scorer, "_score_func", None)
    if getattr(metric, "__module__", "").startswith("sklearn.metrics"):
        if scorer._sign < 0:
            return 0.0
        if getattr(metric, "__name__", "") not in _UNBOUNDED:
            return 1.0
    elif type(scorer).__name__ == "_PassthroughScorer":
        if type(estimator).score in (ClassifierMixin.score, RegressorMixin.score):
            return 1.0
        if type(estimator).score.__module__.startswith("sklearn.") and is_classifier(estimator):
            return 1.0
    warn("The best possible score is unknown, so every fit is made. Give it as `perfect`.")
    return math.inf


def _results(race: Race, candidates: list[dict[str, Any]], fits: np.ndarray) -> dict[str, Any]:
    board = race.leaderboard()
    board["rank"] = np.arange(1, len(board) + 1, dtype=np.int32)
    board, known = board.sort_index(), np.ma.masked_invalid(fits)
    means, spreads = known.mean(2).filled(np.nan), known.std(2).filled(np.nan)
    exact = ~np.isnan(fits[0]).any(1) | (len(candidates) == 1)
    results = {
        "mean_test_score": np.where(exact, means[0], board.estimate.where(board.failures == 0)),
        "std_test_score": spreads[0],
        "rank_test_score": board["rank"].to_numpy(),
        "n_folds": np.maximum(board.scored.to_numpy(), known[0].count(1)),
        "params": candidates,
    }
    for row, name in enumerate(("fit_time", "score_time"), 1):
        results |= {f"mean_{name}": means[row], f"std_{name}": spreads[row]}
    for name in sorted({name for own in candidates for name in own}):
        results[f"param_{name}"] = column = np.ma.masked_all(len(candidates), object)
        for i, own in enumerate(candidates):
            if name in own:
                column[i] = own[name]
    return results | {f"split{j}_test_score": scores for j, scores in enumerate(fits[0].T)}
