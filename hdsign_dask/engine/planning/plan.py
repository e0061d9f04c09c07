"""The plan of a job: its passes over the store, each with a route and blocks that fit memory."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.planning.problem import Problem
from hdsign_dask.engine.planning.selection import Selection
from hdsign_dask.engine.reducers.catalogue import Route, reducer_of
from hdsign_dask.engine.runtime.resources import Resources, format_bytes
from hdsign_dask.stats import Array


@dataclass(frozen=True)
class Pass:
    """Tests that share their reads. The pass is made once for each box of slices."""

    route: Route
    groups: tuple[int, ...]
    streamed: Array
    """The subsets whose partial sums are added up over blocks."""
    gathered: Array
    """The subsets whose columns are collected and tested in memory; wide route only."""
    slice_boxes: list[Box]
    selection: Selection
    rows: list[range]
    """The blocks of rows on the tall route, the sides of the tiles on the tiled one, else all rows.
    """
    slab_entries: int
    """The size in which a block is cast to float64."""
    batch_bytes: int
    held: int
    """The bytes that are alive between the tasks of one stage."""
    per_thread: int
    parallel: int
    """How many tasks can run at once, on all workers together."""
    keep: bool = False
    """Whether many sweeps hold the blocks in memory, rather than reading them each time."""
    tile_selection: Selection | None = None
    shard_columns: int | None = None
    """The most gathered columns that lie together, where they are spread over a cluster."""

    @property
    def only_gathers(self) -> bool:
        """Whether each worker needs nothing of this pass's blocks but some subsets' columns."""
        return len(self.streamed) == 0 and self.shard_columns is None

    def bytes_moved(self, problem: Problem, workers: int) -> int:
        """Return roughly the bytes that cross between workers, if no two tasks that
        meet share one.
        """
        source, sizes = problem.source, problem.sizes
        column = source.n_rows * source.itemsize
        rows = [len(problem.groups[g]) for g in self.groups]
        blocks, moved = len(self.selection.boxes), 0.0
        if self.route == "tall":
            moved += len(self.rows) * len(rows) * 16 * float(np.sum(sizes[self.streamed] ** 2.0))
        else:
            each = sum(8 * n * (n if self.route == "wide" else 200) for n in rows)
            moved += each * float(np.minimum(sizes[self.streamed], blocks).sum())
        members = float(sizes[self.gathered].sum())
        if self.shard_columns is not None:
            steps = 1 + math.ceil(math.log10(max(members / self.shard_columns, 1)))
            moved += column * members * steps
        elif members:
            moved += column * min(members, self.selection.offsets[-1]) * (workers - 1)
        return int(moved * source.n_slices) * (workers > 1)

    def bytes_read(self, problem: Problem, sweeps: int | None = None) -> int:
        """Return the bytes that the pass decodes, not counting the rounds of a fit of scales.

        ``sweeps`` takes the place of the reducer's own number of sweeps.
        """
        source = problem.source

        def covered(boxes: list[Box], edges: grid.Edges) -> int:
            if source.in_memory:
                return sum(map(grid.volume, boxes))
            return sum(grid.covered_volume(box, edges) for box in boxes)

        rows = covered([(span,) for span in self.rows], source.row_edges)
        columns = covered(self.selection.boxes, source.feature_edges)
        options = problem.options_on(self.route)
        reads = reducer_of(self.route, options).reads(options, int(problem.group_sizes.max()))
        reads = reads if sweeps is None else sweeps
        entries = rows * columns * (1 if self.keep or len(self.streamed) == 0 else reads)
        if self.tile_selection is not None:
            tiles = covered(self.tile_selection.boxes, source.feature_edges)
            entries = source.n_rows * columns * reads + rows * len(self.rows) * tiles
        return entries * covered(self.slice_boxes, source.kept_edges) * source.itemsize


@dataclass(frozen=True)
class ScratchLayout:
    """The files in scratch space: one for each box of the selection and each run of rows."""

    selection: Selection
    """The columns of all the passes that it serves."""
    rows: list[range]
    is_direct: bool
    """Whether each batch of subsets fetches its own columns, so that a pass holds none."""

    def serves(self, one: Pass) -> bool:
        """Return whether a pass takes its whole columns from here. Tiles never do."""
        if self.selection.features is None:
            return one.route in ("tiled", "features")
        return one.only_gathers

    def size(self, problem: Problem) -> int:
        """Return the bytes of all the files."""
        source = problem.source
        return int(self.selection.offsets[-1]) * source.n_rows * source.n_slices * source.itemsize


@dataclass(frozen=True)
class Plan:
    """The passes that answer a problem within the memory of these resources."""

    problem: Problem
    resources: Resources
    passes: list[Pass]
    scratch: ScratchLayout | None = None

    @property
    def bytes_read(self) -> int:
        """The bytes that are decoded. Each worker fills its own scratch space."""
        if self.scratch is None:
            return sum(one.bytes_read(self.problem) for one in self.passes)
        problem, served = self.problem, self.scratch.serves
        first = next(one for one in self.passes if served(one))
        filling = replace(
            first, selection=self.scratch.selection, rows=self.scratch.rows, tile_selection=None
        )
        others = sum(
            one.bytes_read(problem, 0 if served(one) else None)
            for one in self.passes
            if not (served(one) and one.tile_selection is None)
        )
        return others + filling.bytes_read(problem, 1) * self.resources.workers

    @property
    def peak(self) -> int:
        """The planned bytes of one worker, for the pass that needs most."""
        threads = self.resources.threads
        return max((one.held + threads * one.per_thread for one in self.passes), default=0)

    @property
    def routes(self) -> list[str]:
        names = [one.route for one in self.passes if len(one.streamed)]
        return sorted({*names, *("gather" for one in self.passes if len(one.gathered))})

    def describe(self) -> dict[str, str]:
        """Return the plan in words, as ``--dry-run`` shows it."""
        source, read = self.problem.source, self.bytes_read
        size = source.n_slices * source.slice_bytes
        moved = sum(one.bytes_moved(self.problem, self.resources.workers) for one in self.passes)
        more = ", before the rounds of the fit" * self.problem.options.fits_scales
        more += ", after the pass over all features" * self.problem.needs_background
        kept = 0 if self.scratch is None else self.scratch.size(self.problem)
        return {
            "tests": f"{self.problem.n_tests:,}",
            "route": " + ".join(self.routes) or "none",
            "passes": str(len(self.passes)),
            "reads": f"{format_bytes(read)}, {read / size:.3g} times the data{more}",
            **({"scratch": f"{format_bytes(kept)} on each worker's disk"} if kept else {}),
            **({"moved": f"up to about {format_bytes(moved)} between workers"} if moved else {}),
            "memory": f"{format_bytes(self.peak)} of {format_bytes(self.resources.memory)} "
            f"a worker, on {self.resources.threads} thread(s)",
        }
