"""Pack the jobs of one route into as few passes as will fit."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.planning.memory import BLOCK_BYTES
from hdsign_dask.engine.planning.plan import Pass
from hdsign_dask.engine.planning.sizing import NO_SUBSETS, DoesNotFit, Load, Sizer
from hdsign_dask.stats import Array
from hdsign_dask.stats.model import Cost

_FEWEST_TO_SHUFFLE = 4
_OF_A_FULL_PASS = 0.8
"""The share of its room that a pass fills where scratch space makes one more pass cheap. That
leaves some for the files that are mapped, and for what the allocator keeps of the last pass.
"""


def pack(sizer: Sizer, load: Load, cost: Cost) -> Iterator[Pass]:
    """Yield the passes of a load, with memory split between the threads and what is held.

    ``cost`` is that of the streamed subsets.
    """
    memory, source, sizes = sizer.memory, sizer.source, sizer.problem.sizes[load.gathered]
    columns = sizer.features(load.gathered) if len(sizes) else NO_SUBSETS
    assert columns is not None
    wanted = cost.held.sum() + len(columns) * sizer.column_bytes
    single = max(cost.held.max(initial=0), sizes.max(initial=0) * sizer.column_bytes)
    scratch = cost.scratch.max(initial=0)
    line = sizer.column_bytes if load.route != "tall" else 0
    least = scratch + memory.reading(max(line, memory.smallest_block))
    least = max(least, sizer.gathering(sizes).max(initial=0))
    strip = 0 if source.in_memory else line * math.prod(grid.extents(source.feature_edges))
    if load.route == "tall" and not source.in_memory:  # A whole strip of rows, at most.
        strip = min(
            sizer.value_bytes * source.n_features * grid.extents(source.row_edges)[0], BLOCK_BYTES
        )
    block = max(strip, BLOCK_BYTES // (2 if len(load.streamed) else 4))
    ample = scratch + memory.reading(block, load.route)
    if len(sizes):  # A batch has its table of columns twice, and what its thread read stays mapped.
        ample = max(ample, sizer.gathering(sizes).max() + 2 * BLOCK_BYTES)
    spare = (memory.usable - max(single, memory.usable / 2)) / sizer.threads
    room = max((memory.usable - wanted) / sizer.threads, min(ample, spare), least)
    hold = memory.usable - sizer.threads * room + 1
    if hold < single:
        raise DoesNotFit
    if wanted <= hold:
        yield sizer.one_pass(load, wanted, scratch, room)
    elif memory.resources.workers >= _FEWEST_TO_SHUFFLE and len(sizes):
        if len(load.streamed):
            yield from pack(sizer, load._replace(gathered=NO_SUBSETS), cost)
        yield from _shuffled(sizer, load, hold, room)
    else:
        if sizer.problem.may_use_scratch and not sizer.problem.lazy:
            hold = max(single, _OF_A_FULL_PASS * hold)
        for some, held in list(_bins(sizer, load, cost.held, hold)):
            yield sizer.one_pass(some, held, scratch, room)


def _shuffled(sizer: Sizer, load: Load, hold: float, room: float) -> Iterator[Pass]:
    """Yield passes whose gathered columns are spread over all workers.

    A third of each worker holds its share of them, a third the copies made while they are dealt
    out, and a third the shards that its threads are at.
    """
    subsets, third = sizer.problem.subsets, hold / 3 / sizer.column_bytes
    assert subsets is not None
    ids = load.gathered[subsets.by_first_feature(load.gathered)]
    for span in grid.spans(
        subsets.sizes[ids], int(third * sizer.memory.resources.workers), len(ids)
    ):
        one = sizer.one_pass(Load("wide", load.groups, NO_SUBSETS, ids[span]), hold, 0, room)
        yield replace(one, shard_columns=max(1, int(third / sizer.threads)))


def _bins(sizer: Sizer, load: Load, held: Array, hold: float) -> Iterator[tuple[Load, float]]:
    """Yield loads that fit in ``hold`` bytes, with their bytes. Neighbouring subsets share one."""
    subsets = sizer.problem.subsets
    assert subsets is not None
    ids = np.append(load.streamed, load.gathered)
    order = subsets.by_first_feature(ids)
    ids, costs = ids[order], np.append(held, np.full(len(load.gathered), -1))[order]
    seen, start, used = np.zeros(sizer.source.n_features, bool), 0, 0.0

    def close(stop: int) -> Load:
        own, adds_up = ids[start:stop], costs[start:stop] >= 0
        return load._replace(streamed=own[adds_up], gathered=own[~adds_up])

    for at, (subset, cost) in enumerate(zip(ids.tolist(), costs.tolist(), strict=True)):
        members = subsets[subset] if cost < 0 else NO_SUBSETS
        alone = max(cost, len(members) * sizer.column_bytes)
        more = alone - np.count_nonzero(seen[members]) * sizer.column_bytes
        if used + more > hold:
            yield close(at), used
            for earlier in close(at).gathered.tolist():
                seen[subsets[earlier]] = False
            start, used, more = at, 0.0, alone
        seen[members], used = True, used + more
    yield close(len(ids)), used
