import math

import pytest
import scipy.stats
import torch

from tests.helpers.zoo import assert_mean
from torchdewa import streams
from torchdewa.streams import synthetic


def clipped_mean(centre):
    return scipy.integrate.quad(lambda x: scipy.stats.norm.sf(x, centre), 0, 1)[0]


@pytest.mark.parametrize(
    ("aggregation", "p", "sparse"),
    [
        *((a, p, sparse) for a, p in [("sum", 1), ("max", math.inf)] for sparse in (False, True)),
        ("min", -math.inf, False),
        (3, 3, True),
    ],
)
@pytest.mark.parametrize(
    ("make", "best", "rest"),
    [(streams.gaussian, clipped_mean(0.2), clipped_mean(0.6)), (streams.bernoulli, 0.25, 0.5)],
)
def test_true_costs_have_the_paper_s_means(make, best, rest, aggregation, p, sparse):
    costs = make(4000, 3, 4, aggregation=aggregation, sparse=sparse).tensor()
    true = torch.linalg.vector_norm(costs, p, 2)
    assert costs.min() >= 0 and true.max() <= 1 + 1e-6
    assert_mean(true, [best, rest, rest])
    assert ((costs > 0).sum(2).max() == 1) == sparse


def test_dense_norms_stay_within_1():
    costs = streams.bernoulli(200, 3, 4, aggregation=2.5).tensor()
    assert float(torch.linalg.vector_norm(costs, 2.5, 2).max()) == pytest.approx(1)


def test_a_stream_comes_in_chunks_and_again_on_each_pass(monkeypatch):
    monkeypatch.setattr(synthetic, "_CHUNK_CELLS", 3 * 4 * 70)
    stream = streams.bursts(250, 3, 4, seed=5)
    assert list(map(len, stream)) == [70, 70, 70, 40]
    costs = stream.tensor()
    assert torch.equal(costs, stream.tensor())
    assert all((period == period[0]).all() for period in costs.split(100))
    assert set(costs.sum(2).unique().tolist()) == {0, 1}
    assert not torch.equal(*(streams.gaussian(5, 3, 4, seed=seed).tensor() for seed in (0, 1)))


@pytest.mark.parametrize("case", "AB")
def test_diffdist(case):
    costs = streams.diffdist(4000, 5, 3, epsilon=0.2, case=case).tensor()
    assert torch.equal(costs.sum(2), costs.amax(2))
    true = costs.sum(2)[:, costs.sum((0, 2)).argsort()]
    assert_mean(true, [0.3 if case == "B" else 0.5] + [0.5] * 4)


@pytest.mark.parametrize("intersecting", [False, True])
def test_disjointness(intersecting):
    maxima = streams.disjointness(3, 8, 4, intersecting=intersecting).tensor().amax(2)
    assert maxima.sum(1).tolist() == [8 - intersecting] * 3


def test_wrong_arguments():
    with pytest.raises(ValueError, match="`means` must hold 3"):
        streams.gaussian(5, 3, 2, means=[0.1])
    with pytest.raises(ValueError, match="`sparse`"):
        streams.gaussian(5, 3, 2, aggregation="min", sparse=True)
    with pytest.raises(ValueError, match="`days`"):
        streams.bernoulli(0, 3, 2)
