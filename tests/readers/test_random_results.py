"""A known ranking comes back from any layout, or else from a flag that the refusal prints."""

import pytest

from tests.helpers.judging import judge, ways_on
from tests.helpers.random_results import save_random_results

SEEDS = [*range(40), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(40, 240))]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_answer_is_right_or_a_printed_flag_makes_it_so(tmp_path, seed):
    path, models, own, plan = save_random_results(tmp_path, seed)

    def is_right(flags):
        found = {model.name.split("/")[0]: model.per_cell for model in judge(path, *flags)[0]}
        return list(found) == models and all(
            own[name].min() - 1e-9 <= mean <= own[name].max() + 1e-9 for name, mean in found.items()
        )

    ways = ways_on(path)
    assert any(map(is_right, ways or [[]])), plan
    # It may only ask where the models are if no header or folder says so.
    assert ways is None or plan["layout"] == "wide" or plan["model"] == "policy", plan
