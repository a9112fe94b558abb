"""Lets a Race choose the fits."""

import math

from ...selection.race import Race
from .fits import Fits, Pair


def run(race: Race, fits: Fits, metric: str | None) -> int:
    """Fit what the race asks for, and then the rest of its winner's folds. Returns the winner.

    A candidate leaves the race at its first score that is not finite. Its mean will not be finite
    either, so scikit-learn ranks it last.
    """
    while True:
        asked = [(candidate, fold) for candidate, folds in race.ask().items() for fold in folds]
        winner = race.best
        wanted = asked or [(winner, fold) for fold in range(len(fits.folds))]
        fits.make(wanted)

        scores = {pair: fits.score(pair, metric) for pair in wanted if pair in fits.outcomes}
        failed = {candidate for (candidate, _), score in scores.items() if not math.isfinite(score)}
        finite = {pair: score for pair, score in scores.items() if math.isfinite(score)}
        if asked and finite:
            race.tell(_by_candidate(finite))
        for candidate in sorted(failed):
            if len(race.models) == 1:
                return _least_failing(fits, metric)
            race.remove(candidate)
        if not (failed or (asked and finite)):
            return winner


def _least_failing(fits: Fits, metric: str | None) -> int:
    """No mean will be finite. Fit all the rest, and choose by the folds that did give a score."""
    fits.make_all()
    scores = _by_candidate({pair: fits.score(pair, metric) for pair in fits.outcomes})

    def merit(candidate: int) -> tuple[int, float]:
        finite = [score for score in scores[candidate].values() if math.isfinite(score)]
        return len(finite), sum(finite)

    return max(sorted(scores), key=merit)


def _by_candidate(scores: dict[Pair, float]) -> dict[int, dict[int, float]]:
    nested: dict[int, dict[int, float]] = {}
    for (candidate, fold), score in scores.items():
        nested.setdefault(candidate, {})[fold] = score
    return nested
