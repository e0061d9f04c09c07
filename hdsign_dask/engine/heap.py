"""Steer the allocator: reuse memory within a pass, and give it back between passes."""

import ctypes
import sys
from functools import cache

import numpy as np

_LARGEST_REUSED = 20_000_000


def give_back() -> None:
    """glibc keeps what each thread freed for that thread alone, which adds up between passes."""
    if "pyarrow" in sys.modules:
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim is not None:
        trim(0)


@cache
def keep_blocks_on_the_heap() -> None:
    """glibc maps each large array afresh, at a page fault for every page, until it has seen a
    larger one freed. So show it one, which is never touched.
    """
    np.empty(_LARGEST_REUSED, np.uint8)
