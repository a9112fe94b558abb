"""The second step: decide from the evidence what a plain table means, and lay its numbers out.

`decide.py` is the outline. A table has *keys*, which tell its rows apart, and columns of numbers,
whose headers are one more axis: the models, the tasks, the repeats or the metrics.

The thresholds here trade a refusal against a wrong guess. No benchmark set them: each was chosen so
that the tables in `tests/readers/` are read rightly or refused. Add a table there before a change.
"""
