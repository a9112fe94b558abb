"""The worst and the best score that a scikit-learn scorer can give."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier, is_regressor
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline


class Bounds(NamedTuple):
    low: float
    high: float


UNKNOWN = Bounds(-math.inf, math.inf)
_SHARE = Bounds(0.0, 1.0)
_CORRELATION = Bounds(-1.0, 1.0)
_AT_MOST_ONE = Bounds(-math.inf, 1.0)
_NOT_NEGATIVE = Bounds(0.0, math.inf)

# The functions of `sklearn.metrics`, by their bounds. One that is not here counts as unknown.
_FUNCTIONS = {
    _SHARE: """
        accuracy_score average_precision_score balanced_accuracy_score completeness_score f1_score
        fbeta_score fowlkes_mallows_score hamming_loss homogeneity_score jaccard_score
        label_ranking_average_precision_score label_ranking_loss ndcg_score
        normalized_mutual_info_score precision_score rand_score recall_score roc_auc_score
        top_k_accuracy_score v_measure_score zero_one_loss
    """,
    _CORRELATION: "adjusted_rand_score matthews_corrcoef",
    _AT_MOST_ONE: """
        adjusted_mutual_info_score cohen_kappa_score d2_absolute_error_score d2_brier_score
        d2_log_loss_score d2_pinball_score d2_tweedie_score explained_variance_score r2_score
    """,
    _NOT_NEGATIVE: """
        brier_score_loss coverage_error hinge_loss log_loss max_error mean_absolute_error
        mean_absolute_percentage_error mean_gamma_deviance mean_pinball_loss mean_poisson_deviance
        mean_squared_error mean_squared_log_error mean_tweedie_deviance median_absolute_error
        negative_likelihood_ratio root_mean_squared_error root_mean_squared_log_error
    """,
}
_BY_NAME = {name: bounds for bounds, names in _FUNCTIONS.items() for name in names.split()}


def of_search(scoring: Any, estimators: Iterable[Any]) -> Bounds:
    """Bounds that hold for all the candidates. `scoring` is one metric, or None for their own."""
    if scoring is not None:
        return _of_scorer(get_scorer(scoring))
    each = [_of_own_score(estimator) for estimator in estimators]
    return Bounds(min(bounds.low for bounds in each), max(bounds.high for bounds in each))


def _of_scorer(scorer: Any) -> Bounds:
    try:
        # No public attribute says what a scorer computes. If these go, every fit is made.
        function = scorer._score_func
        options = scorer._kwargs
        sign = scorer._sign
    except AttributeError:
        return UNKNOWN
    if not getattr(function, "__module__", "").startswith("sklearn.metrics"):
        return UNKNOWN

    bounds = _BY_NAME.get(getattr(function, "__name__", ""), UNKNOWN)
    if not options.get("normalize", True):  # A count, in place of a share.
        bounds = Bounds(bounds.low, math.inf)
    if options.get("adjusted"):  # Chance scores 0, so worse than chance is negative.
        bounds = Bounds(-math.inf, bounds.high)
    return bounds if sign > 0 else Bounds(-bounds.high, -bounds.low)


def _of_own_score(estimator: Any) -> Bounds:
    """scikit-learn's classifiers score by accuracy, and its regressors by R² or D²."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    method = getattr(type(estimator), "score", None)
    if not getattr(method, "__module__", "").startswith("sklearn."):
        return UNKNOWN
    if method not in (ClassifierMixin.score, RegressorMixin.score):
        if getattr(estimator, "scoring", None) is not None:  # As `LogisticRegressionCV` may have.
            return UNKNOWN
    if is_classifier(estimator):
        return _SHARE
    return _AT_MOST_ONE if is_regressor(estimator) else UNKNOWN
