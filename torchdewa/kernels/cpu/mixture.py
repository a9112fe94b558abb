"""A mixture's days under ML-Poly. The torch ops in `mixture/` are the definition.

Forecasts are `[n, s]`, with NaN for none, so that the inner loops go along the servers.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .jit import exact, kernel, reduction


class MixtureNumbers(NamedTuple):
    is_absolute: bool
    rounding: float
    least_regret: float
    fence_width: float


class PolyArrays(NamedTuple):
    """The states of k rules. Their last axis is the server, or has size 1 if those share it."""

    regrets: ndarray  # [k, n, rows]
    squares: ndarray
    bound: ndarray  # [k, 1, rows]
    decays: ndarray  # [k]


@reduction
def _weigh(rules: PolyArrays, numbers: MixtureNumbers, weights: ndarray) -> None:
    members, n, rows = weights.shape
    total = np.empty(rows)
    for k in range(members):
        total[:] = 0
        for i in range(n):
            for j in range(rows):
                regret = rules.regrets[k, i, j]
                mass = (regret if regret > numbers.least_regret else 0.0) / (
                    1 + rules.squares[k, i, j]
                )
                weights[k, i, j] = mass
                total[j] += mass
        for j in range(rows):
            total[j] = 1 / total[j] if total[j] > 0 else 0.0
        for i in range(n):
            for j in range(rows):
                weights[k, i, j] = weights[k, i, j] * total[j] if total[j] > 0 else 1 / n


@reduction
def _blend(weights: ndarray, forecasts: ndarray, numbers: MixtureNumbers, blends: ndarray) -> None:
    """From `weights`, `[n, rows]`, to `blends`, `[s]`."""
    n, s = forecasts.shape
    shares = np.zeros(s)
    blends[:] = 0
    for i in range(n):
        row = forecasts[i]
        if weights.shape[1] > 1:
            for j in range(s):
                has = row[j] == row[j]
                weight = weights[i, j]
                shares[j] += weight if has else 0.0
                blends[j] += weight * (row[j] if has else 0.0)
        elif weights[i, 0] > 0:
            weight = weights[i, 0]
            for j in range(s):
                has = row[j] == row[j]
                shares[j] += weight if has else 0.0
                blends[j] += weight * (row[j] if has else 0.0)
    for j in range(s):
        if not shares[j] > numbers.rounding:
            shares[j] = 0
            blends[j] = 0
            for i in range(n):
                if forecasts[i, j] == forecasts[i, j]:
                    shares[j] += 1
                    blends[j] += forecasts[i, j]
        blends[j] /= shares[j]


@exact
def _difference(one: float, other: float, numbers: MixtureNumbers) -> float:
    apart = one - other
    return apart if abs(apart) > numbers.rounding * abs(other) else 0.0


@reduction
def _learn(
    rules: PolyArrays,
    forecasts: ndarray,
    blends: ndarray,
    targets: ndarray,
    numbers: MixtureNumbers,
) -> None:
    """`blends`, `[k, s]`, are those of the rules' own weights."""
    members, n, rows = rules.regrets.shape
    s = len(targets)
    downhill = np.empty(s)  # The slope, negated.
    today = np.empty((n, rows))
    to_new_unit = np.empty(rows)
    per_unit = np.empty(rows)
    for k in range(members):
        blend = blends[k]
        decay = rules.decays[k]
        bound = rules.bound[k, 0]
        for j in range(s):
            error = _difference(targets[j], blend[j], numbers)
            downhill[j] = np.sign(error) if numbers.is_absolute else 2 * error
        for j in range(rows):
            to_new_unit[j] = bound[j]
            bound[j] *= np.sqrt(decay)
        for i in range(n):
            row = forecasts[i]
            if rows > 1:
                for j in range(s):
                    today[i, j] = downhill[j] * _difference(row[j], blend[j], numbers)
            else:
                total = 0.0
                for j in range(s):
                    total += downhill[j] * _difference(row[j], blend[j], numbers)
                today[i, 0] = total
            for j in range(rows):
                bound[j] = max(bound[j], abs(today[i, j]))
        for j in range(rows):
            per_unit[j] = 1 / bound[j] if bound[j] > 1e-300 else 1.0
            to_new_unit[j] *= per_unit[j]
        for i in range(n):
            regrets = rules.regrets[k, i]
            squares = rules.squares[k, i]
            for j in range(rows):
                regret = today[i, j] * per_unit[j]
                regrets[j] = regrets[j] * decay * to_new_unit[j] + regret
                squares[j] = squares[j] * decay * to_new_unit[j] * to_new_unit[j] + regret * regret


@reduction
def _add_means(weights: ndarray, share: float, trace: ndarray) -> None:
    n, rows = weights.shape
    for i in range(n):
        total = 0.0
        for j in range(rows):
            total += weights[i, j]
        trace[i] += share * total / rows


@kernel
def play_one_rule(
    rules: PolyArrays,
    predictions: ndarray,
    targets: ndarray,
    ahead: ndarray,
    numbers: MixtureNumbers,
    forecasts: ndarray,
    trace: ndarray,
) -> None:
    """If `ahead` has days, the `forecasts` are of those."""
    weights = np.empty(rules.regrets.shape)
    trace[:] = 0
    for t in range(len(targets)):
        _weigh(rules, numbers, weights)
        _add_means(weights[0], 1.0, trace[t])
        for turn in range(2 if len(ahead) else 1):
            _blend(weights[0], ahead[t] if turn else predictions[t], numbers, forecasts[t])
            if turn == 0:
                _learn(rules, predictions[t], forecasts[t : t + 1], targets[t], numbers)


@exact
def _median(values: ndarray, ordered: ndarray) -> float:
    """Each value's rank is counted, which takes no branch that the processor could guess wrong."""
    count = 0
    for value in values:
        ordered[count] = value
        count += value == value
    if count == 0:
        return np.nan
    if count > 64:
        return float(np.median(ordered[:count]))
    low = -np.inf
    high = -np.inf
    for i in range(count):
        below = 0
        for k in range(count):
            below += ordered[k] < ordered[i]
        low = max(low, ordered[i] if below <= (count - 1) // 2 else -np.inf)
        high = max(high, ordered[i] if below <= count // 2 else -np.inf)
    return 0.5 * low + 0.5 * high


@exact
def _fence(
    forecasts: ndarray, reach: ndarray, numbers: MixtureNumbers, kept: ndarray, medians: ndarray
) -> None:
    n, s = forecasts.shape
    ordered = np.empty(n)
    distances = np.empty(n)
    for j in range(s):
        medians[j] = _median(forecasts[:, j], ordered)
        limit = numbers.fence_width * (reach[j] if reach[j] >= 0 else abs(medians[j]))
        is_suspect = False
        for i in range(n):
            kept[i, j] = forecasts[i, j]
            distances[i] = abs(forecasts[i, j] - medians[j])
            is_suspect |= distances[i] > limit
        if is_suspect:
            limit = max(limit, numbers.fence_width * _median(distances[::1], ordered))
            for i in range(n):
                if distances[i] > limit:
                    kept[i, j] = np.nan


@kernel
def play_stacked(
    shared: PolyArrays,
    own: PolyArrays,
    top: PolyArrays,
    reach: ndarray,
    predictions: ndarray,
    targets: ndarray,
    ahead: ndarray,
    numbers: MixtureNumbers,
    forecasts: ndarray,
    trace: ndarray,
) -> None:
    members, n, s = own.regrets.shape
    layers = shared, own, top
    weights = (
        np.empty(shared.regrets.shape),
        np.empty(own.regrets.shape),
        np.empty(top.regrets.shape),
    )
    kept = np.empty((n, s))
    candidates = np.empty((2 * members + 1, s))
    result = np.empty((1, s))
    trace[:] = 0
    for t in range(len(targets)):
        for level in range(3):
            _weigh(layers[level], numbers, weights[level])
        of_blends = weights[2][0, :-1, 0]
        whole = of_blends.sum()
        for k in range(2 * members):
            share = of_blends[k] / whole if whole > numbers.rounding else 1 / (2 * members)
            _add_means(weights[k // members][k % members], share, trace[t])

        # The day that is learnt from comes last, since that changes the reach.
        for turn in range(0 if len(ahead) else 1, 2):
            _fence(predictions[t] if turn else ahead[t], reach, numbers, kept, candidates[-1])
            for k in range(2 * members):
                _blend(weights[k // members][k % members], kept, numbers, candidates[k])
            _blend(weights[2][0], candidates, numbers, result[0])
            if turn == 0 or not len(ahead):
                forecasts[t] = result[0]
        for level in range(3):
            blends = result if level == 2 else candidates[level * members : (level + 1) * members]
            _learn(layers[level], candidates if level == 2 else kept, blends, targets[t], numbers)
        for j in range(s):
            surprise = abs(targets[t, j] - candidates[-1, j])
            if surprise > reach[j]:
                reach[j] = surprise
