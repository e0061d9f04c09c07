"""The matrix as the engine sees it: (kept axes..., samples, feature axes...), read by boxes."""

import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask.array as da
import dask.core
import numpy as np
import zarr
from dask.optimization import cull
from dask.task_spec import Task

from hdsign_dask.engine.blocks import grid, purity
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.readers import (
    FromChunks,
    FromStore,
    FromViews,
    Reader,
    chunks_of,
    unmasked,
)
from hdsign_dask.engine.blocks.stored_array import StoredArray, from_zarr
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.stats import Array

# A shared step that stands on more tasks than this, such as a mean over the array, is not redone.
_MOST_TASKS_REDONE = 32


@dataclass(frozen=True)
class Axes:
    """The role of each of the array's axes."""

    kept: tuple[int, ...]
    sample: int
    features: tuple[int, ...]

    @property
    def order(self) -> tuple[int, ...]:
        return (*self.kept, self.sample, *self.features)

    def native(self, box: Box) -> Box:
        return tuple(box[self.order.index(axis)] for axis in range(len(box)))

    def fetch(self, reader: Reader, box: Box) -> Array:
        """Return the values in a box as (slices, rows, features)."""
        values = reader(self.native(box)).transpose(self.order)
        return values.reshape(grid.volume(box[: len(self.kept)]), len(box[len(self.kept)]), -1)


class Source(ABC):
    """The matrix, with its chunks. A slice is one label of all the kept axes."""

    in_memory = False
    """Whether any box is as cheap to read as any other."""
    reads_alone = True
    """Whether a read needs no other task."""
    copies = 1
    """How many times a box is in memory while it is read."""

    @property
    def repeats(self) -> bool:
        """Whether a second read is sure to give the same values."""
        return True

    def __init__(self, edges: grid.Edges, dtype: np.dtype[Any], token: str, axes: Axes) -> None:
        self.axes, self.itemsize, self._token, self._edges = axes, dtype.itemsize, token, edges
        self.kept_edges = [edges[axis] for axis in axes.kept]
        self.row_edges = [edges[axes.sample]]
        self.feature_edges = [edges[axis] for axis in axes.features]
        self.kept_shape = tuple(int(axis[-1]) for axis in self.kept_edges)
        self.feature_shape = tuple(int(axis[-1]) for axis in self.feature_edges)
        self.n_slices = math.prod(self.kept_shape)
        self.n_features = math.prod(self.feature_shape)
        self.n_rows = int(self.row_edges[0][-1])
        self.slice_bytes = self.n_rows * self.n_features * self.itemsize
        self.chunk_bytes = 0 if self.in_memory else math.prod(grid.extents(edges)) * self.itemsize

    @staticmethod
    def of(array: Array | da.Array, axes: Axes) -> "Source":
        """Return the source for a NumPy or Dask array."""
        stored = _stored(array)
        if stored is not None:
            return _Stored(stored, axes)
        return _Dask(array, axes) if isinstance(array, da.Array) else _Memory(array, axes)

    def cut(self, edges: grid.Edges, target: int, most: int) -> list[Array]:
        return grid.cut(edges, target, min(target, most) if self.in_memory else most)

    def read(self, graph: Graph, box: Box, *, shared: bool, after: Ref | None = None) -> Ref:
        """Add a task that reads ``box``, and that starts only ``after`` another.

        A ``shared`` read has the same key in every lazy graph, so results computed together
        share it. Any other reads the store anew, so a second pass need not hold the first.
        """
        shared = shared and after is None
        reader = self.reader(graph, [box], shared=shared)
        if not (shared and graph.lazy):
            return graph.add(_read, self.axes, reader, box, after)
        place = "-".join(map(str, self.axes.order)) + f"-{len(self.axes.kept)}"
        key: Any = (f"read-{self._token}-{place}", *[end for s in box for end in (s.start, s.stop)])
        graph.tasks[key] = Task(key, _read, self.axes, reader, box, None)
        return Ref(key)

    def read_later(self, graph: Graph, box: Box, after: Ref | None) -> Ref:
        """Add a task that gives a function to read ``box``, for a task that may not need it."""
        return graph.add(
            partial, _read, self.axes, self.reader(graph, [box]), box, after, named=_read
        )

    @abstractmethod
    def reader(self, graph: Graph, boxes: Sequence[Box], *, shared: bool = False) -> Any:
        """Return a task argument that arrives in the task as a `Reader` of ``boxes``."""


def _read(axes: Axes, reader: Reader, box: Box, _after: object) -> Array:
    return axes.fetch(reader, box)


class _Stored(Source):
    def __init__(self, array: StoredArray, axes: Axes) -> None:
        super().__init__(array.edges, array.dtype, array.token, axes)
        self._reader = FromStore(array)

    def reader(self, graph: Graph, boxes: Sequence[Box], *, shared: bool = False) -> Any:
        return self._reader


class _Memory(Source):
    in_memory = True

    def __init__(self, array: Array, axes: Axes) -> None:
        self._array = unmasked(array)
        edges = [np.array([0, size]) for size in array.shape]
        super().__init__(edges, self._array.dtype, uuid.uuid4().hex, axes)

    def reader(self, graph: Graph, boxes: Sequence[Box], *, shared: bool = False) -> Any:
        return FromViews(
            {box: self._array[grid.index(box)] for box in map(self.axes.native, boxes)}
        )


class _Dask(Source):
    reads_alone = False
    copies = 2

    def __init__(self, array: da.Array, axes: Axes) -> None:
        self._array = array
        super().__init__(grid.edges_of(array.chunks), array.dtype, array.name, axes)
        # Edges have no empty chunks, so a chunk's number there may differ from Dask's.
        self._numbers = [np.flatnonzero(sizes).tolist() for sizes in array.chunks]

    @property
    def repeats(self) -> bool:
        return not self._opaque

    @cached_property
    def _graph(self) -> tuple[dict[Any, Any], dict[Any, Any], str]:
        """The array's tasks, their dependencies, and the name in its chunks' keys.

        Under Dask's query planning that name is not the array's own.
        """
        keys: list[Any] = list(dask.core.flatten(self._array.__dask_keys__()))
        return *cull(dict(self._array.__dask_graph__()), keys), keys[0][0]

    @cached_property
    def _opaque(self) -> set[Any]:
        return purity.unknown_tasks(*self._graph[:2])

    @cached_property
    def _tasks(self) -> tuple[dict[Any, Any], dict[Any, Any], set[Any]]:
        """The array's tasks, their dependencies, and the keys that a reader may compute itself."""
        tasks, needs, _ = self._graph
        needs = {key: set(own) - {key} for key, own in needs.items()}  # A future names itself.
        users = dask.core.reverse_dict(needs)
        depth = dict[Any, int]()
        cheap = set()
        for key in dask.core.toposort(tasks, dependencies=needs):
            depth[key] = 1 + sum(depth[need] for need in needs[key])
            costly = len(users[key]) > 1 and depth[key] > _MOST_TASKS_REDONE
            if dask.core.istask(tasks[key]) and not costly and key not in self._opaque:
                cheap.add(key)
        return tasks, needs, cheap

    def reader(self, graph: Graph, boxes: Sequence[Box], *, shared: bool = False) -> Any:
        tasks, needs, cheap = self._tasks
        if next(iter(tasks)) not in graph.tasks:
            graph.tasks.update(tasks)
        chunks = {box: self._chunks(box) for box in map(self.axes.native, boxes)}
        pending: list[Any] = [(self._graph[2], *at) for under in chunks.values() for at in under]
        own: dict[Any, Any] = {}
        inputs: dict[Any, Ref] = {}
        while pending:
            key = pending.pop()
            if shared or key not in cheap:
                inputs[key] = Ref(key)
            elif key not in own:
                own[key] = tasks[key]
                pending.extend(needs[key])
        reader = FromChunks(self._graph[2], chunks, own, {})
        return Task(None, FromChunks.given, reader, list(inputs), *inputs.values())

    def _chunks(self, box: Box) -> dict[tuple[int, ...], Box]:
        return {
            tuple(numbers[i] for numbers, i in zip(self._numbers, at, strict=True)): chunk
            for at, chunk in chunks_of(box, self._edges).items()
        }


def _stored(array: Array | da.Array) -> StoredArray | None:
    """Return the store behind an array that is nothing but a store, so that boxes are read
    directly.
    """
    if not isinstance(array, da.Array):
        return None
    key, layers = f"original-{array.name}", getattr(array.dask, "layers", {})
    origin = layers.get(key, {}).get(key)
    getter = getattr(getattr(layers.get(array.name), "task", None), "func", None)
    if not getattr(getattr(getter, "func", getter), "__module__", "").startswith(
        ("dask.", "_operator")
    ):
        return None  # The user's own function stands between the store and the values.
    if isinstance(origin, zarr.Array):
        return from_zarr(origin, array.name)
    if type(origin).__name__ == "ImplicitToExplicitIndexingAdapter":  # A file opened by xarray.
        return StoredArray(origin, grid.edges_of(array.chunks), array.name)
    return origin if isinstance(origin, StoredArray) else None
