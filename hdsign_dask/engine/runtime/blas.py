"""One BLAS thread while our tasks run: Dask's threads times BLAS's threads is far slower."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


@lru_cache(maxsize=1)
def _libraries(_n_modules: int) -> tuple[ThreadpoolController, ThreadpoolController]:
    """Return the BLAS libraries with one setting for the process, and those with one a thread.

    Looking for libraries is slow, and only an import can bring a new one.
    """
    blas = ThreadpoolController().select(user_api="blas")
    shared = [
        one["filepath"]
        for one in blas.info()
        if one["internal_api"] != "mkl" and one.get("threading_layer") != "openmp"
    ]
    own = [one["filepath"] for one in blas.info() if one["filepath"] not in shared]
    return blas.select(filepath=shared), blas.select(filepath=own)


class _SharedLimit:
    """The limit for the whole process, which holds from the first task in to the last task out.

    threadpoolctl lets only the thread that set such a limit lift it, so it has a thread of its own.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                is_set, self._lift = threading.Event(), threading.Event()
                self._holder = threading.Thread(target=self._hold, args=[is_set], daemon=True)
                self._holder.start()
                is_set.wait()
            self._users += 1

    def __exit__(self, *_error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._lift.set()
                self._holder.join()

    def _hold(self, is_set: threading.Event) -> None:
        try:
            with _libraries(len(sys.modules))[0].limit(limits=1):
                is_set.set()
                self._lift.wait()
        finally:
            is_set.set()


_SHARED = _SharedLimit()


@contextmanager
def single_threaded() -> Iterator[None]:
    with _SHARED, _libraries(len(sys.modules))[1].limit(limits=1):
        yield
