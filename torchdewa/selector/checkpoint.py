"""The format of a Selector's `state_dict`: tensors only, with the names as JSON in `settings`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.checkpoint import differences, header, read_header, refusal
from .contest import Contest
from .evidence import FIELDS, Evidence
from .field import Field, Rules

FORMAT_VERSION = 1
_LEARNER = "learner."
_PLAIN = "seed", "round", "calls", "scored", "weights", "models", "shards", "level"


def save(contest: Contest, settings: Mapping[str, Any]) -> dict[str, Tensor]:
    plain = {name: getattr(contest, name) for name in _PLAIN}
    plain |= {"failed": sorted(contest.failed), "broken": sorted(contest.broken)}
    saved = header(FORMAT_VERSION, {**settings, **plain})
    saved["sums"] = torch.from_numpy(contest.evidence.sums.copy())
    saved["cohorts"] = torch.from_numpy(contest.evidence.cohorts.copy())
    if contest.field is not None:
        saved |= contest.field.learner.state_dict(prefix=_LEARNER)
    return saved


def load(saved: Mapping[str, Any], settings: Mapping[str, Any], rules: Rules) -> Contest:
    _, theirs = read_header(saved, FORMAT_VERSION)
    if changed := differences(settings, theirs):
        raise refusal(f"it has {changed}. Build this Selector the same way")
    contest = Contest(rules, 0)
    try:
        for name in _PLAIN:
            setattr(contest, name, theirs[name])
        contest.failed, contest.broken = set(theirs["failed"]), set(theirs["broken"])
        sums, cohorts = (saved[name].numpy(force=True).copy() for name in ("sums", "cohorts"))
    except (AttributeError, KeyError, TypeError) as error:
        raise refusal(f"an entry is missing or damaged ({error})") from None
    n, s = len(contest.models), len(contest.shards)
    fits = sums.dtype == np.float64 and sums.shape[1:] == (len(FIELDS), n) and cohorts.shape == (n,)
    if not fits or (n and set(cohorts.tolist()) != set(range(len(sums)))):
        raise refusal("`sums` or `cohorts` is damaged; save them as `state_dict` gave them")
    contest.evidence = Evidence(sums, cohorts)
    if n:
        contest.field = Field(rules, contest.seed, n, s)
        own = {k.removeprefix(_LEARNER): v for k, v in saved.items() if k.startswith(_LEARNER)}
        read_header(own, 2**31)  # Without entries, torch would raise an error of its own.
        contest.field.load(own)
    return contest
