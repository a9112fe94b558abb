"""Costs from files: HPO-B, the bundled sample, and the tables and arrays of users."""
