"""One day of each of the paper's protocols as plain loops, on Python's own random numbers.

Each takes `costs[expert][server]`, and returns the estimates and the number of reports.
"""

import math


def dewa_s(rng, costs, b_e):
    n = len(costs)
    estimates, reports = [0.0] * n, 0
    for i, row in enumerate(costs):
        for cost in row:
            if rng.random() < b_e / n and rng.random() < cost:
                estimates[i] += n / b_e
                reports += 1
    return estimates, reports


def base_s(rng, costs, b_e, b_s=2):
    n, s = len(costs), len(costs[0])
    estimates, reports = [0.0] * n, 0
    for i, row in enumerate(costs):
        for cost in row:
            if rng.random() < b_e / n and rng.random() < b_s / s:
                estimates[i] += cost * n / b_e * s / b_s
                reports += 1
    return estimates, reports


def base_m(rng, costs, b_e, b_s=2):
    n, estimates = len(costs), [0.0] * len(costs)
    servers = rng.sample(range(len(costs[0])), b_s)
    for i in rng.sample(range(n), b_e):
        estimates[i] = max(costs[i][j] for j in servers) * n / b_e
    return estimates, b_e * b_s


def dewa_m(rng, costs, b_e, replacement=False, aggregation="max"):
    n, s = len(costs), len(costs[0])
    if replacement:
        sample, chance = {rng.randrange(n) for _ in range(b_e)}, 1 - (1 - 1 / n) ** b_e
    else:
        sample, chance = rng.sample(range(n), b_e), b_e / n
    estimates, reports = [0.0] * n, 0
    for i in sample:
        best = 0.0 if aggregation == "max" else math.inf
        for j in rng.sample(range(s), s):
            if costs[i][j] > best if aggregation == "max" else costs[i][j] < best:
                best = costs[i][j]
                reports += 1
        estimates[i] = best / chance
    return estimates, reports


def dewa_l(rng, costs, b_e, p):
    scaled = [[cost * rng.expovariate(1) ** (-1 / p) for cost in row] for row in costs]
    estimates, reports = dewa_m(rng, scaled, b_e)
    return [estimate / math.gamma(1 - 1 / p) for estimate in estimates], reports


def dewa_c(days, b_e, every):
    """All the days of DEWA-C: the estimates at the end, and the number of reports."""
    n, s = len(days[0]), len(days[0][0])
    estimates, held, reports = [0.0] * n, [[0.0] * n for _ in range(s)], 0
    for day, costs in enumerate(days, 1):
        for j in range(s):
            held[j] = [held[j][i] + costs[i][j] for i in range(n)]
            if day % every == 0:
                median = sorted(held[j])[(n - 1) // 2]
                held[j] = [residual - median for residual in held[j]]
                for _, i in sorted((-abs(r), i) for i, r in enumerate(held[j]))[:b_e]:
                    estimates[i] += held[j][i]
                    held[j][i] = 0.0
                    reports += 1
    return estimates, reports


def hedge(losses, eta=None, decay=1.0):
    """The probabilities after `losses[day][expert]`. `eta=None` is AdaHedge."""
    n = len(losses[0])
    totals, gap = [0.0] * n, 0.0

    def mix(totals, rate):
        low = min(totals)
        mass = [1.0 if total == low else math.exp(-rate * (total - low)) for total in totals]
        return [m / sum(mass) for m in mass], low - math.log(sum(mass) / n) / rate

    def rate():
        return eta or (math.log(n) / gap if gap else math.inf)

    for loss in losses:
        probs, before = mix(totals, rate())
        _, after = mix([total + x for total, x in zip(totals, loss, strict=True)], rate())
        expected = sum(p * x for p, x in zip(probs, loss, strict=True))
        gap = decay * gap + max(0.0, expected - (after - before))
        totals = [decay * total + x for total, x in zip(totals, loss, strict=True)]
    return mix(totals, rate())[0]
