"""Fused Numba kernels over NumPy arrays. Tests hold each one to its torch definition.

The kernels share these arguments:

- `costs`: `[days, n, s]`, C-contiguous, float32 or float64.
- `streams`, `day`: the random streams, and the number of the first day.
- `talk`: `[days, replicas]`, false on a silent day, which is skipped.
- `out`: zeros to write the results to.
- `sent`: `[days, replicas]`, a count of reports to add to.
- `start`, `stop`: the part of the work that this thread does (see `threads.spread`).
"""
