"""Synthetic costs, and an adversary."""

from .adversary import leader_adversary
from .hard_instances import diffdist, disjointness
from .synthetic import Stream, bernoulli, bursts, gaussian, switching

__all__ = [
    "Stream",
    "bernoulli",
    "bursts",
    "diffdist",
    "disjointness",
    "gaussian",
    "leader_adversary",
    "switching",
]
