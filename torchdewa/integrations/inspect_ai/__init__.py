"""A Race or a Gate on an Inspect task. Install it with the extra `inspect`."""

from .api import InspectGate, InspectRace, gate, race

__all__ = ["InspectGate", "InspectRace", "gate", "race"]
