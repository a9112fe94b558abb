"""Across ranks, each with its own sites, a mixture makes the forecasts of one process."""

import pytest
import torch

import torchdewa as td
from tests.helpers.ranks import launch
from torchdewa.distributed import Distributed, RankError

N, S, DAYS = 4, 5, 60


def _sites(rank, size):
    def build(lag=0, loss="squared", **options):
        learner = Distributed(td.DEWA_T(N, S, seed=1, **options), lag=lag, share_probs=True)
        return td.Mixture(N, S if lag else len(learner.servers), loss, learner=learner)

    generator = torch.Generator().manual_seed(0)
    targets = torch.randn(DAYS, S, generator=generator, dtype=torch.float64)
    noise = torch.randn(DAYS, N, S, generator=generator) * torch.tensor([0.3, 0.4, 2, 3])[:, None]
    predictions = (targets[:, None] + noise).where(noise.abs() > 0.05, torch.nan)
    targets[::7, 4] = torch.nan
    x, y = (k.tensor_split(size, -1)[rank] for k in (predictions, targets))

    for options in ({}, {"every": 3, "half_life": 20}):
        single = td.Mixture(N, S, learner=td.DEWA_T(N, S, seed=1, **options))
        expected = single.run(predictions, targets, delay=2).tensor_split(size, -1)[rank]
        first, second = build(**options), build(**options)
        forecasts = [first.run(x[:25], y[:25], delay=2)]
        second.load_state_dict(first.state_dict())
        forecasts.append(second.run(x[25:], y[25:], delay=2))
        torch.testing.assert_close(torch.cat(forecasts), expected)
        assert second.accountant.words == single.accountant.words

    late = build(lag=3)
    forecasts = []
    for today, target in zip(x, y, strict=True):
        forecasts.append(late(today))
        late.update(today, target)
    torch.testing.assert_close(torch.stack(forecasts[:4]), x[:4].nanmean(1))
    errors = [(k - y)[30:].square().nanmean() for k in (torch.stack(forecasts), x.nanmean(1))]
    assert errors[0] < errors[1] / 2

    daily = build()
    fragile = build(loss=lambda forecast, target: (forecast - target).abs() / (1 - rank or None))
    for call in (
        lambda: daily.update(x[0, : N - rank], y[0]),
        lambda: daily.run(x[:, : N - rank], y),
        lambda: fragile.update(x[0], y[0]),
    ):
        with pytest.raises(RankError, match="On rank 1"):
            call()
    daily.update(x[0], y[0])
    with pytest.raises(ValueError, match="share_probs=True"):
        td.Mixture(N, S, learner=Distributed(td.DEWA_T(N, S)))
    return late.weights[:, 0], second.weights[:, 0]


@pytest.mark.slow
def test_each_rank_forecasts_its_own_sites():
    torch.testing.assert_close(*launch(_sites, 2), rtol=0, atol=0)
