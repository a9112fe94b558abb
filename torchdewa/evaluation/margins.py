"""The 95% margins of the gaps between models."""

import math

import numpy as np

# Student's t at 97.5%, for 1 to 19 degrees of freedom.
_T = [12.71, 4.3, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23, 2.2, 2.18, 2.16, 2.14, 2.13]
_T += [2.12, 2.11, 2.1, 2.09]
_NORMAL = 1.96  # The same for many degrees of freedom.
_T_EXCESS = 2.55  # Beyond the table, t exceeds that by about this over the degrees of freedom.
# Longer blocks allow for longer memory in time, and fewer of them give a rougher margin.
_FEWEST_BLOCKS = 4
_MOST_BLOCKS = 20
_ROUNDING = 1e-12


def margins(
    gaps: np.ndarray, weights: np.ndarray, timed: bool, points: int | None = None
) -> np.ndarray:
    """The margin of the weighted mean of each model's `gaps`, `[models, days, servers]`.

    `weights` is `[days, servers]`. A margin is NaN if there is just one number.

    Repeats on the same tasks say nothing new of other tasks, so the spread between the servers
    and that between the days both count in full. In time, neighbouring days are alike, so they
    count by blocks. If curves were drawn through just a few `points`, there are no more blocks.
    """
    shares = weights / weights.sum()
    errors = (gaps - np.tensordot(gaps, shares, 2)[:, None, None]) * shares
    is_heard = weights.any(1)
    day_errors = errors.sum(2)[:, is_heard]
    day_shares = shares.sum(1)[is_heard]
    if timed:
        days = len(day_shares)
        count = min(days, max(_FEWEST_BLOCKS, math.isqrt(days)), _MOST_BLOCKS, points or days)
        blocks = np.array_split(np.arange(days), count)
        starts = [block[0] for block in blocks]
        day_errors = np.add.reduceat(day_errors, starts, 1)
        day_shares = np.add.reduceat(day_shares, starts)
    parts = [_of_groups(day_errors, day_shares), _of_groups(errors.sum(1), shares.sum(0))]
    known = [part for part in parts if part is not None]
    if not known:
        return np.full(len(gaps), math.nan)
    found = np.linalg.norm(known, axis=0)
    counted = gaps[:, weights > 0]
    found[found <= _ROUNDING * np.abs(counted).max(1)] = 0
    # A few passes in a row show no spread.
    are_passes = ((counted == 0) | (np.abs(counted) == 1)).all(1)
    least = _NORMAL * np.sqrt(((gaps * shares) ** 2).sum((1, 2)))
    return np.where(are_passes, np.maximum(found, least), found)


def margins_of_errors(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The same from the standard errors of independent gaps, `[models, servers]`."""
    return _NORMAL * np.linalg.norm(errors * weights, axis=1) / weights.sum()


def _of_groups(errors: np.ndarray, shares: np.ndarray) -> np.ndarray | None:
    """Each model's margin, from each group's part of its error: `[models, groups]`.

    With equal `shares`, it is the usual t interval.
    """
    errors = errors[:, shares > 0]
    shares = shares[shares > 0]
    if len(shares) < 2:
        return None
    freedom = max(int(1 / (shares**2).sum() + 1e-6) - 1, 1)
    t = _T[freedom - 1] if freedom <= len(_T) else _NORMAL + _T_EXCESS / freedom
    return t * np.sqrt((errors**2 / np.maximum(1 - shares, 1e-12)).sum(1))
