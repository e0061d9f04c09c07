"""Numba, which is slow to import: the modules that use it are imported where they are needed."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Return the function so that it is compiled at its first call, and runs without the GIL."""
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True)(function))
    except RuntimeError:  # Neither the install nor the home folder can hold a cache.
        return cast(_Function, numba.njit(nogil=True)(function))
