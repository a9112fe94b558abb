"""Short hashes of what a model, an example or a `score` function is.

A fingerprint is the same in every process and Python version. Nothing is pickled or unpickled.
`content.py` walks an example, `models.py` adds what models need, `code.py` reads a function, and
`bookkeeping.py` says what to skip.
"""
