"""The learners that `torchdewa compare` plays, by their labels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ..learners.base import Learner
from ..primitives.exponents import name_of
from ..protocols import budget
from ..protocols.baselines import BASE_M, BASE_S
from ..protocols.dewa_c import DEWA_C
from ..protocols.dewa_f import DEWA_F
from ..protocols.dewa_l import DEWA_L
from ..protocols.dewa_m import DEWA_M
from ..protocols.dewa_s import DEWA_S
from ..protocols.dewa_t import DEWA_T
from ..protocols.ewa import EWA, Exp3
from ..protocols.high_probability import DEWA_L_P, DEWA_M_P, DEWA_S_P

# Each builder takes n, s and the shared options.
Lineup = dict[str, Callable[..., Learner]]

_COPIES = 8
_B_S = 2
_HIGH_PROBABILITY: dict[Any, Any] = {DEWA_S: DEWA_S_P, DEWA_M: DEWA_M_P, DEWA_L: DEWA_L_P}


def usual_lineup(n: int, p: float, scale: float) -> Lineup:
    """Each protocol that fits the aggregation `p`, at its usual settings."""
    kind, own = budget.protocol_for(p, scale)
    entries = [
        _entry(EWA, aggregation=name_of(p)),
        _entry(Exp3, aggregation=name_of(p)),
        _entry(kind, b_e=1, **own),
        _entry(kind, b_e=n, **own),
        _entry(_HIGH_PROBABILITY[kind], b_e=n, **own),
    ]
    if p in (1, math.inf):
        entries.append(_entry(BASE_S if p == 1 else BASE_M, b_e=n))
    if p == 1:
        entries.append(_entry(DEWA_C, b_e=min(3, n), every=4))
    entries.append(_entry(DEWA_T, aggregation=name_of(p)))
    entries += [_entry(DEWA_F, b_e=n * share, aggregation=name_of(p)) for share in (0.1, 0.25)]
    return dict(entries)


def budget_lineup(n: int, s: int, p: float, scale: float, words: float) -> Lineup:
    """Each protocol that fits `p`, talking as often as `words` a day allow."""

    def fitted(kind: Any, per_talk: float, label: str | None = None, **own: Any) -> Any:
        return _entry(kind, label, **own, every=budget.every_for(per_talk, words))

    _, kind, settings = budget.unbiased_settings(n, s, p, words, scale)
    own = {name: value for name, value in settings.items() if name not in ("b_e", "every")}
    # One copy's reports at b_e = n, and the query about its pick.
    price = budget.reports_per_expert(s, p) * own.get("draws", 1) * scale / own.get("scale", scale)
    copies = min(n * price, n * s) + s if math.isfinite(p) else n * price / _COPIES
    entries = [
        fitted(EWA, n * s + s, aggregation=name_of(p)),
        fitted(Exp3, 2 * s, aggregation=name_of(p)),
        _entry(kind, **settings),
        fitted(_HIGH_PROBABILITY[kind], s + _COPIES * copies, b_e=n, copies=_COPIES, **own),
    ]
    asked = min(_B_S, s)
    if p == math.inf:
        entries.append(fitted(BASE_M, asked * (n + 1), b_e=n, b_s=_B_S))
    if p == 1:
        entries.append(fitted(BASE_S, s + asked * n, b_e=n, b_s=_B_S))
        entries.append(_entry(DEWA_C, **budget.carry_settings(n, s, words)))
        entries.append(fitted(DEWA_C, n * s + s, "plain sync", b_e=n))
    entries.append(_entry(DEWA_T, **budget.tracking_settings(s, p, words)))
    b_e = min(n, words / (2 * s))  # Each cell takes a request and an answer.
    entries.append(_entry(DEWA_F, b_e=b_e, aggregation=name_of(p), warm_start=False))
    return dict(entries)


def _entry(kind: Any, label: str | None = None, **own: Any) -> tuple[str, Callable[..., Learner]]:
    words = [label or kind.__name__.replace("_", "-")]
    if "b_e" in own and label is None:
        words.append(f"b_e={round(own['b_e'], 3):.12g}")
    if own.get("every", 1) > 1:
        words.append(f"every={own['every']}")
    return " ".join(words), partial(kind, **own)
