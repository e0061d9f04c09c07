"""Steer glibc's allocator: reuse memory within a pass, and give it back between passes."""

import ctypes
import sys
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_REUSED = 20_000_000


def give_back() -> None:
    """Return freed memory to the system. glibc keeps it for each thread, which adds up."""
    if "pyarrow" in sys.modules:
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    _call("malloc_trim", 0)


@cache
def keep_blocks_on_the_heap() -> None:
    """Reuse freed blocks, rather than map each afresh at a page fault for every page.

    glibc comes to these settings by itself once it has freed a large array, but never in a worker
    of `distributed`, whose nanny fixes the trim threshold.
    """
    _call("mallopt", _M_MMAP_THRESHOLD, _LARGEST_REUSED)
    _call("mallopt", _M_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)


def _call(name: str, *args: int) -> None:
    function = getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
    if function is not None:
        function(*args)
