"""The code that fetches a box of the matrix inside a task, for each kind of input."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import dask.core
import numpy as np
from dask.optimization import cull

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.stored_array import StoredArray
from hdsign_dask.stats import Array

Reader = Callable[[Box], Array]
"""Returns the values in a box, which is given in the array's own axis order."""

PART_BYTES = 32_000_000
"""Stores decode many chunks at once, so no single read covers much more than this."""

_ROWS_COPIED = 128
"""So few rows are turned into columns at a time that they stay in the cache."""


@dataclass(frozen=True)
class FromStore:
    """The reader of an array in a store."""

    array: StoredArray

    def __call__(self, box: Box) -> Array:
        edges = self.array.edges
        most = min(grid.volume(box), PART_BYTES // self.array.dtype.itemsize)
        if grid.covered_volume(box, edges) <= most:
            return self.array[grid.index(box)]
        parts = grid.boxes(grid.cut(grid.cover(box, edges), most, np.iinfo(np.int64).max))
        wanted = [grid.overlap(part, box) for part in parts]
        return _assemble(box, ((part, self.array[grid.index(part)]) for part in wanted))


@dataclass(frozen=True)
class FromViews:
    """The reader of an array in memory, which carries only the boxes that its task needs."""

    views: dict[Box, Array]

    def __call__(self, box: Box) -> Array:
        return self.views[box]


@dataclass(frozen=True)
class FromChunks:
    """Takes the chunks of a Dask array from ``inputs``, or computes them here by ``tasks``."""

    name: str
    chunks: dict[Box, dict[tuple[int, ...], Box]]
    """The chunks under each box, by their numbers."""
    tasks: dict[Any, Any]
    inputs: dict[Any, Any]

    def given(self, keys: list[Any], *values: Any) -> "FromChunks":
        return FromChunks(self.name, self.chunks, self.tasks, dict(zip(keys, values, strict=True)))

    def __call__(self, box: Box) -> Array:
        under = self.chunks[box].items()
        return _assemble(box, ((chunk, self._chunk((self.name, *at))) for at, chunk in under))

    def _chunk(self, key: Any) -> Array:
        if key in self.inputs:
            return dense(self.inputs[key])
        reachable, _ = cull(dict.fromkeys(self.inputs) | self.tasks, [key])
        tasks = {name: task for name, task in reachable.items() if name in self.tasks}
        return dense(dask.core.get(tasks, [key], cache=dict(self.inputs))[0])


def chunks_of(box: Box, edges: grid.Edges) -> dict[tuple[int, ...], Box]:
    numbers = itertools.product(*grid.chunks_under(box, edges))
    return dict(zip(numbers, grid.boxes(grid.cover(box, edges)), strict=True))


def copy_columns(block: Array, wanted: Array | None, out: Array) -> None:
    """Copy the ``wanted`` columns of a block, or all, into ``out``, (slices, columns, rows)."""
    for values, columns in zip(block, out, strict=True):
        for top in range(0, len(values), _ROWS_COPIED):
            some = values[top : top + _ROWS_COPIED]
            columns[:, top : top + _ROWS_COPIED] = (
                some if wanted is None else some.take(wanted, 1)
            ).T


def unmasked(array: Array) -> Array:
    """Return a plain array, in which masked entries are missing values."""
    if np.ma.is_masked(array):
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
    return np.asarray(array)


def dense(chunk: Any) -> Array:
    return unmasked(chunk.todense() if hasattr(chunk, "todense") else chunk)


def _assemble(box: Box, pieces: Iterable[tuple[Box, Array]]) -> Array:
    """Return the values in ``box`` from pieces that cover it, holding one piece at a time."""
    whole: Array | None = None
    for piece, values in pieces:
        if piece == box:
            return values
        if whole is None:
            whole = np.empty([len(span) for span in box], values.dtype)
        elif not np.can_cast(values.dtype, whole.dtype):
            whole = whole.astype(np.result_type(whole, values))
        common = grid.overlap(piece, box)
        whole[grid.index(common, box)] = values[grid.index(common, piece)]
    assert whole is not None
    return whole
