"""What a Race would have paid for one day's scores."""

from dataclasses import dataclass

import numpy as np

from ..readers.named_costs import NamedCosts
from ..selection.race import Race

# These keep the replay to a few seconds.
_MOST_RUNS = 5
_MOST_CELLS = 3_000_000  # In all the runs.
_MOST_MODELS = 1000


@dataclass(frozen=True)
class Replay:
    runs: int
    share_scored: float  # Until it was decided, on average.
    agreement: float  # The share of the runs that ended on a best model.


def replay(data: NamedCosts, seed: int, runs: int) -> Replay | None:
    """Run some Races on the data.

    None unless the data is one day of every model on every server, and of a modest size.
    """
    days, n, s = data.costs.shape
    runs = min(runs, _MOST_RUNS, _MOST_CELLS // data.costs.numel())
    plain = data._filled is None and data.weights is None and not data._reading.tiers
    if not (days == 1 and min(n, s) > 1 and n <= _MOST_MODELS and runs and plain):
        return None
    costs = data.costs[0].double().numpy()
    means = costs.mean(1)
    shares = []
    hits = []
    for run in range(runs):
        options = {"perfect": min(costs.min(), 0), "seed": (seed + run) % 2**64}
        race = Race(range(n), range(s), costs.item, **options)
        hits.append(np.isclose(means[race.run(progress=False)], means.min(), 1e-9, 0))
        shares.append(race.scored / costs.size)
    return Replay(runs, float(np.mean(shares)), float(np.mean(hits)))
