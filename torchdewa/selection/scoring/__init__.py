"""What a Race, a Gate and a Selector stand on. It knows none of them.

`scorer.py` calls the user's `score`, on the threads, processes or cluster of `runners.py`.
`leaderboard.py` shows the standings. `fingerprints/` tells whether a model is still the same.
"""
