"""Estimators: pure functions from costs and random numbers to estimates and message counts."""
