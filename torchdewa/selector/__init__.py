"""`Selector`: DEWA-F with names, changing line-ups, and a leaderboard."""
