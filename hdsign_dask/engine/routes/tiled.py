"""A stage that can also sweep over the tiles of its one test's Gram matrix."""

import itertools
from collections.abc import Callable
from typing import cast

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.readers import Reader
from hdsign_dask.engine.blocks.source import Axes
from hdsign_dask.engine.reducers.sweeper import States, T
from hdsign_dask.engine.routes import block_index
from hdsign_dask.engine.routes.block_index import BlockIndex
from hdsign_dask.engine.routes.stage import ByJob, Stage, own_states
from hdsign_dask.stats.pvalues.resampler import Tile
from hdsign_dask.stats.results import Job

_Band = list[tuple[Box, BlockIndex]]
"""The blocks that hold all columns of the rows on one side of a tile."""


class TiledStage(Stage):
    """The sweeper of a pass on the tiled route, which has a single job."""

    def sweep_tiles(
        self,
        products: Callable[[list[Part], *States], Tile | None],
        kernel: Callable[[Tile, *States], T],
        *states: *States,
    ) -> T:
        graph, problem, plan, source = self.graph, self.problem, self.plan, self.problem.source
        (job,), selection, bands, tiles = self.jobs, plan.tile_selection, [], []
        assert selection is not None
        for rows in plan.rows:
            if block_index.groups_in(problem, plan, rows):
                indices = block_index.of_columns(problem, plan, self.slices, selection, rows)
                boxes = [(*self.slice_box, rows, *box) for box in selection.boxes]
                bands.append(list(zip(boxes, indices, strict=True)))
        for at, other in itertools.combinations_with_replacement(range(len(bands)), 2):
            sides = [bands[at]] if at == other else [bands[at], bands[other]]
            reader = source.reader(graph, [box for band in sides for box, _ in band])
            tiles.append(
                graph.add(_tile, source.axes, reader, sides, job, products, kernel, *states)
            )
        return cast(T, self.total(tiles))


def _tile(
    axes: Axes,
    reader: Reader,
    sides: list[_Band],
    job: Job,
    products: Callable[..., Tile | None],
    kernel: Callable[..., object],
    *by_job: ByJob | None,
) -> ByJob:
    """Return the kernel's sums over the tile between two ``sides``, or of one side with itself."""
    states, tile = own_states(job, by_job), None
    width = max(len(band[0][1].groups[job.group][1]) for band in sides)
    for blocks in zip(*sides, strict=True):
        parts = [next(index.parts(axes.fetch(reader, box)))[1] for box, index in blocks]
        for slabs in zip(
            *(part.column_slabs(len(part.rows) * width) for part in parts), strict=True
        ):
            if (more := products(list(slabs), *states)) is None:
                return ByJob({job: None})
            tile = (
                more
                if tile is None
                else tile._replace(values=np.add(tile[2], more[2], out=tile[2]))
            )
            del more
        del parts, slabs
    return ByJob({job: kernel(tile, *states)})
