"""Pick the best of n experts online when their costs are spread over s servers."""

from .learners.base import Learner
from .learners.baselines import BASE_M, BASE_M_P, BASE_S, BASE_S_P, EWA, Exp3
from .learners.checkpoint import CheckpointError
from .learners.dewa import DEWA_C, DEWA_L, DEWA_L_P, DEWA_M, DEWA_M_P, DEWA_S, DEWA_S_P
from .learners.scale_watch import ScaleWarning

__version__ = "0.1.0"
