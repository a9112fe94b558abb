"""What a proof can be about. It decides how the examples are drawn."""

TEST_SET = "test set"  # Without replacement, so the draws use the examples up.
RERUNS = "reruns"  # With replacement, and each draw is scored anew.
POPULATION = "population"  # Each example once, as a new draw from all that are like it.
