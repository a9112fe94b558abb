"""The day that every path goes through, the state that it changes, and its checkpoints."""
