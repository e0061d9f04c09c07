"""Numba, which is slow to import: the modules that use it are imported where they are needed."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, reorders: bool = False) -> _Function:
    """Compiled at its first call. It runs without the interpreter's lock.

    If it ``reorders`` the terms of its sums, they can use the processor's vector units.
    """
    options: Any = {"nogil": True, "fastmath": {"reassoc"} if reorders else False}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the home folder can hold a cache.
        return cast(_Function, numba.njit(**options)(function))
