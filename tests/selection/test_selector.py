"""The Selector, as its users meet it."""

import copy
import io
import math
import warnings

import numpy as np
import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st

import torchdewa as td
from tests.helpers.events import read_run
from tests.helpers.ranks import launch
from tests.helpers.small_selector import MODELS, SHARDS, build
from tests.helpers.zoo import assert_same_state, load_fixture
from torchdewa.distributed import RankError


def play(selector, rounds):
    return [selector.step() for _ in range(rounds)]


@pytest.mark.parametrize("half_life", [None, 50])
@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.parametrize(
    ("options", "best", "level"),
    [({}, "b", -1 / 3), ({"maximize": True}, "e", -1 / 3), ({"aggregation": "worst"}, "b", 1)],
)
def test_it_finds_the_best_within_its_budget(options, best, level, warm_start, half_life):
    selector = build(warm_start=warm_start, half_life=half_life, **options)
    assert selector.best == selector.pick == "a" and not selector.decided
    assert play(selector, 300)[-1] == selector.best == selector.pick == best and selector.decided
    assert selector.scored == pytest.approx(0.2 * 15 * 300 + 12 * warm_start, abs=15)  # 3 visits
    board = selector.leaderboard()
    assert list(board.status) == ["best"] + ["beaten"] * 4 and board.scored.sum() == selector.scored
    assert board.estimate[best] == pytest.approx(MODELS[best] + level, abs=0.1)  # 2 deviations
    for name, row in board.iterrows():
        assert row.low <= abs(MODELS[name] - MODELS[best]) <= row.high


def test_weights_decide_between_shards():
    def score(model, shard):
        return abs(model - shard)

    for weights, best in [([9, 1], 0), ({"large": 9, "small": 1}, 1)]:
        selector = td.Selector([0, 1], {"small": 0, "large": 1}, score, weights=weights, seed=0)
        play(selector, 50)
        assert selector.best == best
        assert selector.leaderboard().estimate.tolist() == pytest.approx([0.1, 0.9])


@pytest.mark.parametrize("aggregation", ["mean", "worst"])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("start", [0, 40])
def test_a_diverged_model_ranks_last_and_can_come_back(start, bad, aggregation):
    def score(model, shard):
        return bad if model == 0.3 and start <= selector.rounds < 100 else model + shard

    selector = build(score=score, aggregation=aggregation)
    with pytest.warns(RuntimeWarning, match="Model 'b' scored") as caught:
        play(selector, 100)
    board = selector.leaderboard()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert list(board.index) == list("adceb") and board.status["b"] == "failed"
    assert board.behind[:4].tolist() == pytest.approx([0, 0.1, 0.2, 0.4])
    assert play(selector, 6)[-1] == "b"


@pytest.mark.parametrize("start", [0, 30])
def test_one_model_s_spike_leaves_the_others_in_order(start):
    def score(model, shard):
        return model + shard + 1e9 * (model == 0.3 and start <= selector.rounds < start + 3)

    selector = build(score=score)
    play(selector, 200)
    board = selector.leaderboard()
    assert list(board.index) == list("adceb") and selector.pick == "a"
    assert board.behind[:4].tolist() == pytest.approx([0, 0.1, 0.2, 0.4], abs=0.05)


@pytest.mark.filterwarnings("ignore:Model")
def test_all_models_may_fail():
    selector = build(score=lambda model, shard: model if selector.rounds > 4 else math.nan)
    play(selector, 5)
    assert set(selector.leaderboard().status) == {"failed"} and not selector.decided
    assert selector.step() == "b"


def test_a_shard_that_fails_every_model_is_left_out():
    selector = build(shards=SHARDS | {"empty": math.nan})
    with pytest.warns(RuntimeWarning, match="Shard 'empty'") as caught:
        play(selector, 60)
    assert len(caught) == 1 and selector.best == "b"
    assert "failed" not in set(selector.leaderboard().status)


@pytest.mark.parametrize("half_life", [None, 200])
@pytest.mark.parametrize(("newcomer", "best"), [(0.2, "new"), (0.4, "b")])
@pytest.mark.parametrize(("shift", "stretch"), [(50, 1), (-50, 1), (0, 5), (0, 0.2)])
def test_a_newcomer_gains_nothing_from_its_period(shift, stretch, newcomer, best, half_life):
    def score(model, shard):
        return (model + shard) * stretch + shift if selector.rounds >= 100 else model + shard

    selector = build(score=score, half_life=half_life)
    play(selector, 100)
    selector.add("new", newcomer)
    assert all("new" in models for models in selector.ask().values()) and not selector.decided
    assert selector.leaderboard().status["new"] == "new"
    assert play(selector, 100)[-1] == best


def test_shards_come_and_go():
    selector = build(score=lambda model, shard: abs(model - shard), shards={"x": 0.3, "y": 0.35})
    assert play(selector, 50)[-1] == "b"
    selector.add_shard("far", 0.9, weight=10)
    assert selector.ask()["far"] == list(MODELS) and selector.step() == "e"
    play(selector, 30)
    assert selector.pick == "e"
    selector.remove_shard("far")
    selector.remove("b")
    assert selector.best == "a" and "far" not in selector.ask()


def test_the_worst_shard_is_found_again_after_a_change():
    selector = build(
        score=lambda model, shard: abs(model - shard), shards=[0.5, 0.7], aggregation="worst"
    )
    assert play(selector, 20)[-1] == "d"
    selector.remove_shard(0)
    assert [selector.best, selector.step()] == ["d", "c"]


_moves = st.tuples(st.sampled_from(["model", "shard", "step", "fail", "save"]), st.integers(0, 5))


@pytest.mark.filterwarnings("ignore:(Model|Shard)")
@given(
    moves=st.lists(_moves, min_size=20, max_size=60),
    aggregation=st.sampled_from(["mean", "worst"]),
    half_life=st.sampled_from([None, 3]),
    warm_start=st.booleans(),
)
@pytest.mark.slow
def test_any_history_leaves_a_sound_leaderboard(moves, **options):
    models, shards = {0, 1}, {0}
    selector = td.Selector([0, 1], [0], budget=0.4, seed=0, **options)
    for move, k in moves:
        if move in ("model", "shard"):
            names, suffix = (models, "") if move == "model" else (shards, "_shard")
            if names != {k}:
                getattr(selector, ("remove" if k in names else "add") + suffix)(
                    *[k] * (2 - (k in names))
                )
                names ^= {k}
        elif move == "save":
            selector.load_state_dict(copy.deepcopy(selector).state_dict())
        else:
            question = selector.ask()
            assert question.keys() <= shards and all(set(m) <= models for m in question.values())
            selector.tell(
                {
                    j: {i: math.nan if (move, k) == ("fail", i) else i - j for i in asked}
                    for j, asked in question.items()
                    if j != k
                }
            )
        board = selector.leaderboard()
        assert set(board.index) == models and board.index[0] == selector.best
        assert selector.pick in models and not (board.behind < 0).any()
        assert not ((board.low > board.behind) | (board.behind > board.high)).any()


def test_exact_ties_are_never_decided():
    selector = build(models=dict.fromkeys("abc", 0.1), shards=[0.7, 1e3, -0.3], noise=0)
    assert not any(selector.step() and selector.decided for _ in range(200))


def test_ask_and_tell_are_step():
    stepped, told = build(noise=0), td.Selector(MODELS, SHARDS, budget=0.2, seed=0)
    for _ in range(20):
        good = {j: {i: MODELS[i] + SHARDS[j] for i in asked} for j, asked in told.ask().items()}
        wrong = [(good | {"w": {}}, "shard 'w', which was not asked")]
        wrong += [(good | {j: own | {"f": 1}}, "has model 'f'") for j, own in good.items()]
        for answers, words in wrong:
            with pytest.raises(ValueError, match=words):
                told.tell(answers)
        assert told.tell(good) == stepped.step()
    assert_same_state(told.state_dict(), stepped.state_dict())


def test_tensors_on_a_device_are_read_back_together(monkeypatch):
    reads, weight = [], torch.ones((), device="meta", requires_grad=True)

    def tolist(tensor):
        if not tensor.is_meta:
            return tensor.numpy().tolist()
        reads.append(not tensor.requires_grad)
        return [1.0] * len(tensor)

    selector = build(score=lambda model, shard: weight * model if shard else np.float32(2))
    with monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "tolist", tolist)
        selector.step()
    assert reads == [True] and selector.leaderboard().estimate.tolist() == pytest.approx(
        [4 / 3] * 5
    )


@pytest.mark.parametrize("options", [{}, {"aggregation": "worst", "half_life": 9}], ids=str)
def test_a_checkpoint_goes_by_name(options):
    first, file = build(**options), io.BytesIO()
    play(first, 20)
    first.add("f", 0.31)
    play(first, 5)
    torch.save(first.state_dict(), file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second = build({"f": 0.31} | MODELS, dict(reversed(SHARDS.items())), **options)
    second.load_state_dict(saved)
    assert play(first, 30) == play(second, 30) and first.leaderboard().equals(second.leaderboard())

    other = build({"a": 0.5, "c": 0.7, "g": 0.1}, **options)
    other.load_state_dict(saved)
    assert other.best == "a" and other.step() == "g"
    for unfit, words in [
        (build(maximize=True, **options), "maximize=False, not True"),
        (build([1.0], **options), "none of these models"),
    ]:
        with pytest.raises(td.CheckpointError, match=words):
            unfit.load_state_dict(saved)
        assert unfit.rounds == 0


def test_a_checkpoint_takes_another_budget_and_warns_of_other_weights():
    first = td.Selector([0, 1], [0, 1], lambda i, j: abs(i - j), weights=[9, 1], seed=0)
    play(first, 5)
    second = td.Selector([0, 1], [0, 1], None, 1.0, weights=[18, 2], warm_start=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        second.load_state_dict(first.state_dict())
    assert (second.rounds, second.best) == (5, 0)
    third = td.Selector([0, 1], [0, 1], weights=[1, 9])
    with pytest.warns(RuntimeWarning, match="other `weights`"):
        third.load_state_dict(first.state_dict())
    assert third.best == 1
    with pytest.raises(td.CheckpointError, match=r"`evidence\.gap` is not as"):
        second.load_state_dict(first.state_dict() | {"evidence.gap": torch.zeros(3)})


def test_format_1_still_loads_and_continues():
    fixture, selector = load_fixture("selector-v1.pt"), build(noise=0, seed=5)
    selector.load_state_dict(fixture["state"])
    assert selector.rounds == 30
    assert selector.leaderboard().behind.tolist() == pytest.approx(fixture["behind"])
    assert play(selector, 100)[-1] == "b" and selector.decided


@pytest.mark.filterwarnings("ignore:Model")
@pytest.mark.parametrize("kind", ["half_life", "worst", "cohorts", "cold", "unplayed"])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_kind_of_checkpoint_keeps_what_it_showed(kind, version):
    fixture = load_fixture(f"selector-v{version}-kinds.pt")[kind]
    selector = build(fixture["models"], **fixture["options"])
    selector.load_state_dict(fixture["state"])
    board = selector.leaderboard()
    assert (selector.best, selector.rounds) == (fixture["best"], fixture["rounds"])
    assert board.scored.to_dict() == fixture["scored"] and selector.scored == board.scored.sum()
    assert board.estimate.to_dict() == pytest.approx(fixture["estimate"], nan_ok=True)
    play(selector, 60)
    assert selector.best == {"worst": "e", "cohorts": "f"}.get(kind, "b")


@pytest.mark.parametrize("half_life", [None, 10])
def test_a_cold_start_is_exact_once_the_models_have_met(half_life):
    table = np.random.default_rng(0).random((6, 8))
    steady = td.Selector(
        [0.95, 0.9, 0.5], range(9), lambda m, j: m, warm_start=False, half_life=half_life
    )
    varied = td.Selector(range(6), range(8), table.item, warm_start=False, half_life=half_life)
    for _ in range(15):
        steady.step(), varied.step()
        assert steady.leaderboard().estimate.tolist() == pytest.approx([0.5, 0.9, 0.95])
    assert varied.leaderboard().estimate.tolist() == pytest.approx(sorted(table.mean(1)))


@pytest.mark.parametrize("aggregation", ["mean", "worst"])
def test_any_part_of_a_round_may_be_told(aggregation):
    selector = td.Selector(MODELS, SHARDS, None, 0.5, aggregation=aggregation, seed=0)
    coin, told = np.random.default_rng(0), 0
    for day in range(60):
        answers = {
            j: {i: MODELS[i] + SHARDS[j] + day for i in asked if coin.random() < 0.8}
            for j, asked in selector.ask().items()
        }
        selector.tell(answers)
        told += sum(map(len, answers.values()))
    assert (selector.best, selector.scored, selector.rounds) == ("b", told, 60)
    assert selector.leaderboard().behind[:3].tolist() == pytest.approx([0, 0.2, 0.3], abs=0.1)


def test_a_model_that_overtakes_is_served_though_all_the_levels_move():
    def score(model, shard):
        progress = selector.rounds / 100
        return 50 * math.sin(selector.rounds) + shard + (1 - progress if model == 0.9 else model)

    selector = build(score=score, half_life=10)
    served = play(selector, 120)
    assert set(served[:60]) == {"b"} and set(served[-20:]) == {"e"}


def test_the_log_has_curves_by_name_and_scores_nothing(tmp_path):
    models = {"wide/net": 0.5, "wide net": 0.3}
    logged, plain = build(models, log_dir=tmp_path, maximize=True), build(models, maximize=True)
    assert play(logged, 30) == play(plain, 30) and logged.scored == plain.scored
    run = read_run(tmp_path)
    assert run["estimate/wide_net"][30] == pytest.approx(plain.leaderboard().estimate["wide/net"])
    assert len(run["behind/wide_net_1"]) == 30 and run["selector/scored"][30] == plain.scored


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: build(tolerance=-1), ValueError, "`tolerance` must be"),
        (lambda: build(workers=0), ValueError, "`workers` must be"),
        (lambda: build(executor=4), TypeError, "`executor` must be"),
        (lambda: build(budget=1.5), ValueError, "`budget` is a share"),
        (lambda: build(models={}), ValueError, "`models` is empty"),
        (lambda: build(models="ab"), TypeError, "`models` must be a dict"),
        (lambda: build(weights={"x": 1, "y": 2}), ValueError, "`weights`.*'z'"),
        (lambda: build(weights=[1, 2, -1]), ValueError, "`weight`"),
        (lambda: build(aggregation="sum"), ValueError, "'mean' or 'worst'"),
        (lambda: build().add("a", 1), ValueError, "is a model named 'a'"),
        (lambda: build().remove("q"), KeyError, "no model named 'q'"),
        (lambda: build([1]).remove(0), ValueError, "only model"),
        (lambda: build(shards=[]).step(), ValueError, "no shards"),
        (lambda: td.Selector(MODELS, SHARDS).step(), TypeError, "`ask` and `tell`"),
    ],
)
def test_wrong_use(call, error, words):
    with pytest.raises(error, match=words):
        call()


def _on_ranks(rank, size):
    def score(model, shard):
        assert not (rank == 1 and faults and faults.pop()), "broken"
        return abs(model - shard)

    faults, own = [], [{"val": 0.3}, {"val": 0.6, "more": 0.62}][rank]
    selector = td.Selector(MODELS, own, score, 0.4, seed=rank).distribute().distribute()
    faults.append(True)
    with pytest.raises(RankError, match=r"On rank 1: .*broken"):
        selector.step()
    choices = play(selector, 30)
    if rank == 0:
        selector.add_shard("far", 0.9, 10)
    choices += play(selector, 5)
    selector.add(f"only on {rank}", 0.0)
    with pytest.raises(RankError, match="rank 1 is out of step"):
        selector.step()
    dist.barrier()
    return choices, selector.scored


@pytest.mark.slow
def test_ranks_with_private_shards_agree():
    first, second = launch(_on_ranks, 2)
    assert first == second and (first[0][29], first[0][-1]) == ("d", "e")
