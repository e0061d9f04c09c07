"""Add up a function of whole columns over all slices and samples, outside any test."""

from collections.abc import Callable

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.readers import Reader
from hdsign_dask.engine.blocks.source import Axes, Source
from hdsign_dask.engine.planning.memory import BLOCK_BYTES, SLAB_BYTES, MemoryModel
from hdsign_dask.engine.planning.planner import refusal
from hdsign_dask.engine.planning.problem import Problem
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.partials import Sums, add, add_all

_SLABS_ALIVE = 12

Kernel = Callable[[Array, int], Sums]
"""Takes float64 columns, (slices × samples, features), and the position of the first."""


def fold(source: Source, resources: Resources, kernel: Kernel[Sums], held: int = 0) -> Sums:
    """Return the kernel's sum over a source with one feature axis.

    Its results take ``held`` bytes.
    """
    problem, rows = Problem(source, (), 0.0, Options.parse()), source.n_slices * source.n_rows
    memory, column = MemoryModel(problem, resources), rows * source.itemsize
    width = max(1, min(SLAB_BYTES, memory.usable // 16 // _SLABS_ALIVE) // (8 * rows))
    own = _SLABS_ALIVE * 8 * rows * min(width, source.n_features) + 6 * held
    needed = own + memory.reading(max(column, memory.smallest_block))
    threads = min(resources.threads, memory.usable // needed)
    if threads == 0:
        raise refusal(problem, resources, 1.25 * needed)
    most = memory.largest_block(memory.usable // threads - own) // column
    edges = source.cut(source.feature_edges, BLOCK_BYTES // column, most)
    everyone = *map(range, source.kept_shape), range(source.n_rows)
    boxes, graph = [(*everyone, *box) for box in grid.boxes(edges)], Graph(threads=threads)
    accumulators = []
    for some in np.array_split(range(len(boxes)), min(threads * resources.workers, len(boxes))):
        own_boxes = [boxes[at] for at in some]
        accumulators.append(
            graph.add(
                _accumulate, kernel, source.axes, source.reader(graph, own_boxes), own_boxes, width
            )
        )
    total: Sums = graph.compute(graph.tree(accumulators, add))
    return total


def _accumulate(
    kernel: Kernel[Sums], axes: Axes, reader: Reader, boxes: list[Box], width: int
) -> Sums:
    def of(box: Box) -> Sums:
        block = axes.fetch(reader, box).reshape(-1, len(box[-1]))
        return add_all(
            kernel(block[:, at : at + width].astype(np.float64), box[-1].start + at)
            for at in range(0, block.shape[1], width)
        )

    return add_all(map(of, boxes))
