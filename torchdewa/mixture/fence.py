"""Keep a wild forecast out of the blend, before its target is known.

A forecast is wild if it is much further from the experts' median than any target has ever been on
that server, and than the experts usually are today. It then counts as missing. A server's *reach*
is that largest distance of a target, and -1 until it has had one. Until then, the size of the
median stands in for it.

That takes at least three forecasts. It also shuts out, once, a lone expert who foresees a jump far
larger than any before.
"""

import math

import torch
from torch import Tensor

# A narrower fence guards better, and more often shuts out the one expert who foresees a jump.
# `benchmarks/mixture.py` measures the guard. Counts would often meet a round factor exactly.
WIDTH = math.pi


def median_shares(values: Tensor) -> Tensor:
    """Weights over the last axis that give the median of the values that are not NaN."""
    order = values.argsort(dim=-1, stable=True)  # NaN comes last.
    count = (~values.isnan()).sum(-1, keepdim=True)
    middles = order.gather(-1, torch.cat([(count - 1).clamp(min=0) // 2, count // 2], -1))
    places = torch.arange(values.shape[-1], device=values.device)
    return (middles[..., None] == places).to(values.dtype).mean(-2) * (count > 0)


def median(values: Tensor, shares: Tensor | None = None) -> Tensor:
    """Over the last axis, without NaN. It is NaN if all are."""
    shares = median_shares(values) if shares is None else shares
    return (shares * values.nan_to_num(0)).sum(-1) / shares.sum(-1)


def fenced(forecasts: Tensor, medians: Tensor, reach: Tensor) -> Tensor:
    """The forecasts, with NaN for all the cells of an expert that is wild on that server."""
    distances = (forecasts.detach() - medians[..., None]).abs()
    reach = reach.where(reach >= 0, medians.abs().nan_to_num(0).amax(1))
    if not (distances > WIDTH * reach[:, None, None]).any():  # That saves a sort.
        return forecasts
    usual = median(distances).nan_to_num(0).amax(1)
    is_wild = (distances > WIDTH * usual.maximum(reach)[:, None, None]).any(1, keepdim=True)
    is_covered = (~is_wild & ~forecasts.isnan()).any(-1, keepdim=True)
    return forecasts.masked_fill(is_wild & is_covered, torch.nan)


def widened(reach: Tensor, medians: Tensor, targets: Tensor | None) -> Tensor:
    """The reach after these targets, `[s, cells]`."""
    if targets is None:
        return reach
    return reach.maximum((targets - medians).abs().nan_to_num(-1).amax(1))
