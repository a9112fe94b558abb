"""Check costs at the speed of memory."""

import numpy as np
from numpy import ndarray

from .intrinsics import to_bits, wide_vectors
from .jit import Function, helper, kernel
from .threads import bind


@helper
def is_valid(cells: ndarray) -> bool:
    """Whether every cell of a vector is finite and >= 0."""
    top = to_bits(cells.dtype.type(0))
    for i in range(len(cells)):
        top = max(top, to_bits(cells[i]))
    if top < to_bits(cells.dtype.type(np.inf)):
        return True
    for cell in cells:  # noqa: SIM110 (Numba compiles no generator expressions.)
        if not 0 <= cell < np.inf:  # The bits of -0.0 look bad, but it is a fine cost.
            return False
    return True


@kernel
def _check(start: int, stop: int, costs: ndarray) -> bool:
    wide_vectors()
    return is_valid(costs.reshape(-1)[start:stop])


def bind_check(size: int) -> Function:
    """A function that says whether each of `size` costs is finite and >= 0."""
    return bind(_check, size, size)
