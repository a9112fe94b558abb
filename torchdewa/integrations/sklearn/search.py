"""The search itself. `fit` is scikit-learn's, and `_run_search` says which fits it makes."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any

from joblib import effective_n_jobs
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GridSearchCV, ParameterGrid, ParameterSampler
from sklearn.utils import check_random_state
from typing_extensions import Self

from ...selection.race import Race
from ...support.arguments import allowed_by, integer, share, warn
from . import bounds, racing, results
from .fits import Fits, Outcome
from .folds import FoldCollector

# With `worst`, a race can end before any candidate has all its folds. But `best_score_` needs the
# winner's, and it is cheaper to fit those first. So `worst` only helps a budget that would not pay
# for all the folds of this many candidates.
_FULL_CANDIDATES_FOR_A_PROOF = 2


class RaceSearchCV(GridSearchCV):
    """Stands in for `GridSearchCV` and `RandomizedSearchCV`: the candidates race over the folds.

    In `cv_results_`, `n_folds` counts a candidate's fits, and a fold that was not fitted has NaN.
    Its means and deviations are over the folds that were fitted. The winner is fitted on all of
    them, if the budget allows.

    The fitting, scoring and refitting are scikit-learn's own, with its weights, groups and metadata
    routing. These things differ:

    - With 95% confidence, no candidate is better than the winner by more than `tolerance`. Among
      exact ties, the winner may be another than the first.
    - If the `budget` has not one fit for each candidate, it tries a random part of them, and warns.
    - A function as `refit` sees the partial results. Check `n_folds` before you trust a mean.
    - A candidate whose fit fails gets no more, unless `error_score` is a number. If every candidate
      fails somewhere, all the fits are made, and the folds that work decide.
    - A scorer of your own needs `perfect`, or every fit is made.
    - `verbose` reports each round of fits as a search with one fold, and then the total.

    Args:
        estimator, param_grid, scoring, cv, n_jobs, refit, verbose, pre_dispatch, error_score,
            return_train_score: As for `GridSearchCV`. Of several metrics, the one that `refit`
            names is raced. If it names none, every fit is made.
        n_iter: If given, so many candidates are drawn, as by `RandomizedSearchCV`. `param_grid` may
            then hold distributions.
        budget: The share of `GridSearchCV`'s fits that it may make at most.
        tolerance: A candidate this near the best mean score will do.
        random_state: Fixes the candidates that are drawn, and the order of the fits.
        perfect, worst: The best and the worst possible score. None knows them for scikit-learn's
            own metrics. `worst` lets a small budget decide among a few candidates on many folds.

    Attributes:
        best_params_, best_score_, best_estimator_, cv_results_: As for `GridSearchCV`, and so are
            its other attributes.
        race_: The `Race`, whose models are the candidates' places. See its `decided`. A candidate
            leaves it when a fold scores NaN, as a failed fit does.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> from sklearn.svm import SVC
        >>> from torchdewa.integrations.sklearn import RaceSearchCV
        >>> search = RaceSearchCV(SVC(), {"gamma": [0.3, 30, 100, 300]}, cv=10, random_state=0)
        >>> search.fit(*load_iris(return_X_y=True)).best_params_
        {'gamma': 0.3}
        >>> print(search.cv_results_["n_folds"].sum() < 25)
        True
    """

    cv: Any

    def __init__(
        self,
        estimator: Any,
        param_grid: Any,
        *,
        scoring: Any = None,
        cv: Any = None,
        n_jobs: int | None = None,
        refit: Any = True,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        error_score: float | str = math.nan,
        return_train_score: bool = False,
        n_iter: int | None = None,
        budget: float = 1.0,
        tolerance: float = 0.0,
        random_state: Any = None,
        perfect: float | None = None,
        worst: float | None = None,
    ) -> None:
        super().__init__(
            estimator,
            param_grid,
            scoring=scoring,
            cv=cv,
            n_jobs=n_jobs,
            refit=refit,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.n_iter = n_iter
        self.budget = budget
        self.tolerance = tolerance
        self.random_state = random_state
        self.perfect = perfect
        self.worst = worst

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, **params: Any) -> Self:
        """Race, and refit the best. `groups` and `params` go where `GridSearchCV` sends them."""
        if groups is not None:
            params["groups"] = groups
        collector = FoldCollector(self.cv, is_classifier(self.estimator))
        self.cv = collector
        try:
            super().fit(X, y, **params)
        finally:
            self.cv = collector.cv
        self.n_splits_ = len(collector.folds)
        collector.folds = []  # scikit-learn keeps the collector, and a pickle would hold them all.
        if callable(self.refit) and not self.multimetric_:
            self.best_score_ = self.cv_results_["mean_test_score"][self.best_index_]
        return self

    def _run_search(self, evaluate_candidates: Any, *, callback_ctx: Any = None) -> None:
        folds = self.cv.folds
        self.cv = self.cv.cv  # The workers get this object, and need not get all the folds.
        random_state = check_random_state(self.random_state)
        candidates = self._candidates(random_state)
        allowed = self._fits_allowed(len(candidates), len(folds))
        metric = self.refit if isinstance(self.refit, str) else None
        race = self._race(candidates, len(folds), allowed, random_state)
        latest: results.Results = {}

        def evaluate(parent: Any, chosen: list[dict[str, Any]], splitter: Any) -> list[Outcome]:
            nonlocal latest
            with self._subtask(parent, "race-round", len(chosen)) as context:
                callbacks = {} if context is None else {"callback_ctx": context}
                latest = evaluate_candidates(chosen, splitter, **callbacks)
            return latest["outcomes"]

        with self._subtask(callback_ctx, "search", None) as search:
            fits = Fits(partial(evaluate, search), candidates, folds, allowed, self.error_score)
            if not self._has_metric_to_race():
                fits.make_all()
            winner = racing.run(race, fits, metric)
        fits.report_failures()
        if self.verbose:
            print(f"Made {len(fits.outcomes)} of the {len(candidates) * len(folds)} fits")

        # `fit` takes the last result of `evaluate_candidates` as its `cv_results_`.
        latest.clear()
        latest.update(results.of_search(fits, super()._format_results, metric, winner))
        self.race_ = race
        if not math.isfinite(fits.mean_score(winner, metric)):
            warn("Every candidate has a test score that is not finite, so no mean is.", UserWarning)

    def _format_results(
        self, candidate_params: Any, n_splits: int, out: list[Outcome], more_results: Any = None
    ) -> results.Results:
        """What `evaluate_candidates` returns. The table is made only once, at the end."""
        return {"outcomes": out}

    def _candidates(self, random_state: Any) -> list[dict[str, Any]]:
        if self.n_iter is not None:
            count = integer("n_iter", self.n_iter)
            return list(ParameterSampler(self.param_grid, count, random_state=random_state))
        grids = [self.param_grid] if isinstance(self.param_grid, Mapping) else self.param_grid
        for grid in grids:
            for name, values in grid.items() if isinstance(grid, Mapping) else ():
                if hasattr(values, "rvs"):
                    raise TypeError(
                        f"`param_grid` has a distribution for {name!r}. Give the number of "
                        "candidates to draw as `n_iter`."
                    )
        candidates = list(ParameterGrid(self.param_grid))
        if candidates:
            return candidates
        raise ValueError("No fits were performed, since `param_grid` has no candidates.")

    def _fits_allowed(self, candidates: int, folds: int) -> int:
        budget = share("budget", self.budget)
        allowed = max(allowed_by(budget, candidates * folds), 1)
        if allowed < candidates:
            warn(
                f"A `budget` of {budget:g} allows {allowed} fits, so {candidates - allowed} of the "
                f"{candidates} candidates, chosen at random, get none. To try each one, give a "
                f"budget of at least {math.ceil(1000 / folds) / 1000:g}."
            )
        return allowed

    def _race(
        self, candidates: list[dict[str, Any]], folds: int, allowed: int, random_state: Any
    ) -> Race:
        # In a random order, so that a small budget does not favour the start of the grid.
        models = {
            place: clone(self.estimator).set_params(**clone(candidates[place], safe=False))
            for place in random_state.permutation(len(candidates)).tolist()
        }
        worst, perfect = self._bounds(list(models.values()))
        is_bounded = math.isfinite(worst) and math.isfinite(perfect)
        is_budget_tight = allowed < _FULL_CANDIDATES_FOR_A_PROOF * folds
        return Race(
            models,
            range(folds),
            maximize=True,
            perfect=perfect,
            worst=worst if is_bounded and is_budget_tight else None,
            tolerance=self.tolerance,
            fingerprint=False,
            seed=random_state.randint(2**31),
            workers=effective_n_jobs(self.n_jobs),
        )

    def _has_metric_to_race(self) -> bool:
        has_several = isinstance(self.scoring, list | tuple | set | dict)
        return isinstance(self.refit, str) or not has_several

    def _bounds(self, models: list[Any]) -> bounds.Bounds:
        if not self._has_metric_to_race():
            warn("`refit` names none of the metrics, so every fit is made. Name one to race it.")
            return bounds.UNKNOWN
        scoring = self.scoring
        if isinstance(scoring, dict):
            scoring = scoring[self.refit]
        elif isinstance(scoring, list | tuple | set):
            scoring = self.refit
        known = bounds.of_search(scoring, models)
        worst = known.low if self.worst is None else self.worst
        perfect = known.high if self.perfect is None else self.perfect
        if self.perfect is None and perfect == math.inf:
            warn("The best possible score is unknown, so every fit is made. Give it as `perfect`.")
        if isinstance(self.error_score, Real) and math.isfinite(self.error_score):
            worst = min(worst, float(self.error_score))
            perfect = max(perfect, float(self.error_score))
        return bounds.Bounds(worst, perfect)

    @contextlib.contextmanager
    def _subtask(self, parent: Any, name: str, fits: int | None) -> Iterator[Any]:
        """Tell the callbacks, which came with scikit-learn 1.9, about a part of the search."""
        if parent is None:
            yield None
            return
        context = parent.subcontext(
            task_name=name, max_subtasks=fits, sequential_subtasks=fits is None
        )
        context.call_on_fit_task_begin(estimator=self)
        try:
            yield context
        finally:
            context.call_on_fit_task_end(estimator=self)
