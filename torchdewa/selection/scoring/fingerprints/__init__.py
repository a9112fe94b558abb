"""Hashes of what a model, an example or a `score` function is.

All that can be reached from the thing counts. Two kinds of part are left out: what an adaptor for
a library's type drops, and what a run was seen to change. Nothing is pickled or unpickled.

`reader.py` walks the thing, with `code.py` for functions, `files.py` for paths, and `adaptors.py`.
It gives a tree of `parts.py`. `side_effects.py` compares the trees from before and after a run.
"""
