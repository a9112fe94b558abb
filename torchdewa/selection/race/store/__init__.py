"""The store of a Race or a Gate: every score that was paid for, and every draw that was bet on.

`record.py` says what is stored, `file.py` keeps it in SQLite, and `store.py` holds it in memory.
`identity.py` and `example_ids.py` give the ids that it goes by, and `archive.py` joins all of that.
`older/` opens what earlier releases stored.
"""
