"""All the guessing: from a plain `Table` to a `LongTable`, in which each number has its place.

`decide.py` is the outline. A table has *keys*, which tell its rows apart, and columns of numbers,
whose headers are one more axis: the models, the tasks, the repeats or the metrics. `words.py` says
what names usually mean. The formats ask `header.py` for the header's line, and `folder.py` for the
files that belong together.

The thresholds here trade a refusal against a wrong guess. No benchmark set them: each was chosen so
that the tables in `tests/readers/` are read rightly or refused. Add a table there before a change.
"""
