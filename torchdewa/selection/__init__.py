"""Choosing a model by name.

A front door (`Race`, `Gate`, `Selector`) joins four parts that do not know each other's insides:

| part | of a Race or a Gate | of a Selector |
| --- | --- | --- |
| What to score next | `racing/` | `heats/plan.py` |
| The test that says when to stop | `betting/` | `heats/evidence.py` |
| The runner of the user's function | `scorer.py` | the same |
| The store | `storage/`, with `fingerprints/` | `book.py`, `checkpoint.py` |
"""
