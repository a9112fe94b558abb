"""Share a kernel's work between threads.

These are plain Python threads. Numba's own pool would change torch's OpenMP settings, and abort
in a forked child such as a DataLoader worker.
"""

import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch

from .jit import Function

# Waking a thread takes about as long as reading this many cells.
_CELLS_PER_THREAD = 1 << 18


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdewa")


def spread(kernel: Function, arguments: Sequence[Any], items: int, cells: int) -> Any:
    """Call `kernel(*arguments, start, stop)` over `range(items)`, on torch's number of threads.

    `cells` is the size of the whole job. Returns whether every call returned true.
    """
    if cells < 2 * _CELLS_PER_THREAD:
        return kernel(*arguments, 0, items)
    parts = min(torch.get_num_threads(), items, cells // _CELLS_PER_THREAD)
    edges = [items * part // parts for part in range(parts + 1)]
    pool = _pool(os.getpid())
    others = [pool.submit(kernel, *arguments, *edges[part : part + 2]) for part in range(1, parts)]
    try:
        mine = kernel(*arguments, 0, edges[1])
    finally:
        wait(others)
    return all([mine, *(other.result() for other in others)])
