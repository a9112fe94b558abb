"""Choosing a model by name.

A `Race`, a `Gate` and a `Selector` each join four parts that do not know each other's insides:

| part | of a Race or a Gate | of a Selector |
| --- | --- | --- |
| What to score next | `racing/` | `rounds/plan.py` |
| The test that says when to stop | `betting/` | `rounds/intervals.py` |
| The runner of the user's function | `scorer.py`, with `runners.py` | the same |
| The store | `storage/`, with `fingerprints/` | `selector_state.py`, `checkpoint.py` |

To follow one score through a Race, read `contest.py` (the methods that users call), `calls.py`
(the next call), `recorder.py` (the checks) and `scoreboard.py` (into the store and the plan).
"""
