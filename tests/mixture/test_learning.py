"""What a mixture computes: its recursions, what it may know, and how well it does."""

import importlib

import pytest
import torch

import torchdewa as td
from tests.helpers.blending import (
    PlainBlend,
    PlainDefault,
    PlainFixedShare,
    PlainMLPoly,
    assert_same,
    forecasts_for,
    plainly,
)
from tests.helpers.paths import ROOT, SHARED
from torchdewa.mixture import player

N, S = 4, 3
backends = pytest.mark.parametrize(
    "backend", ["torch", pytest.param("fused", marks=pytest.mark.slow)]
)
losses = pytest.mark.parametrize("loss", ["squared", "absolute"])
KINDS = {
    "default": lambda **more: td.Mixture(N, S, **more),
    "rule": lambda **more: td.Mixture(N, S, rule=td.rules.MLPoly(), per_server=True, **more),
    "Hedge": lambda **more: td.Mixture(N, S, rule=td.rules.Hedge(), **more),
    "DEWA-T": lambda **more: td.Mixture(
        N, S, learner=td.DEWA_T(N, S, seed=0, backend="torch"), **more
    ),
}
every_kind = pytest.mark.parametrize("build", KINDS.values(), ids=KINDS)


@backends
@losses
def test_the_default_is_its_plain_loops(loss, backend):
    predictions, targets = forecasts_for(60)
    predictions[[0, 20], :, 0] = torch.tensor([9, 1e4, 11, 12]).double()
    predictions[7, :, 2] = torch.nan
    found = td.Mixture(N, S, loss, backend=backend).run(predictions, targets)
    assert_same(found, plainly(PlainDefault(N, S, loss), predictions, targets))
    assert found[7, 2].isnan() and found[[0, 20], 0].max() < 100


@pytest.mark.slow
def test_the_kernel_finds_the_median_of_many_experts_too():
    data = forecasts_for(9, n=120)
    found, expected = (td.Mixture(120, S, backend=k).run(*data) for k in ("fused", "torch"))
    assert_same(found, expected)


RULES = {
    "ML-Poly": (td.rules.MLPoly(), lambda: PlainMLPoly(N)),
    "with a half-life": (td.rules.MLPoly(5), lambda: PlainMLPoly(N, 5)),
    "Hedge": (td.rules.Hedge(0.01), lambda: PlainFixedShare(N, 0.01)),
    "FixedShare": (td.rules.FixedShare(0.05, 0.01), lambda: PlainFixedShare(N, 0.01, 0.05)),
}


@backends
@losses
@pytest.mark.parametrize("per_server", [False, True])
@pytest.mark.parametrize("name", RULES)
def test_each_rule_is_its_published_recursion(name, per_server, loss, backend):
    rule, plain = RULES[name]
    data = forecasts_for(30)
    mix = td.Mixture(N, S, loss, rule=rule, per_server=per_server, backend=backend)
    loops = PlainBlend([plain() for _ in range(S if per_server else 1)], loss)
    assert_same(mix.run(*data), plainly(loops, *data))


@pytest.mark.parametrize("learner", [td.EWA, lambda *a, **k: td.DEWA_C(*a, N, **k)])
def test_a_protocol_that_sends_everything_is_the_exponentiated_gradient(learner):
    data = forecasts_for(20, gaps=0)
    mix = td.Mixture(N, S, learner=learner(N, S, eta=0.01, backend="torch"), drift=0)
    assert_same(mix.run(*data), plainly(PlainBlend([PlainFixedShare(N, 0.01)], "squared"), *data))
    assert mix.accountant.words == 20 * S * (1 + N + N) == mix.learner.accountant.words + 20 * S * N


def test_the_servers_blend_only_with_weights_that_were_counted():
    mix, changes, quiet = KINDS["DEWA-T"](), 0, 0
    for day in zip(*forecasts_for(60, gaps=0), strict=True):
        before = mix.state_dict()["sent"]
        assert_same(mix(day[0]), before @ day[0] / before.sum())
        mix.update(*day)
        changed = int((mix.state_dict()["sent"] != before).sum())
        changes, quiet = changes + changed, quiet + (not changed)
        assert mix.accountant.words == mix.learner.accountant.words + S * changes
        assert (mix.weights[:, 0] - mix.learner.probs).abs().sum() / 2 <= 0.15
    assert changes and quiet > 30


@backends
@every_kind
@pytest.mark.parametrize("delay", [0, 3])
def test_no_forecast_depends_on_a_target_that_it_could_not_have_had(build, delay, backend):
    predictions, targets = forecasts_for(14, gaps=0)
    changed = targets.clone()
    changed[6:] += 50
    one, other = (
        build(backend=backend).run(predictions, k, delay=delay) for k in (targets, changed)
    )
    assert torch.equal(one[: 7 + delay], other[: 7 + delay])
    assert not torch.equal(one[7 + delay], other[7 + delay])


@backends
@every_kind
@pytest.mark.parametrize("delay", [0, 3])
def test_run_is_the_loop_of_updates_in_any_pieces(build, delay, backend, monkeypatch):
    monkeypatch.setattr(player, "_BLOCK_CELLS", 4 * N * S)
    predictions, targets = forecasts_for(17)
    by_hand, in_pieces, expected = build(backend="torch"), build(backend=backend), []
    for t, today in enumerate(predictions):
        expected.append(by_hand(today))
        if t >= delay:
            by_hand.update(predictions[t - delay], targets[t - delay])
    pieces = zip(*(k.split([2, 0, 1, 11, 3]) for k in (predictions, targets)), strict=True)
    assert_same(torch.cat([in_pieces.run(*k, delay=delay) for k in pieces]), torch.stack(expected))
    assert_same(in_pieces.weights, by_hand.weights)
    assert_same(in_pieces.state_dict()["history"], by_hand.state_dict()["history"])
    assert in_pieces.day == by_hand.day == 17 - delay


def test_a_shorter_delay_first_learns_the_days_that_wait():
    predictions, targets = forecasts_for(9)
    mix, whole = KINDS["default"](), KINDS["default"]()
    mix.run(predictions[:5], targets[:5], delay=4)
    assert_same(mix.run(predictions[5:], targets[5:]), whole.run(predictions, targets)[5:])


@losses
@every_kind
def test_the_unit_does_not_matter_even_for_counts_with_ties(build, loss):
    predictions, targets = (part.div(4).round() for part in forecasts_for(50))
    predictions[:3] = 1
    expected = build(loss=loss).run(predictions, targets)
    for unit in (1e-9 / 3, 7e11):
        assert_same(build(loss=loss).run(predictions * unit, targets * unit) / unit, expected)


@pytest.mark.parametrize("trailing", [(), (2, 3)])
@pytest.mark.parametrize(
    ("name", "function"),
    [("squared", torch.nn.functional.mse_loss), ("absolute", lambda p, y: (p - y).abs())],
)
def test_a_function_gives_what_the_named_loss_does(name, function, trailing):
    data = forecasts_for(15, trailing=trailing)
    with torch.inference_mode():
        found = td.Mixture(N, S, function).run(*data)
    assert_same(found, td.Mixture(N, S, name).run(*data))


def test_quantiles_stay_in_order_and_learn_under_the_pinball_loss():
    levels = torch.tensor([0.1, 0.5, 0.9])
    true = torch.distributions.Normal(0, 1).icdf(levels)

    def pinball(quantiles, target):
        error = target[:, None] - quantiles
        return torch.maximum(levels * error, (levels - 1) * error)

    targets = torch.randn(60, 50, generator=torch.Generator().manual_seed(0))
    predictions = torch.stack([0.2 * true, 2 * true, true + 2])[:, None].expand(60, 3, 50, 3)
    found = td.Mixture(3, 50, pinball).run(predictions, targets)
    # A quantile of 3,000 draws has a standard error of 0.03, and the late weights some noise.
    assert (found.diff() > 0).all() and (found[30:].mean((0, 1)) - true).abs().max() < 0.2


def test_class_probabilities_add_up_to_1_and_learn_under_the_log_loss():
    generator = torch.Generator().manual_seed(0)
    labels = torch.randint(5, (30, 20), generator=generator)
    signal = torch.nn.functional.one_hot(labels)[:, None] * torch.tensor([3, 0, 0])[:, None, None]
    probs = (signal + torch.randn(30, 3, 20, 5, generator=generator)).softmax(-1)
    mix = td.Mixture(3, 20, lambda p, y: torch.nn.functional.nll_loss((p + 1e-3).log(), y))
    found = mix.run(probs, labels)
    assert_same(found.sum(-1), torch.ones(30, 20))
    table = mix.summary(found, probs, labels)["loss"]
    assert mix.weights[0].mean() > 0.8 and table["Mixture"] < 0.6 * table["mean"]


def test_gradients_flow_to_the_forecasts_that_there_are():
    predictions, targets = forecasts_for(9)
    mix = KINDS["rule"]()
    mix.run(predictions, targets)
    today = forecasts_for(1, gaps=0)[0][0]
    today[:, 0] = torch.nan
    mix(today.requires_grad_()).nansum().backward()
    assert_same(today.grad, mix.weights * torch.tensor([0, 1, 1]))
    found = KINDS["default"]().run(predictions.requires_grad_(), targets)
    found.nansum().backward()
    assert_same(predictions.grad.sum(1), (~found.isnan()).double())
    assert_same(found.detach(), KINDS["default"]().run(predictions.detach(), targets))


def test_an_expert_that_joins_late_and_a_lone_one_that_is_right_get_their_weight():
    """The fence shuts that one out at first, since the three others agree."""
    targets = forecasts_for(80, gaps=0)[1]
    predictions = torch.stack([targets, *[targets * 0 + 10] * 3], 1)
    predictions[:20, 0] = torch.nan
    found = td.Mixture(N, S).run(predictions, targets)
    assert (found - targets)[60:].square().mean() < 0.01 * (targets - 10).square().mean()


@pytest.fixture
def tables(monkeypatch):
    if not (SHARED / "benchmarks").is_dir():
        pytest.skip("needs the real forecasts in ../shared/benchmarks")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("forecasts")


@pytest.mark.slow
@losses
@pytest.mark.parametrize("name", ["flusight", "bus"])
def test_on_real_forecasts_it_beats_the_simple_rivals_and_a_wild_expert(name, loss, tables):
    predictions, targets = getattr(tables, name)(SHARED)
    _, n, s = predictions.shape

    def error(blend):
        return float(((blend - targets).abs() ** (2 if loss == "squared" else 1)).nanmean())

    mean, median = predictions.nanmean(1), predictions.nanquantile(0.5, 1)
    rivals = [mean, median, *predictions.where(~predictions.isnan(), mean[:, None]).unbind(1)]
    rivals.append(td.Mixture(n, s, loss, rule=td.rules.MLPoly()).run(predictions, targets))
    mix = td.Mixture(n, s, loss)
    ours = error(mix.run(predictions, targets))
    assert ours < min(map(error, rivals))
    assert ours < 0.83 * error(mean) or loss == "absolute"
    wild = tables.with_a_wild_expert(predictions, int(mix.weights.sum(1).argmax()), seed=0)
    found = td.Mixture(n, s, loss).run(wild, targets)
    assert (found - targets).abs().nanmean() < 1.15 * (median - targets).abs().nanmean()


@pytest.mark.slow
def test_dewa_t_keeps_most_of_the_gain_on_few_words(tables):
    predictions, targets = tables.bus(SHARED)
    _, n, s = predictions.shape

    def played(learner, **options):
        mix = td.Mixture(n, s, learner=learner, **options)
        return (mix.run(predictions, targets) - targets).square().mean(), mix.accountant.words

    least, most = played(td.EWA(n, s), drift=0)
    error, words = played(td.DEWA_T(n, s, seed=5))
    error_of_sync, words_of_sync = played(td.DEWA_C(n, s, n, every=10))
    assert error < min(1.03 * least, error_of_sync) and words < min(0.06 * most, words_of_sync)
