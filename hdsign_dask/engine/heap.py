"""Give freed memory back to the system, so that the process stays near its budget."""

import ctypes
import sys


def give_back() -> None:
    """glibc keeps what each thread freed for that thread alone, which adds up between passes."""
    if "pyarrow" in sys.modules:
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim is not None:
        trim(0)
