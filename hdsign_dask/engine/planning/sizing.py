"""Cut one pass into blocks that fit the room of a thread."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.planning.memory import BLOCK_BYTES, SLAB_BYTES, MemoryModel
from hdsign_dask.engine.planning.plan import Pass
from hdsign_dask.engine.planning.selection import Selection, distinct, select
from hdsign_dask.engine.reducers.catalogue import Route
from hdsign_dask.stats import Array
from hdsign_dask.stats.models import model_of

NO_SUBSETS = np.zeros(0, np.int64)
_SMALLEST_TILE = 16
_MOST_TILES_A_ROW = 500
_MOST_BLOCKS = 10_000


class DoesNotFit(Exception):
    """This choice of threads and slices cannot hold the job."""


class Load(NamedTuple):
    """The jobs that are to share a route. These are the first fields of a `Pass`."""

    route: Route
    groups: tuple[int, ...]
    streamed: Array
    gathered: Array = NO_SUBSETS


class Sizer:
    """Cuts passes into blocks, for one choice of threads and of slices at a time."""

    def __init__(self, memory: MemoryModel, slices: int) -> None:
        """Prepare for passes that take up to ``slices`` slices at a time."""
        self.memory, self.problem, self.source = memory, memory.problem, memory.problem.source
        self.threads = memory.resources.threads
        self.parallel = self.threads * memory.resources.workers
        self.slice_edges = grid.cut(self.source.kept_edges, slices, slices)
        self.slices = math.prod(grid.extents(self.slice_edges))
        self.value_bytes = self.slices * self.source.itemsize
        self.column_bytes = self.value_bytes * self.source.n_rows

    def gathering(self, sizes: Array) -> Array:
        """Return the scratch bytes of a thread for a gathered subset of each of these sizes."""
        each = [
            self.memory.gathered(n, sizes) for n in set(self.problem.group_sizes.tolist()) - {0}
        ]
        scratch: Array = np.max(each, axis=0) + 2.0 * self.column_bytes * sizes
        return scratch

    def features(self, subsets: Array) -> Array | None:
        """Return the distinct features of some subsets, or None if all features are tested."""
        if self.problem.subsets is None:
            return None
        return distinct(self.problem.subsets.take(subsets).members, self.source.n_features)

    def one_pass(self, load: Load, held: float, scratch: float, room: float) -> Pass:
        """Return a pass whose blocks fit the ``room`` of a thread, beside its ``scratch`` bytes."""
        source, tall = self.source, load.route == "tall"
        features = self.features(np.append(load.streamed, load.gathered))
        width = source.n_features if features is None else len(features)
        data = self.column_bytes * width
        spare = int(room - scratch) - data // self.threads
        keep = self.memory.holds_reads(load.route) and len(load.streamed) > 0
        keep = keep and spare >= self.memory.reading(min(data // (4 * self.threads), BLOCK_BYTES))
        most = self.memory.largest_block(spare if keep else int(room - scratch), load.route)
        target = self._target(data, most)
        rows = [range(source.n_rows)]
        if tall:
            row_bytes = self.value_bytes * width
            edges = source.cut(source.row_edges, target // row_bytes, most // row_bytes)
            rows = [span for (span,) in grid.boxes(edges)]
        height = max(map(len, rows))
        if tall and features is None:
            selection = select(self.problem, None, [axis[[0, -1]] for axis in source.feature_edges])
        else:
            target = min(target, self.memory.part_bytes(load.route)) if tall else target
            selection = self._select(features, height, target, most)
        widest = width if tall else max(map(grid.volume, selection.boxes))
        reading = self.memory.reading(self.value_bytes * height * widest, load.route)
        # A competitive batch scores each feature once, so sets that overlap much gain by its size.
        shares = (
            self.problem.options.competitive and self.problem.sizes[load.gathered].sum() > 8 * width
        )
        batch = int(min(room / 3, BLOCK_BYTES * (2 if shares else 0.5)))
        gathering = self.gathering(self.problem.sizes[load.gathered]).max(initial=0)
        return Pass(
            *load,
            grid.boxes(self.slice_edges),
            selection,
            rows,
            slab_entries=max(1, min(SLAB_BYTES, most // 2) // 8),
            batch_bytes=batch,
            held=int(held) + keep * data,
            per_thread=int(max(scratch + reading, min(room, gathering + 2 * batch))),
            parallel=self.parallel,
            keep=keep,
        )

    def tiled(self, group: int, subset: int) -> Pass:
        """Return the pass that tests one subset of one group by tiles, or raise `DoesNotFit`."""
        source, subsets = self.source, np.array([subset])
        cost = self.memory.cost(
            "tiled", self.problem.group_sizes[group], self.problem.sizes[subsets]
        )
        held, scratch = float(cost.held[0]), float(cost.scratch[0])
        room = (self.memory.usable - held) / self.threads
        load = Load("tiled", (group,), subsets)
        if room < scratch + self.memory.reading(max(self.column_bytes, self.memory.smallest_block)):
            raise DoesNotFit
        if not model_of(self.problem.options).has_tiles:
            return self.one_pass(load, held, scratch, room)
        # A tile, its next term, and two slabs take half the room; two reads take the rest.
        # With gaps in a comparison, each weight has a tile of its own.
        options = self.problem.options
        arrays = 4 + 2 * len(options.weights) * (options.has_gaps and options.design.compares)
        side = math.isqrt(max(0, int(room / 2 / (arrays * 8))))
        most = self.memory.largest_block(int(room / 2)) // 2
        least = self.memory.smallest_block
        if side < max(_SMALLEST_TILE, source.n_rows / _MOST_TILES_A_ROW) or most < max(
            side * source.itemsize, least
        ):
            raise DoesNotFit
        side = min(side, -(-source.n_rows // (math.isqrt(4 * self.parallel) + 1)))
        sides = [span for (span,) in grid.boxes(source.cut(source.row_edges, side, side))]
        side = max(map(len, sides))
        tiles = self._select(self.features(subsets), side, min(most, 8 * side * side), most)
        sweeps = self.one_pass(load, held, scratch, room)
        return replace(sweeps, rows=sides, tile_selection=tiles, per_thread=int(room))

    def _target(self, data: int, most: int) -> int:
        """Return the bytes of a read: large, but small enough that every thread gets some."""
        # A small block stays in the cache; a large one pays for the n × n sum that it ends in.
        ideal = int(np.clip(32 * self.source.n_rows**2, BLOCK_BYTES // 4, BLOCK_BYTES))
        return min(
            max(ideal, data // _MOST_BLOCKS), most, max(data // (2 * self.parallel), 1_000_000)
        )

    def _select(self, features: Array | None, height: int, target: int, most: int) -> Selection:
        column = self.value_bytes * height
        edges = self.source.cut(self.source.feature_edges, target // column, most // column)
        return select(self.problem, features, edges)
