"""RaceSearchCV, against GridSearchCV."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import loguniform
from sklearn.base import BaseEstimator, TransformerMixin, clone, is_classifier
from sklearn.cluster import KMeans
from sklearn.datasets import load_diabetes, load_iris, load_wine, make_classification
from sklearn.dummy import DummyClassifier
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import (
    accuracy_score,
    balanced_accuracy_score,
    dcg_score,
    get_scorer,
    get_scorer_names,
    make_scorer,
    mean_absolute_error,
)
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneOut,
    RandomizedSearchCV,
    ShuffleSplit,
    cross_val_score,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils import estimator_checks

from torchdewa.integrations.sklearn import RaceSearchCV, bounds

IRIS = load_iris(return_X_y=True)


def test_it_gives_the_grid_s_best_score_on_fewer_fits():
    x, y = load_wine(return_X_y=True, as_frame=True)
    model = make_pipeline(StandardScaler(), SVC())
    grid = {"svc__C": np.logspace(-2, 2, 5), "svc__gamma": np.logspace(-6, 1, 8)}
    full = GridSearchCV(model, grid, cv=10).fit(x.to_numpy(), y)
    ours = RaceSearchCV(model, grid, cv=10, random_state=0).fit(x, y)
    assert ours.best_score_ == pytest.approx(full.best_score_) and ours.race_.scored <= 280
    results, truth = pd.DataFrame(ours.cv_results_), pd.DataFrame(full.cv_results_)
    folds = results.filter(like="split")
    assert set(truth) <= set(results) and folds.fillna(truth).equals(truth[folds.columns])
    assert results.rank_test_score.idxmin() == ours.best_index_
    assert results.mean_test_score.max() == pytest.approx(ours.best_score_)
    assert (pickle.loads(pickle.dumps(ours)).predict(x) == ours.best_estimator_.predict(x)).all()


def test_it_works_in_a_pipeline_and_under_clone():
    search = RaceSearchCV(SVC(), {"gamma": [0.3, 300]}, cv=3, budget=0.9, random_state=0)
    pipeline = clone(make_pipeline(StandardScaler(), search))
    assert is_classifier(pipeline) and pipeline.get_params()["racesearchcv__budget"] == 0.9
    assert cross_val_score(pipeline, *IRIS, cv=2).min() > 0.9


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "scoring",
    [None, "neg_mean_squared_error", make_scorer(mean_absolute_error, greater_is_better=False)],
)
@pytest.mark.parametrize("alphas", [[0.01], [0.01, 1e3]])
def test_it_knows_the_usual_scorers(scoring, alphas):
    x, y = load_diabetes(return_X_y=True)
    given = {"groups": np.arange(len(y)) % 5, "sample_weight": None}
    ours, full = (
        kind(Ridge(), {"alpha": alphas}, scoring=scoring, cv=GroupKFold(5)).fit(x, y, **given)
        for kind in (RaceSearchCV, GridSearchCV)
    )
    assert ours.best_score_ == pytest.approx(full.best_score_) and ours.score(x, y) == full.score(
        x, y
    )


def test_an_unknown_scorer_makes_every_fit():
    search = RaceSearchCV(SVC(), {"gamma": [0.3, 300]}, scoring=lambda m, x, y: 9 * m.score(x, y))
    with pytest.warns(RuntimeWarning, match="`perfect`"):
        assert search.fit(*IRIS).race_.scored == 10


def test_a_failed_fit_ranks_last():
    with pytest.warns(FitFailedWarning, match="'C' parameter"):
        search = RaceSearchCV(SVC(), {"C": [-1, 1e-3, 1]}).fit(*IRIS)
    assert search.cv_results_["rank_test_score"].tolist() == [3, 2, 1]
    assert np.isnan(search.cv_results_["mean_test_score"][0])
    with pytest.raises(ValueError, match="fits failed"):
        RaceSearchCV(SVC(), {"C": [-1, -2]}).fit(*IRIS)


def fitted_folds(search, metric="score"):
    """`[candidates, folds]`, with NaN where there is no fit."""
    columns = [f"split{j}_test_{metric}" for j in range(search.n_splits_)]
    return np.column_stack([search.cv_results_[name] for name in columns])


class Brittle(TransformerMixin, BaseEstimator):
    """Its fit fails "always", "never", or "sometimes", which depends on the fold."""

    def __init__(self, fails="never"):
        self.fails = fails

    def fit(self, X, y=None):
        is_bad_fold = len(X) < 90 and int(X.sum() * 1e3) % 4 == 0  # The refit has 90 rows.
        if self.fails == "always" or (self.fails == "sometimes" and is_bad_fold):
            raise ArithmeticError("it broke")
        self.is_fitted_ = True
        return self

    def transform(self, X):
        return X


METRICS = {
    True: ["accuracy", "balanced_accuracy", "f1_macro", "neg_log_loss", "matthews_corrcoef"],
    False: ["r2", "neg_mean_absolute_error", "explained_variance"],
}


@st.composite
def searches(draw):
    """The arguments of a search and of its `fit`. Call it with routing switched on or off."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    is_routed = sklearn.get_config()["enable_metadata_routing"]
    classifies = draw(st.booleans())
    x, y = make_classification(90, 5, flip_y=0.03, class_sep=2, random_state=rng.integers(10**6))
    y = y if classifies else 3 * y + x[:, 0]
    model = (DecisionTreeClassifier if classifies else DecisionTreeRegressor)(random_state=0)
    grid = {"max_depth": [1, 3], "min_weight_fraction_leaf": [0, 0.3, 0.5]}
    names = draw(st.lists(st.sampled_from(METRICS[classifies]), max_size=2, unique=True))
    scorers = {name: get_scorer(name) for name in names}
    is_weighted = draw(st.booleans())
    if is_routed:
        model.set_fit_request(sample_weight=(weighs_fits := draw(st.booleans())))
        weighs_scores = not weighs_fits or draw(st.booleans())
        for scorer in [model, *scorers.values()]:
            scorer.set_score_request(sample_weight=weighs_scores)

    weights = "sample_weight"
    if draw(st.booleans()):
        model = Pipeline([("first", Brittle()), ("tree", model)])
        grid = {f"tree__{name}": values for name, values in grid.items()}
        # If no candidate gets a score, GridSearchCV refits the first, which must not fail then.
        grid["first__fails"] = draw(st.sampled_from([["sometimes", "never"], ["never", "always"]]))
        weights = weights if is_routed else "tree__sample_weight"
        # Under routing, scikit-learn's own search cannot weigh a pipeline's `score`.
        is_weighted = is_weighted and (bool(names) or not is_routed)

    params = {weights: rng.exponential(size=len(y)) ** 3} if is_weighted else {}
    cv = draw(st.sampled_from([3, GroupKFold(4), ShuffleSplit(6, test_size=0.3, random_state=0)]))
    if isinstance(cv, GroupKFold):
        params["groups"] = rng.integers(12, size=len(y))
    options = {
        "scoring": scorers if len(names) == 2 else next(iter(scorers.values()), None),
        "refit": names[1] if len(names) == 2 else True,
        "cv": cv,
        "error_score": draw(st.sampled_from([np.nan, -99.0])),
        "return_train_score": draw(st.booleans()),
    }
    return model, grid, options, x, y, params


def check_against_the_grid(data, is_routed):
    with sklearn.config_context(enable_metadata_routing=is_routed), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, grid, options, x, y, params = data.draw(searches())
        full = GridSearchCV(model, grid, **options).fit(x, y, **params)
        seed = data.draw(st.integers(0, 99))
        ours = RaceSearchCV(model, grid, random_state=seed, **options).fit(x, y, **params)
        # The risk would allow a miss in 5% of the searches. These seeded ones have none.
        assert ours.best_score_ == pytest.approx(full.best_score_, nan_ok=True)
        if ours.best_index_ == full.best_index_:
            assert (ours.predict(x) == full.predict(x)).all()
    assert set(ours.cv_results_) == {*full.cv_results_, "n_folds"}
    assert set(vars(full)) <= set(vars(ours)) and ours.n_splits_ == full.n_splits_
    for name, column in ours.cv_results_.items():
        if name.startswith("split"):
            made = ~np.isnan(column)
            assert column[made] == pytest.approx(full.cv_results_[name][made])


@pytest.mark.parametrize("is_routed", [False, True])
@settings(max_examples=8)
@given(st.data())
def test_it_agrees_with_the_grid(is_routed, data):
    check_against_the_grid(data, is_routed)


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.parametrize("is_routed", [False, True])
@settings(max_examples=30)
@given(st.data())
def test_it_agrees_with_the_grid_on_many_searches(is_routed, data):
    check_against_the_grid(data, is_routed)


def passed_checks(search):
    generate = getattr(estimator_checks, "estimator_checks_generator", None)
    checks = generate(search) if generate else estimator_checks.check_estimator(search, True)
    passed = set()
    for number, (estimator, check) in enumerate(checks):
        try:
            check(estimator)
        except (Exception, pytest.skip.Exception):
            continue
        passed.add((number, getattr(check, "func", check).__name__))
    return passed


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("error_score", [np.nan, "raise"])
@pytest.mark.parametrize(
    ("model", "grid"), [(Ridge(), {"alpha": [0.1, 1]}), (LogisticRegression(), {"C": [0.1, 1]})]
)
def test_it_passes_the_estimator_checks_that_the_grid_passes(model, grid, error_score):
    theirs = passed_checks(GridSearchCV(model, grid, cv=2, error_score=error_score))
    ours = passed_checks(RaceSearchCV(model, grid, cv=2, error_score=error_score))
    assert len(theirs) > 25 and theirs - ours == set()


def test_a_partly_fitted_candidate_shows_its_own_folds():
    search = RaceSearchCV(SVC(), {"gamma": [0.3, 30, 100, 300]}, cv=10, random_state=0).fit(*IRIS)
    results, folds = search.cv_results_, fitted_folds(search)
    assert results["n_folds"].tolist() == np.isfinite(folds).sum(1).tolist()
    assert results["mean_test_score"] == pytest.approx(np.nanmean(folds, 1))
    spreads = np.where(results["n_folds"] > 1, np.nanstd(folds, 1), np.nan)
    assert results["std_test_score"] == pytest.approx(spreads, nan_ok=True)
    assert results["n_folds"].min() == 1 and results["n_folds"][search.best_index_] == 10


def test_a_small_budget_samples_the_whole_grid_and_says_so():
    tried = set()
    for seed in range(8):  # A candidate is missed by all with a chance of 1 in 256.
        search = RaceSearchCV(SVC(), {"C": range(1, 11)}, budget=0.1, random_state=seed)
        with pytest.warns(RuntimeWarning, match=r"5 of the 10 candidates.*at least 0\.2\."):
            counts = search.fit(*IRIS).cv_results_["n_folds"]
        assert counts.sum() == 5 and counts[search.best_index_] == 1
        tried.update(np.flatnonzero(counts))
    assert len(tried) == 10


def test_a_tight_budget_decides_without_fitting_any_candidate_in_full():
    search = RaceSearchCV(SVC(), {"gamma": [1e4, 0.3]}, cv=LeaveOneOut(), budget=0.3)
    search.set_params(random_state=0).fit(*IRIS)
    assert search.race_.decided and search.best_params_ == {"gamma": 0.3}
    assert search.cv_results_["n_folds"].sum() <= 90


def test_distributions_give_the_candidates_of_a_randomized_search():
    space = {"C": loguniform(1e-3, 1e2), "kernel": ["rbf", "sigmoid"]}
    full = RandomizedSearchCV(SVC(), space, n_iter=8, random_state=3).fit(*IRIS)
    ours = RaceSearchCV(SVC(), space, n_iter=8, random_state=3).fit(*IRIS)
    assert ours.cv_results_["params"] == full.cv_results_["params"]
    assert ours.best_score_ == pytest.approx(full.best_score_)
    with pytest.raises(TypeError, match=r"distribution for 'C'.*`n_iter`"):
        RaceSearchCV(SVC(), space).fit(*IRIS)


def test_without_a_metric_to_race_it_is_the_grid():
    options = {"scoring": ["accuracy", "f1_macro"], "refit": False, "error_score": 0}
    grid = {"C": [-1, 1e-3, 1]}
    with pytest.warns(FitFailedWarning):
        full = GridSearchCV(SVC(), grid, **options).fit(*IRIS)
    with pytest.warns(FitFailedWarning), pytest.warns(RuntimeWarning, match="names none"):
        ours = RaceSearchCV(SVC(), grid, **options).fit(*IRIS)
    for name in [name for name in full.cv_results_ if "_test_" in name]:
        assert ours.cv_results_[name] == pytest.approx(full.cv_results_[name]), name
    assert not hasattr(ours, "best_index_")


def test_a_function_may_choose_the_candidate_or_give_several_metrics():
    grid = {"gamma": [300, 0.3]}
    search = RaceSearchCV(SVC(), grid, refit=lambda results: 0).fit(*IRIS)
    assert search.best_estimator_.gamma == 300 and search.best_score_ < 0.9

    def both(model, x, y):
        return {"wrong": 1 - model.score(x, y), "right": model.score(x, y)}

    with pytest.warns(FitFailedWarning):
        search = RaceSearchCV(SVC(), {"gamma": [-1, 300, 0.3]}, scoring=both, refit="right")
        search.set_params(perfect=1).fit(*IRIS)
    assert search.best_params_ == {"gamma": 0.3} and search.cv_results_["n_folds"].sum() < 10


def test_all_candidates_share_the_folds_of_a_splitter_that_shuffles():
    search = RaceSearchCV(SVC(), {"cache_size": [100, 200, 300]}, cv=KFold(5, shuffle=True))
    folds = fitted_folds(search.fit(*IRIS))
    assert (np.nanmin(folds, 0) == np.nanmax(folds, 0)).all()


def test_an_error_leaves_the_search_as_it_was():
    search = RaceSearchCV(SVC(), {"C": [-1, 1]}, cv=3, error_score="raise")
    with pytest.raises(ValueError, match="'C' parameter"):
        search.fit(*IRIS)
    assert search.cv == 3 and not hasattr(search, "cv_results_")
    with pytest.raises(ValueError, match="cv"):
        search.set_params(cv="five").fit(*IRIS)
    assert search.cv == "five"


@pytest.mark.parametrize("n_jobs", [2, pytest.param(-1, marks=pytest.mark.slow)])
def test_each_fit_gets_its_fold_among_workers(n_jobs, capsys):
    from joblib import parallel_backend

    grid = {"gamma": np.logspace(-1, 2, 7)}
    full = fitted_folds(GridSearchCV(SVC(), grid, cv=8).fit(*IRIS))
    search = RaceSearchCV(SVC(), grid, cv=8, n_jobs=n_jobs, pre_dispatch=3, verbose=1)
    with parallel_backend("threading" if n_jobs == 2 else "loky"):
        ours = fitted_folds(search.fit(*IRIS))
    made = ~np.isnan(ours)
    assert (ours[made] == full[made]).all()
    assert f"Made {made.sum()} of the 56 fits" in capsys.readouterr().out


def test_it_goes_fold_by_fold_if_scikit_learn_unpacks_a_split_only_once(monkeypatch):
    def product(candidates, splits=None):
        if splits is None:  # The grid's own use.
            return itertools.product(candidates)
        return itertools.product(candidates, [(j, tuple(split)) for j, split in splits])

    grid = {"gamma": np.logspace(-1, 2, 7)}
    full = fitted_folds(GridSearchCV(SVC(), grid, cv=8).fit(*IRIS))
    monkeypatch.setattr("sklearn.model_selection._search.product", product)
    ours = fitted_folds(RaceSearchCV(SVC(), grid, cv=8, random_state=0).fit(*IRIS))
    made = ~np.isnan(ours)
    assert made.all(1).any() and (ours[made] == full[made]).all()


def test_callbacks_hear_of_each_fit():
    callback = pytest.importorskip("sklearn.callback")
    ended = []

    class Listener(callback.FitCallback):
        def setup(self, estimator, context):
            pass

        teardown = on_fit_task_begin = setup

        def on_fit_task_end(self, estimator, context):
            ended.append(context.task_name)

    search = RaceSearchCV(SVC(), {"gamma": [0.3, 300]}, random_state=0).set_callbacks(Listener())
    fits = search.fit(*IRIS).cv_results_["n_folds"].sum()
    assert ended.count("candidate-split-evaluation") == fits and ended[-1] == "fit"


@pytest.mark.parametrize(
    ("scorer", "expected"),
    [
        ("accuracy", (0, 1)),
        ("neg_log_loss", (-np.inf, 0)),
        ("mutual_info_score", bounds.UNKNOWN),
        (make_scorer(dcg_score), bounds.UNKNOWN),
        (make_scorer(accuracy_score, normalize=False), (0, np.inf)),
        (make_scorer(accuracy_score, greater_is_better=False), (-1, 0)),
        (make_scorer(balanced_accuracy_score, adjusted=True), (-np.inf, 1)),
        (make_scorer(mean_absolute_error), (0, np.inf)),
        (None, bounds.UNKNOWN),
    ],
)
def test_the_bounds_of_a_scorer(scorer, expected):
    assert bounds.of_search(scorer, [SVC(), KMeans()]) == expected


def test_nearly_every_named_scorer_has_a_best_score():
    unbounded = {k for k in get_scorer_names() if bounds.of_search(k, []).high == np.inf}
    assert unbounded == {"mutual_info_score", "positive_likelihood_ratio"}


def test_a_fold_that_no_candidate_can_score_leaves_the_choice_to_the_others():
    def accuracy(model, x, y):
        return np.nan if x[0, 0] == IRIS[0][0, 0] and y[0] == 0 else model.score(x, y)

    search = RaceSearchCV(SVC(), {"gamma": [300, 0.3, 100]}, scoring=accuracy, perfect=1)
    with pytest.warns(UserWarning, match="not finite"):
        search.fit(*IRIS)
    assert search.best_params_ == {"gamma": 0.3} and np.isnan(search.best_score_)


def test_a_scorer_without_its_private_attributes_has_unknown_bounds():
    scorer = make_scorer(accuracy_score)
    assert bounds.of_search(scorer, []) == (0, 1)
    del scorer._score_func
    assert bounds.of_search(scorer, []) == bounds.UNKNOWN


def test_a_fitted_search_keeps_no_folds():
    x = np.random.default_rng(0).normal(size=(20_000, 1))
    search = RaceSearchCV(DummyClassifier(), {"strategy": ["prior", "uniform"]}, cv=10)
    one_fold = 8 * len(x)
    assert len(pickle.dumps(search.fit(x, x[:, 0] > 0))) < one_fold / 10
