"""A day of `Hedge`, for one vector of weights or for one tile of it. `rules` has the formulas."""
