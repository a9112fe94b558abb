"""Splitters that let scikit-learn's search fit any pairs of a candidate and a fold.

Its `evaluate_candidates` fits every candidate that it is given on every split. So it is told that
there is one split, and that split is a different fold for each candidate.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

Fold = tuple[Any, Any]  # The indices to train on, and those to test on.


class FoldCollector:
    """Takes the place of the user's `cv` while `fit` starts, and keeps its folds.

    The folds are drawn once, so that all the candidates share them even if `cv` shuffles.
    """

    def __init__(self, cv: Any, is_classifier: bool) -> None:
        self.cv = cv
        self.folds: list[Fold] = []
        self._is_classifier = is_classifier

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self.cv)

    def get_n_splits(self, X: Any, y: Any = None, **params: Any) -> int:
        splitter = check_cv(self.cv, y, classifier=self._is_classifier)
        self.folds = list(splitter.split(X, y, **params))
        if not self.folds:
            raise ValueError("No fits were performed, since `cv` gave no splits.")
        return 1

    def split(self, X: Any, y: Any = None, **params: Any) -> list[Fold]:
        return self.folds[:1]


class FoldsInTurn:
    """A splitter with one split, which is the next of the folds each time that it is unpacked.

    Attributes:
        turns: How often it was unpacked. scikit-learn does so once for each candidate, in order.
    """

    def __init__(self, folds: Sequence[Fold]) -> None:
        self._folds = folds
        self.turns = 0

    def split(self, X: Any, y: Any = None, **params: Any) -> list["FoldsInTurn"]:
        return [self]

    def __iter__(self) -> Iterator[Any]:
        fold = self._folds[self.turns % len(self._folds)]
        self.turns += 1
        return iter(fold)
