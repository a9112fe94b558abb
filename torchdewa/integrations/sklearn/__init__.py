"""A grid search that stops fitting what cannot win. Install it with the extra `sklearn`."""

from .search import RaceSearchCV

__all__ = ["RaceSearchCV"]
