"""The test that says when to stop, for a Race and a Gate. docs/methods.md has the theorems.

`row.py` holds a model's costs, `bet.py` is the bet, and `ledger.py` settles a series of bets.
`observers.py` says what a draw shows to a bet.
"""
