"""Choosing a model by name.

| folder | job |
| --- | --- |
| `race/` | `Race` and `Gate`: fixed models on a test set, scored until a proof is complete. |
| `selector/` | `Selector`: models that change, scored a little in each round. |
| `scoring/` | What stands below both: the calls of `score`, names, tables and fingerprints. |
"""
