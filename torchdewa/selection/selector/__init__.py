"""The Selector. `rounds/` says what to score next and when a lead is sure."""

from .selector import Selector

__all__ = ["Selector"]
