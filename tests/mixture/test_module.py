"""A mixture's input, checkpoint, summary and curves."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torchdewa as td
from tests.helpers.blending import assert_same, forecasts_for
from tests.helpers.events import read_run
from tests.helpers.zoo import load_fixture
from torchdewa.mixture import history, player

N, S = 4, 3
KINDS = {
    "default": lambda: td.Mixture(N, S),
    "rule": lambda: td.Mixture(N, S, "absolute", rule=td.rules.FixedShare(0.01), per_server=True),
    "learner": lambda: td.Mixture(N, S, learner=td.DEWA_T(N, S, seed=0, backend="torch")),
}


def with_infinity(values):
    values = values.clone()
    values.view(-1)[-2] = -torch.inf
    return values


@pytest.mark.parametrize("kind", KINDS)
def test_bad_input_gets_a_clear_error_and_changes_nothing(kind):
    mix, (predictions, targets) = KINDS[kind](), forecasts_for(5)
    mix.run(predictions, targets, delay=1)
    before = mix.state_dict()
    for call, message in [
        (lambda: mix.run(with_infinity(predictions), targets), r"predictions\[4, 3, 1\]` is inf"),
        (lambda: mix.update(predictions[0], with_infinity(targets[0])), r"targets\[1\]` is inf"),
        (lambda: mix(with_infinity(predictions[0])), "make it NaN"),
        (lambda: mix(predictions[0].mT), r"\[4, 3, ...\], but got \[3, 4\]. Experts come before"),
        (lambda: mix.update(predictions[0], targets[0, :, None]), r"shape \[3\], .* \[3, 1\]"),
        (lambda: mix.run(predictions, targets[1:]), r"shape \[5, 3\]"),
        (lambda: mix.run(predictions), "`targets` is missing"),
        (lambda: mix.run(predictions, targets, delay=-1), "`delay` must be"),
        (lambda: mix.run(predictions[..., None], targets[..., None]), "still wait"),
        (lambda: mix.update([["a"] * S] * N, targets[0]), "lists of numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert_same(mix.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda p, y: (p - 100).clamp(min=0).log() * p if y[0] > 50 else p * y, "infinite or NaN"),
        (lambda p, y: (p - y).detach() if y[0] > 50 else p * y, "autograd"),
        (lambda p, y: p - y[:, None] if y[0] > 50 else p * y, r"gave the shape \[3, 3\]"),
    ],
)
def test_a_loss_that_fails_on_a_later_day_leaves_the_learner_as_it_was(loss, message):
    mix = td.Mixture(N, S, loss, learner=td.EWA(N, S, backend="torch"))
    predictions, targets = forecasts_for(4, gaps=0)
    targets[3] = 99
    before = mix.state_dict()
    with pytest.raises((ValueError, TypeError), match=message):
        mix.run(predictions, targets)
    assert_same(mix.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "huber"}, "'squared', 'absolute' or a function"),
        ({"per_server": True}, "needs a `rule`"),
        ({"learner": td.EWA(N, S + 1)}, "n=4, s=3"),
        ({"learner": td.DEWA_M(N, S, 1)}, "plain sum"),
        ({"learner": td.EWA(N, S), "rule": td.rules.MLPoly()}, "to the learner"),
        ({"drift": 2}, "from 0 to 1"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        td.Mixture(N, S, **options)


@pytest.mark.parametrize("backend", ["torch", pytest.param("fused", marks=pytest.mark.slow)])
def test_an_overflow_is_refused(backend):
    mix = td.Mixture(N, S, backend=backend)
    with pytest.raises(ValueError, match="overflowed"):
        mix.run(*(1e160 * part for part in forecasts_for(3)))
    assert mix.day == 0


def test_a_loss_is_called_in_the_precision_of_the_predictions(tmp_path):
    probs = torch.rand(5, N, S, 2, generator=torch.Generator().manual_seed(0)).softmax(-1)
    labels = torch.zeros(5, S, dtype=torch.int64)
    mix = td.Mixture(N, S, torch.nn.NLLLoss(weight=torch.ones(2)), log_dir=tmp_path)
    found = mix.run(probs, labels)
    expected = float(-found[..., 0].mean())
    assert mix.summary(found, probs, labels)["loss"]["Mixture"] == pytest.approx(expected)


def test_types_and_a_lone_series():
    predictions, targets = (part.round() for part in forecasts_for(6, s=1, gaps=0))
    expected = td.Mixture(N, 1).run(predictions, targets)
    assert_same(
        td.Mixture(N, 1).run(predictions[..., 0].long(), targets[:, 0].numpy()), expected[:, 0]
    )
    parent = torch.nn.Sequential(td.Mixture(N, 1)).half()
    parent[0].update(predictions[0, :, 0].tolist(), float(targets[0]))
    assert_same(parent(predictions[1].float()), expected[1].float())
    assert parent.to("meta")[0].weights.is_meta


def test_on_a_device(device):
    data = forecasts_for(9, trailing=(2,))
    for build in KINDS.values():
        found = build().to(device).run(*(part.to(device) for part in data))
        assert found.device.type == device
        assert_same(found.cpu(), build().run(*data))


def test_frames_are_matched_by_their_labels_even_after_a_resume():
    predictions, targets = forecasts_for(6, gaps=0)
    expected, mix = td.Mixture(N, S).run(predictions, targets), td.Mixture(N, S)
    for t in range(6):
        frame = pd.DataFrame(predictions[t].numpy(), list("abcd"), [10, 20, 30])
        truth = pd.Series(targets[t].numpy(), frame.columns).iloc[::-1]
        frame = frame.iloc[::-1, ::-1] if t % 2 else frame
        found = mix(frame)
        assert found.index.equals(frame.columns)
        np.testing.assert_allclose(found.sort_index(), expected[t])
        mix.update(frame, truth)
        saved, mix = mix.state_dict(), td.Mixture(N, S)
        mix.load_state_dict(saved)


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_resumes_exactly_and_the_stored_one_still_does(kind, tmp_path):
    predictions, targets = forecasts_for(20)
    mix, fixture = KINDS[kind](), load_fixture("mixture-v1.pt")[kind]
    mix.run(predictions[:12], targets[:12], delay=2)
    torch.save(torch.nn.Sequential(mix).state_dict(), tmp_path / "saved")
    resumed, stored, copied = KINDS[kind](), KINDS[kind](), copy.deepcopy(mix)
    torch.nn.Sequential(resumed).load_state_dict(torch.load(tmp_path / "saved", weights_only=True))
    stored.load_state_dict(fixture["state"])
    mixtures = mix, resumed, copied, stored
    found = [one.run(predictions[12:], targets[12:], delay=2) for one in mixtures]
    assert_same(found[1:3], found[:1] * 2, rtol=0, atol=0)
    assert_same(resumed.state_dict(), mix.state_dict(), rtol=0, atol=0)
    assert_same([found[0], found[3]], [fixture["forecasts"]] * 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": torch.tensor(2)}, "Upgrade"),
        ({"sent": torch.zeros(2)}, "`sent` is not"),
        ({"pending_targets": torch.zeros(9, S)}, "waiting"),
        ({"learner.tally": torch.zeros(1)}, "`tally` is not"),
        ({"settings": td.Mixture(N, S).state_dict()["settings"]}, "drift=None, not 0.15"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_whole(change, message):
    mix = KINDS["learner"]()
    before = mix.state_dict()
    with pytest.raises(td.CheckpointError, match=message):
        mix.load_state_dict(load_fixture("mixture-v1.pt")["learner"]["state"] | change)
    assert_same(mix.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("loss", ["squared", torch.nn.functional.mse_loss])
def test_the_summary_has_the_best_fixed_blend_in_closed_form(loss):
    predictions, targets = forecasts_for(12, n=2, gaps=0)
    targets[3, 1] = predictions[5, 1] = torch.nan
    mix = td.Mixture(2, S, loss)
    found = mix.run(predictions, targets)
    table = mix.summary(found, predictions, targets)
    first, second = (
        predictions.where(~predictions.isnan(), predictions[:, :1]) - targets[:, None]
    ).unbind(1)
    share = (second * (second - first)).nansum() / (second - first).square().nansum()
    blends = {
        "Mixture": found - targets,
        "best fixed blend": second.lerp(first, share),
        "median": (first + second) / 2,
        0: first,
        1: second,
    }
    assert 0.5 < share < 1 and table["coverage"][1] == pytest.approx(11 / 12)
    for name, error in blends.items():
        assert table["loss"][name] == pytest.approx(float(error.square().nanmean()))


def test_the_history_thins_out_and_is_plotted(monkeypatch):
    monkeypatch.setattr(history, "_POINTS", 8)
    mix, weights = td.Mixture(12, S, rule=td.rules.MLPoly()), []
    data = forecasts_for(37, n=12)
    for day in zip(*data, strict=True):
        weights.append(mix.weights.mean(1))
        mix.update(*day)
    at_once = td.Mixture(12, S, rule=td.rules.MLPoly())
    at_once.run(*data)
    for one in (mix, at_once):
        assert_same(one.state_dict()["history"][:5], torch.stack(weights[::8]))
    texts = [text.get_text() for text in mix.plot_weights().legends[0].get_texts()]
    assert len(texts) == 10 and texts[-1] == "3 others"


def test_tensorboard_gets_the_same_curves_from_a_run_and_a_resumed_loop(tmp_path):
    predictions, targets = forecasts_for(12)
    found = td.Mixture(N, S, log_dir=tmp_path / "run").run(predictions, targets)
    mix = td.Mixture(N, S, log_dir=tmp_path / "loop")
    for t, day in enumerate(zip(predictions, targets, strict=True)):
        if t == 5:
            saved, mix = mix.state_dict(), td.Mixture(N, S, log_dir=tmp_path / "loop")
            mix.load_state_dict(saved)
        mix.update(*day)
    curves, others = read_run(tmp_path / "run"), read_run(tmp_path / "loop")
    assert all(curves[tag] == pytest.approx(others[tag]) for tag in others)
    assert curves["loss/mixture"][12] == pytest.approx(float((found - targets).square().nanmean()))
    assert sum(curves[f"weights/{i}"][9] for i in range(N)) == pytest.approx(1)


def test_a_long_run_shows_progress(capsys, monkeypatch):
    shown = player.bar
    monkeypatch.setattr(
        player, "bar", lambda *a, **k: shown(*a, **k | {"delay": 0, "mininterval": 0})
    )
    td.Mixture(N, S, rule=td.rules.Hedge(1)).run(*forecasts_for(70), progress=True)
    assert "64/70" in capsys.readouterr().err
