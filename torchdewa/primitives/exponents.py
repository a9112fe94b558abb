"""An aggregation as the exponent p of its norm. The command checks one here, without torch."""

import math

from ..support.arguments import real

Aggregation = str | float

_NAMED = {"sum": 1.0, "max": math.inf, "min": -math.inf}


def exponent(aggregation: Aggregation) -> float:
    """The p of an aggregation: 1 for the sum, inf for the maximum and -inf for the minimum."""
    expected = "'sum', 'max', 'min' or a number p >= 1"
    if isinstance(aggregation, str):
        if aggregation in _NAMED:
            return _NAMED[aggregation]
    else:
        p = real("aggregation", aggregation, expected)
        if p >= 1:
            return p
    raise ValueError(f"`aggregation` must be {expected}, but got {aggregation!r}.")


def name_of(p: float) -> Aggregation:
    """The inverse of `exponent`."""
    return next((name for name, value in _NAMED.items() if value == p), p)
