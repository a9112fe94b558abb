"""Estimates from the examples that two models share. They are for display, and prove nothing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..betting.ledger import Ledger
from ..betting.row import Row
from .rules import Rules

# With stakes that have to be learnt, a bet takes about this many times the draws of the ideal one.
_SLOWNESS = 1.5
_LEAST_LEAD = 0.8  # standard errors. If a gap looks like 0, this is its mean true size.
_HUGE = 1e150  # Its square is still finite.


class Gaps(NamedTuple):
    """Each model against one of them, the reference: `[n]` each, or NaN if nothing is shared."""

    level: float  # The reference's mean cost.
    level_margin: float  # Half the width of its interval.
    behind: np.ndarray
    errors: np.ndarray  # The standard error of `behind`.
    deviations: np.ndarray  # The standard deviation of the difference on a new example or group.
    margins: np.ndarray  # Half the width of an interval of `behind`.

    def interval_of_means(
        self, behind: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """`[n, 2]`, around `level + behind`. The level and the gap are both estimates."""
        margins = np.hypot(self.level_margin, np.column_stack([behind - low, high - behind]))
        return (self.level + behind)[:, None] + margins * [-1, 1]


def paired_gaps(rows: Sequence[Row], reference: int, rules: Rules, goal: float) -> Gaps:
    cells, costs = rows[reference].known()
    behind, errors, deviations, margins = np.full((4, len(rows)), np.nan)
    for i, row in enumerate(rows):
        own_cells, own_costs = row.known()
        shared, own, theirs = np.intersect1d(own_cells, cells, True, return_indices=True)
        if len(shared):
            differences = (own_costs[own] - costs[theirs]).clip(-_HUGE, _HUGE)
            behind[i] = differences.mean()
            deviations[i] = rules.about.population.spread(shared % rules.size, differences)[0]
            errors[i], margins[i] = _error_and_margin(shared, differences, rules, goal)
    if not len(costs):
        return Gaps(math.nan, math.nan, behind, errors, deviations, margins)
    margins[reference] = 0.0
    _, level_margin = _error_and_margin(cells, costs.clip(-_HUGE, _HUGE), rules, goal)
    return Gaps(float(costs.mean()), level_margin, behind, errors, deviations, margins)


def _error_and_margin(
    cells: np.ndarray, values: np.ndarray, rules: Rules, goal: float
) -> tuple[float, float]:
    """A normal interval of the mean, with room for a kind of example that has not come up yet."""
    deviation, draws = rules.about.spread(cells, values)
    unseen = 1 - len(values) / rules.size if rules.about.is_finite else 1.0
    error = deviation * math.sqrt(unseen / draws)
    surprise = rules.span if rules.span < math.inf else np.abs(values).max()
    return error, math.sqrt(2 * goal) * error + surprise * unseen / draws


def within_bounds(level: float, behind: np.ndarray, rules: Rules) -> np.ndarray:
    """The gaps, cut so that no estimate is better than `perfect` or worse than `worst`."""
    least = -level if rules.has_floor else -math.inf
    # The reference's own gap stays 0, wherever its level lies.
    return behind.clip(min(least, 0.0), max(rules.span - level, 0.0))


def draws_to_pay(ledger: Ledger, opponent: Row, margin: float, span: float, goal: float) -> float:
    """About how many more draws a paired bet needs, if the differences go on as they began."""
    differences = ledger.balance.differences.get(opponent.id)
    if differences is None:
        return math.inf
    mean = differences.total / differences.size
    lead = mean - margin / span
    variance = max(differences.squares / differences.size - mean**2, 0.0)
    error = math.sqrt(variance / differences.size)
    if lead < -error:
        return math.inf  # It is the opposite bet that will pay.
    lead = max(lead, _LEAST_LEAD * error)
    if lead <= 0:
        return math.inf
    # This is Kelly's rate of growth, unless the limit on the stake holds that back.
    growth = min(lead**2 / (2 * variance), lead) if variance else lead
    return _SLOWNESS * max(goal - ledger.balance.wealth, 0.0) / growth
