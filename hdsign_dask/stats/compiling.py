"""Numba, which is slow to import: the modules that use it are imported where they are needed."""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Return the function so that it is compiled at its first call, and runs without the GIL.

    The machine code is kept in Numba's cache, which can save time but never fail a call.
    """
    dispatcher: Any = numba.njit(nogil=True)(function)
    # There may be no folder for a cache, and a later Numba may keep it in another way.
    with suppress(RuntimeError, OSError, AttributeError):
        dispatcher.enable_caching()
        cache = dispatcher._cache
        cache._cache_file = _CheckedFiles(cache._cache_file)
        cache._guard_against_spurious_io_errors = _ignoring_errors
    return cast(_Function, dispatcher)


@contextmanager
def _ignoring_errors() -> Iterator[None]:
    with suppress(Exception):
        yield


class _CheckedFiles:
    """Numba's files of one function, with a checksum on each entry.

    The sum covers the entry's signature too, since two processes can pick one file for two entries.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def load(self, key: Any) -> Any:
        checksum, content = self._files.load(key)
        return pickle.loads(content) if checksum == _checksum(key, content) else None

    def save(self, key: Any, data: Any) -> None:
        content = numba.core.serialize.dumps(data)
        entry = _checksum(key, content), content
        try:
            self._files.save(key, entry)
        except Exception:  # The index may be damaged, so it is begun anew.
            self._files.flush()
            self._files.save(key, entry)


def _checksum(key: Any, content: bytes) -> bytes:
    return hashlib.sha256(str(key).encode() + content).digest()
