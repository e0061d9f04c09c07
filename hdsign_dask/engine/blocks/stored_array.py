"""An array on disk or behind a URL, read by slices, that names a chunk it cannot read."""

import sys
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import zarr

from hdsign_dask.engine.blocks import grid
from hdsign_dask.errors import InputError, RunError
from hdsign_dask.stats import Array

# Small enough for any budget, and one read for many small chunks.
_LARGEST_WHOLE_SHARD = 32_000_000
_SMALLEST_DASK_CHUNK = 250_000

_TOKENS: dict[int, str] = {}
"""By the id of a living Zarr array. The id alone would come back for other data."""


class StoredArray:
    """Wraps anything that takes slices. ``token`` is equal only for equal contents."""

    owner: object = None
    """An object that must live for as long as the array is read."""
    confirm: Callable[[], None] | None = None
    """Raises an error if the store has changed, where the reads do not notice that themselves."""

    def __init__(
        self,
        array: Any,
        edges: grid.Edges,
        token: str,
        title: str = "the array",
        dims: Sequence[str] | None = None,
    ) -> None:
        self.array, self.token, self.title = array, token, title
        self.shape = tuple(array.shape)
        self.dtype = np.dtype(array.dtype)
        self.ndim = len(edges)
        self.dims = dims or [f"axis {axis}" for axis in range(self.ndim)]
        # This object travels with every task, and a regular grid of any size is a few numbers.
        steps = grid.extents(edges)
        regular = all(map(np.array_equal, edges, grid.regular_edges(self.shape, steps)))
        self._steps, self._edges = steps, None if regular else edges

    @property
    def edges(self) -> grid.Edges:
        return self._edges or grid.regular_edges(self.shape, self._steps)

    def as_dask(self) -> da.Array:
        """Return a Dask array that the engine sees through.

        Tiny chunks are fused, for other uses.
        """
        edges = grid.cut(self.edges, _SMALLEST_DASK_CHUNK // self.dtype.itemsize, sys.maxsize)
        chunks = tuple(tuple(np.diff(axis).tolist()) or (0,) for axis in edges)
        meta = np.empty((0,) * self.ndim, self.dtype)
        name = f"cohort-{self.token}"
        array: da.Array = da.from_array(self, chunks, name=name, meta=meta, fancy=False)
        return array

    def __dask_tokenize__(self) -> str:
        return self.token

    def __getitem__(self, key: Any) -> Array:
        try:
            return np.asarray(self.array[key])
        except (MemoryError, IndexError, RunError):
            raise
        except Exception as error:
            raise self._unreadable(key) or error from error

    def _unreadable(self, key: Any) -> InputError | None:
        """Return the error for the chunk at fault, found by reading those under ``key``
        one by one.
        """
        box = grid.box_around(key, self.shape)
        for chunk in grid.boxes(grid.cover(box, self.edges)):
            try:
                np.asarray(self.array[grid.index(chunk)])
            except RunError:
                raise
            except Exception as error:
                number = "/".join(str(at.start) for at in grid.chunks_under(chunk, self.edges))
                spans = (
                    f"{d} {s.start} to {s.stop - 1}" for d, s in zip(self.dims, chunk, strict=True)
                )
                return InputError(
                    f"Cannot read chunk {number} of {self.title} ({', '.join(spans)}): {error}. "
                    "If the chunk is broken or lost, restore it or write the store again."
                )
        return None


def confirm_unchanged(data: Any) -> None:
    """Raise an error if a store under a Dask array has changed while it was read."""
    for name, layer in getattr(getattr(data, "dask", None), "layers", {}).items():
        origin = layer.get(name) if str(name).startswith("original-") else None
        if isinstance(origin, StoredArray) and origin.confirm is not None:
            origin.confirm()


def from_zarr(array: "zarr.Array[Any]", token: str | None = None) -> StoredArray:
    """Return a Zarr array wrapped.

    Without a ``token``, only reads of this very object are shared.
    """
    if token is None and id(array) not in _TOKENS:
        _TOKENS[id(array)] = uuid.uuid4().hex
        weakref.finalize(array, _TOKENS.pop, id(array))
    return StoredArray(array, zarr_edges(array), token or _TOKENS[id(array)], str(array.store_path))


def zarr_edges(array: "zarr.Array[Any]") -> list[Array]:
    """Return the pieces in which to read a Zarr array: shards if they are small, else chunks."""
    shards = array.shards or array.chunks
    small = np.prod(shards) * array.dtype.itemsize <= _LARGEST_WHOLE_SHARD
    return grid.regular_edges(array.shape, shards if small else array.chunks)
