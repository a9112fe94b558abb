"""What a Race or a Gate scores next. It knows models and examples only by their indices.

`plan.py` has what all the plans share, and `leaders.py` what the two kinds of race share. The plans
themselves are in `on_test_set.py`, `on_new_draws.py` and `against_baseline.py`.

| word | meaning |
| --- | --- |
| cell | One example, or one rerun of it. |
| depth | How many cells of a model were asked for. |
| floor, span | The perfect score, and the distance from there to the worst one. |
| paired | Two models are scored on the same random examples, and a bet is on the difference. |
| leader | A model that the others are judged against. |
| champion | A leader that is scored on every example, so that its total is exact. |
| rival | Any other model, until it is proved to be no better. It is then *out*. |
| bar | The total cost that a rival must be proved to reach. |
| paid | A bet has paid once its wealth has reached the goal, and so it proves its point. |
"""
