"""Tell which tasks of a user's graph give the same result each time they run."""

import builtins
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import dask.core
import numpy as np
from dask.task_spec import DataNode, Task

_TRUSTED_CODE = tuple(
    f"{name}."
    for name in (
        *("numpy", "scipy.special", "dask", "xarray", "zarr", "hdsign_dask"),
        *("builtins", "_operator", "operator", "functools", "toolz", "cytoolz"),
    )
)
_TRUSTED_DATA = _TRUSTED_CODE + tuple(
    f"{name}."
    for name in (
        *("scipy.sparse", "pandas", "h5py", "h5netcdf", "netCDF4", "anndata", "cftime"),
        *("distributed", "datetime", "pathlib", "_thread", "collections"),
    )
)
_WITH_A_STATE = (builtins.next, builtins.open, builtins.input, builtins.eval, builtins.exec)
_DEEPEST = 20


def unknown_tasks(tasks: Mapping[Any, Any], needs: Mapping[Any, Any]) -> set[Any]:
    """Return the keys of the tasks that may not repeat themselves.

    Such a task has code or an object from outside the array libraries, or draws at random. So does
    one that is handed such an object, whose methods it may call. A chunk is only an array.
    """
    found = {
        key for key, task in tasks.items() if not all(map(_is_trusted, _within(task, _DEEPEST)))
    }
    users = dask.core.reverse_dict(dict(needs)) if found else {}
    pending = [key for key in found if not isinstance(key, tuple)]
    while pending:
        new = set(users.get(pending.pop(), ())) - found
        found |= new
        pending += [key for key in new if not isinstance(key, tuple)]
    return found


def _is_trusted(value: Any) -> bool:
    if isinstance(value, np.ufunc):  # Any other was made from a function, as by frompyfunc.
        homes = np, np._core.umath, sys.modules.get("scipy.special")  # type: ignore[attr-defined]
        return any(getattr(home, value.__name__, None) is value for home in homes)
    if isinstance(value, Iterator) or any(value is one for one in _WITH_A_STATE):
        return False
    owner = getattr(value, "__self__", None) if callable(value) else None
    # A function's globals tell its home, even where it has taken the name of one that it wraps.
    module = getattr(value, "__globals__", {}).get("__name__") if callable(value) else None
    if module is None and isinstance(value, type | type(len)):
        module = value.__module__
    inside = f"{module or type(value if owner is None else owner).__module__}."
    trusted = _TRUSTED_CODE if callable(value) else _TRUSTED_DATA
    return inside.startswith(trusted) and ".random." not in inside


def _within(value: Any, depth: int) -> Iterator[Any]:
    """Yield the functions and objects in a task, in its arguments, and in what wraps others."""
    inner: Any = ()
    if isinstance(value, Task):
        inner = value.func, value.args, value.kwargs
    elif isinstance(value, DataNode):
        inner = [value.value]
    elif isinstance(value, partial):
        inner = value.func, value.args, value.keywords
    elif isinstance(value, dict):
        inner = value.values()
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        inner = value.flat[:100].tolist()
    elif not isinstance(value, str | int | float | slice):
        yield value
        if callable(value) and not isinstance(value, type):
            cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
            held = [one for one in getattr(value, "__dict__", {}).values() if callable(one)]
            inner = [*cells, *held, *(getattr(value, name, None) for name in ("first", "funcs"))]
    for one in inner if depth else ():
        yield from _within(one, depth - 1)
