"""The Selector's plan, on arrays of costs.

The costs of all the models move together: training goes on, or a batch is hard. So models are only
ever compared on the same shard in the same round. These words are used throughout:

| word | meaning |
| --- | --- |
| visit | Some models are scored on one shard. A round visits each shard at most once. |
| level | The part of a cost that all the models share in a visit. |
| gap | The rest of the cost, on average. It belongs to a pair: one model on one shard. |
| residual | A cost less its level and its gap. |

`plan.py` plays a round. It asks `schedule.py` which pairs to score, and gives their costs to
`evidence.py` (the gaps), `forecast.py` (the gaps of models that change), `failures.py` and
`pick.py`. `intervals.py` says how sure the gaps are.
"""
