"""Give each job its route, for one choice of threads and of slices at a time."""

from collections.abc import Iterator

import numpy as np

from hdsign_dask.engine.planning.packing import pack
from hdsign_dask.engine.planning.plan import Pass, Plan
from hdsign_dask.engine.planning.scratch_layout import with_scratch
from hdsign_dask.engine.planning.sizing import NO_SUBSETS, DoesNotFit, Load, Sizer
from hdsign_dask.engine.reducers.catalogue import Route
from hdsign_dask.stats import Array
from hdsign_dask.stats.model import Cost
from hdsign_dask.stats.models import is_wide


def best_plan(sizer: Sizer, may_tile: bool, forced: Route | None) -> Plan:
    """Return the plan that reads least, or raise `DoesNotFit`. A route may be ``forced``."""
    problem, sizes, n = sizer.problem, sizer.problem.sizes, int(sizer.problem.group_sizes.max())
    small, wide = np.zeros(len(sizes), bool), is_wide(n, sizes, problem.options)
    if problem.subsets is not None and forced is None:
        # Past this size a subset's columns take more room than its partial Gram matrices.
        small = sizes <= max(2048, 8 * n)
        # A tall subset is tried both ways below, so it may take more of a thread's room.
        shares = np.where(wide, 3 * sizer.threads, sizer.threads + 0.5)
        small &= sizer.gathering(sizes) <= sizer.memory.usable / shares
    plans: list[Plan] = []
    for gathered in [small, small & wide] if (small & ~wide).any() else [small]:
        try:
            loads = [
                one for share in problem.shares() for one in _loads(sizer, *share, gathered, forced)
            ]
            passes = [one for load in loads for one in _passes(sizer, load, may_tile, forced)]
        except DoesNotFit:
            continue
        plans.append(with_scratch(Plan(problem, sizer.memory.resources, passes), sizer))
        if len(plans[0].passes) == 1:
            break
    if not plans:
        raise DoesNotFit
    return plans[0] if len(plans) == 1 else min(plans, key=lambda plan: plan.bytes_read)


def _loads(
    sizer: Sizer, everyone: tuple[int, ...], own: Array, small: Array, forced: Route | None
) -> Iterator[Load]:
    """Yield the loads of some groups and their ``own`` subsets. The ``small`` are gathered."""
    problem, groups, large = sizer.problem, np.array(everyone), own & ~small
    wide = np.array(
        [is_wide(n, problem.sizes, problem.options) for n in problem.group_sizes[groups]]
    )
    if forced is not None:
        wide[:] = forced == "wide"
    count, gathered = np.where(large, wide.sum(axis=0), -1), np.flatnonzero(own & small)
    for number in sorted(set(count[large].tolist()), reverse=True):
        subsets = np.flatnonzero(count == number)
        on_wide = wide[:, subsets[0]]
        # Small subsets ride on the reads of large ones.
        along, gathered = (gathered, NO_SUBSETS) if on_wide.all() else (NO_SUBSETS, gathered)
        yield Load("wide", tuple(groups[on_wide].tolist()), subsets, along)
        yield Load("tall", tuple(groups[~on_wide].tolist()), subsets)
    yield Load("wide", everyone, NO_SUBSETS, gathered)
    if problem.options.needs_features:  # Gathered subsets get that pass while they are in memory.
        yield Load("features", everyone, np.flatnonzero(large))


def _passes(sizer: Sizer, load: Load, may_tile: bool, forced: Route | None) -> Iterator[Pass]:
    """Yield the passes of a load by its own route, and by tiles for the subsets that do not fit."""
    (route, groups, subsets, along), problem, memory = load, sizer.problem, sizer.memory
    if len(groups) == 0 or len(subsets) + len(along) == 0:
        return
    sizes = problem.sizes[subsets]
    costs = [memory.cost(route, problem.group_sizes[group], sizes) for group in groups]
    held = sizer.slices * np.sum([cost.held for cost in costs], axis=0)
    scratch = np.max([cost.scratch for cost in costs], axis=0)
    line = sizer.column_bytes if route != "tall" else sizer.value_bytes * sizes
    reading = memory.reading(memory.smallest_block) + 8 * line
    fits = held + sizer.threads * (scratch + reading) <= memory.usable
    fits &= forced != "tiled" or route == "features"
    if fits.any() or len(along):
        yield from pack(
            sizer, load._replace(streamed=subsets[fits]), Cost(held[fits], scratch[fits])
        )
    if fits.all():
        return
    if len(groups) > 1:
        for half in np.array_split(groups, 2):
            rest = Load(route, tuple(half.tolist()), subsets[~fits])
            yield from _passes(sizer, rest, may_tile, forced)
    elif (
        may_tile
        and route != "features"
        and not (problem.options.fits_pairs or problem.options.rotates)
    ):
        yield from (sizer.tiled(groups[0], int(subset)) for subset in subsets[~fits])
    else:
        raise DoesNotFit
