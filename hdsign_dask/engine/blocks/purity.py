"""Tell which tasks of a user's graph give the same result each time they run."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import Task

_TRUSTED = tuple(
    f"{name}."
    for name in (
        *("numpy", "scipy.special", "dask", "xarray", "zarr", "hdsign_dask"),
        *("builtins", "_operator", "functools", "toolz", "cytoolz"),
    )
)
_DEEPEST = 20


def repeats(task: Any) -> bool:
    """Return whether a task calls only array libraries, and draws nothing at random."""
    return all(map(_is_trusted, _callables(task, _DEEPEST)))


def _is_trusted(function: Any) -> bool:
    owner = getattr(function, "__self__", None)
    module = (
        getattr(function, "__module__", None)
        or type(function if owner is None else owner).__module__
    )
    inside = f"{module}."
    return inside.startswith(_TRUSTED) and ".random." not in inside


def _callables(value: Any, depth: int) -> Iterator[Any]:
    """Yield the functions in a task, in its arguments, and in the functions that wrap others."""
    inner: Any = ()
    if isinstance(value, Task):
        inner = value.func, value.args, value.kwargs
    elif isinstance(value, partial):
        inner = value.func, value.args, value.keywords
    elif isinstance(value, dict):
        inner = value.values()
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, np.random.Generator | np.random.BitGenerator | np.random.RandomState):
        yield type(value)
    elif callable(value) and not hasattr(value, "dependencies"):
        yield value
        cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
        inner = [*cells, *(getattr(value, name, None) for name in ("pyfunc", "first", "funcs"))]
    for one in inner if depth else ():
        yield from _callables(one, depth - 1)
