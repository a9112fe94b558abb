"""Find the true values in a table of forecasts. The forecasts then count by their errors."""

import numpy as np

from ..names import find
from ..options import Reading, ReadOptions, Unclear
from . import values, words
from .columns import HEAD_ROWS, Columns, no_column

_TRACKS = 0.5  # A forecast has this correlation with its target, or misses by less than this share.


def find_target(columns: Columns, options: ReadOptions, reading: Reading) -> int | None:
    header = columns.header
    if options.target is not None:
        places = [i for i in find(header, options.target) if i not in columns.taken]
        if not places:
            raise no_column("target", options.target, header)
        return places[0]
    places = values.candidates(columns)
    sure = [i for i in places if words.has(words.TRUTH, header[i])]
    named = sure or [i for i in places if words.has(words.TARGET, header[i])]
    others = [i for i in places if i not in named and columns.kinds[i] == "numbers"]
    if not named or options.higher or options.headers["cost"] or options.experts == ["*"]:
        return None
    # Beside x and z, y is one more name. In a leaderboard, "target" is one more task.
    are_letters = all(len(header[i]) == 1 for i in others)
    models = [i for i in columns.free("text") if words.surely_models(header[i])]
    is_leaderboard = any(columns.tell_apart([i]) for i in models)
    if are_letters or is_leaderboard or any(words.measure(header[i]).metric for i in others):
        return None
    target = named[0]
    is_tracked = any(_tracks(columns, i, target) for i in others)
    if is_tracked and options.decisive and (sure or words.plain(header[target]) == "y"):
        return target
    if is_tracked or sure:
        cause = (
            f"its columns may be forecasts of {header[target]!r}, which are no costs. If they are "
            "not, keep them all with `experts` (--experts '*')."
        )
        reading.unclear(Unclear(cause, [{"target": header[target]}]))
    return None


def _tracks(columns: Columns, place: int, target: int) -> bool:
    pairs = np.array([columns.numbers(i, HEAD_ROWS) for i in (place, target)])
    forecast, truth = pairs[:, np.isfinite(pairs).all(0)]
    if len(truth) < 3 or not np.ptp(truth):
        return False
    is_near = np.abs(forecast - truth).mean() < _TRACKS * np.abs(truth).mean()
    return bool(is_near or (np.ptp(forecast) and np.corrcoef(forecast, truth)[0, 1] > _TRACKS))
