"""Weighted predictions.

Inside this package a day's *forecasts* are `[s, cells, n]`: the trailing dimensions of a prediction
are flattened into cells, and the expert comes last, as the rules want it. NaN is no forecast. A
*blend* is a weighted mean of the forecasts that a cell has.
"""
