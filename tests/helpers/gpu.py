"""What the tests of the Triton kernels share."""

import pytest
import torch

from tests.helpers.zoo import ZOO

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


PACED = [k for k in ZOO if k.startswith("DEWA_T-aggregation=m")]


ONE_OF_EACH = ["DEWA_S-4", "DEWA_S-None", "DEWA_L-None-3", "DEWA_M_P-2-copies=3", "EWA", "DEWA_T"]

MARKS = [
    pytest.mark.slow,
    pytest.mark.usefixtures("backend"),
    # The interpreter computes in NumPy, which warns of the overflows that a hash is made of.
    pytest.mark.filterwarnings("ignore:.*encountered in", "ignore::torchdewa.ScaleWarning"),
    pytest.mark.filterwarnings("error:The Triton kernels"),
]
