"""The store of a Race or a Gate: every score that was paid for, and every draw that was bet on.

`record.py` says what is stored, `file.py` keeps it in SQLite, and `store.py` holds it in memory.
`version.py`, `model_ids.py` and `example_ids.py` give the ids that it goes by, with the help of
`identity.py`. `archive.py` joins all of that, and `older/` opens what earlier releases stored.
"""
