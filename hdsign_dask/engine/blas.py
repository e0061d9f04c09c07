"""One BLAS thread while our tasks run: Dask's threads times BLAS's threads is far slower."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _Limit:
    """The setting is one for the process, so the first task in sets it and the last restores it."""

    lock = threading.Lock()
    users = 0
    original: Any = None


@contextmanager
def single_threaded() -> Iterator[None]:
    with _Limit.lock:
        if _Limit.users == 0:
            _Limit.original = _controller().limit(limits=1, user_api="blas")
        _Limit.users += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if _Limit.users == 0:
                _Limit.original.restore_original_limits()
