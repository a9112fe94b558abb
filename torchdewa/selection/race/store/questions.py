"""The questions that bets are stored under. Their texts are part of the stored format.

A question names all that must stay the same for a bet to count. If any of that changes, the bets
start again on new draws, and the scores so far are free.
"""

from collections.abc import Iterable

from ..betting.about import POPULATION
from .store import Question


def race_on_test_set(sign: float, floor: float, top: int) -> Question:
    """Models may come and go. A ledger itself leaves out the bets that this makes void."""
    kind = "best" if top == 1 else "top"
    return Question(f"race {kind} {sign} {floor + 0.0}")


def race_on_new_draws(about: str, sign: float, top: int, models: Iterable[int]) -> Question:
    """The leaders were chosen on the draws so far, so a newcomer needs a new start."""
    return Question(f"race {about} {sign} {top} {sorted(models)}", about != POPULATION)


def gate(about: str, sign: float, floor: float, tolerance: float) -> Question:
    """Each ledger is about one candidate and the baseline."""
    return Question(f"gate {about} {sign} {floor + 0.0} {tolerance}", about != POPULATION)
