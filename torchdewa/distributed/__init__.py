"""Run a learner across the ranks of a `torch.distributed` group."""

from .star import RankError, RankLostError
from .wrapper import Distributed

__all__ = ["Distributed", "RankError", "RankLostError"]
