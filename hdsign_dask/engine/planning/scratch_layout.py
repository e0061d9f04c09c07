"""Decide whether passes take their whole columns from scratch space, and cut its files."""

import math
from dataclasses import replace

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.planning.memory import BLOCK_BYTES
from hdsign_dask.engine.planning.plan import Plan, ScratchLayout
from hdsign_dask.engine.planning.selection import select
from hdsign_dask.engine.planning.sizing import Sizer

_LONG_COLUMN = 4096
"""A column of so many bytes fills a page, so it is cheap to fetch from a file on its own."""

_WORTH_WRITING = 1.5
"""Scratch space is used where the store would otherwise be read so many times as much."""


def with_scratch(plan: Plan, sizer: Sizer) -> Plan:
    """Return the plan with scratch space, if it would decode the same chunks over and over.

    That is so where several passes gather from them, and where the sweeps before the tiles must
    cut them, because a strip of whole chunks does not fit.
    """
    problem, source = plan.problem, plan.problem.source
    if problem.subsets is None:
        passes = [one for one in plan.passes if one.route == "tiled"]
        chunks = math.prod(len(axis) - 1 for axis in source.feature_edges)
        is_needed = any(len(one.selection.boxes) > chunks for one in passes)
    else:
        passes = [one for one in plan.passes if one.only_gathers]
        is_needed = len(passes) > 1
    if not is_needed or not problem.may_use_scratch or problem.lazy or source.in_memory:
        return plan
    # Every thread has room to decode a whole chunk, and it then only turns it and writes it.
    most = sizer.memory.largest_block(min(one.per_thread for one in passes))
    chunk = math.prod(grid.extents([*source.row_edges, *source.feature_edges]))
    most = max(most, chunk * sizer.value_bytes)
    target, height = min(most, BLOCK_BYTES // 2), grid.extents(source.row_edges)[0]
    widest = max(most // (sizer.value_bytes * height), 1)
    edges = source.cut(source.feature_edges, target // sizer.column_bytes, widest)
    if problem.subsets is None:  # Each read of a sweep must lie within one strip.
        edges = list(source.feature_edges)
    features = sizer.features(np.concatenate([one.gathered for one in passes]))
    selection = select(problem, features, edges)
    row_bytes = sizer.value_bytes * max(map(grid.volume, selection.boxes))
    rows = grid.boxes(source.cut(source.row_edges, target // row_bytes, most // row_bytes))
    is_direct = source.n_rows * source.itemsize >= _LONG_COLUMN
    layout = ScratchLayout(selection, [span for (span,) in rows], is_direct)
    spared = replace(plan, scratch=layout)
    boxes = [one.selection.boxes for one in plan.passes if layout.serves(one) and features is None]
    if any(grid.volume(grid.chunks_under(box, edges)) > 1 for own in boxes for box in own):
        return plan
    return spared if plan.bytes_read >= _WORTH_WRITING * spared.bytes_read else plan
