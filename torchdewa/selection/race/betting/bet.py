"""Testing by betting, after Waudby-Smith and Ramdas, "Estimating means of bounded random variables
by betting" (JRSS B, 2024).

To refute that a mean is at most `m`, start with a wealth of 1. Before each observation `x`, choose
a stake of at least 0, small enough that the wealth stays positive. Then multiply the wealth by
`1 + stake * (x - m)`. If the mean is at most `m`, the wealth is a nonnegative supermartingale. By
Ville's inequality, it then ever reaches `1 / risk` with a chance of at most `risk`.

The choice of the stake decides only how soon a bet pays. All wealth here is kept as its logarithm.
"""

import math

MOST_AT_RISK = 0.9  # The share of the wealth that one observation may lose.

# The next two trade the speed on wide gaps against that on narrow ones. They were set on every
# other table of language models, for `benchmarks/few_models.py`. A third more or less of either
# changes the cost by about 2%.
_KELLY_SHARE = 0.7
_URGENCY = 1.0


def goal(confidence: float, claims: int = 1) -> float:
    """The wealth at which a bet has paid, if that many bets share the risk."""
    return math.log(claims / (1 - confidence))


def gain(stake: float, observed: float, mean: float) -> float:
    """What one observation adds to the wealth of a bet that the true mean is above `mean`."""
    return math.log1p(stake * (observed - mean))


def stake_for(lead: float, variance: float, shortfall: float, horizon: float) -> float:
    """A good stake, before the limit of `MOST_AT_RISK`.

    The first term is Kelly's stake, which makes the wealth grow fastest. The second is the best
    stake against the smallest lead that could still reach the goal in time.

    Args:
        lead: How far the observations so far lie above the mean that is to be refuted.
        variance: Of one observation.
        shortfall: The goal less the wealth.
        horizon: The observations that are still to come.
    """
    kelly = lead / (variance + lead * lead) if lead > 0 else 0.0
    urgent = math.sqrt(2 * shortfall / (variance * horizon)) if shortfall > 0 else 0.0
    return _KELLY_SHARE * kelly + _URGENCY * urgent
