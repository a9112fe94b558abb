"""Sources of costs: synthetic streams and an adversary. The file readers live here too."""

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
