"""Make a `Plan` from shape, chunks and budget, or refuse. Nothing here reads data."""

import math
from dataclasses import replace

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.planning.memory import BLOCK_BYTES, USABLE, MemoryModel
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.planning.problem import Problem
from hdsign_dask.engine.planning.routing import best_plan
from hdsign_dask.engine.planning.sizing import DoesNotFit, Load, Sizer
from hdsign_dask.engine.reducers.catalogue import Route
from hdsign_dask.engine.runtime.resources import Resources, format_bytes
from hdsign_dask.errors import InputError
from hdsign_dask.stats.models import model_of

_FEW_READS = 16
_MOST_BANDS = 256


def make_plan(
    problem: Problem,
    resources: Resources,
    *,
    fewer_threads: bool = False,
    route: Route | None = None,
) -> Plan:
    """Return a plan within the budget, with ``fewer_threads`` if need be. ``route`` forces one."""
    plan = _first_fit(problem, resources, fewer_threads, route)
    if plan is not None:
        return _with_fewer_reads(plan, route) if fewer_threads else plan
    needed = 1000.0
    while not _first_fit(problem, replace(resources, memory=int(needed)), fewer_threads, route):
        needed = float(f"{max(needed, resources.memory) * 1.25:.2g}")
    raise refusal(problem, resources, needed)


def plan_per_feature(
    problem: Problem, resources: Resources, more: int = 0, scratch: int = 0
) -> Plan:
    """Return a plan of the per-feature pass alone, which holds only a few numbers a sample.

    A caller that holds ``more`` numbers for each sample, or needs ``scratch`` bytes, says so.
    """
    source, memory = problem.source, MemoryModel(problem, resources)
    for slices in _slice_counts(problem, resources):
        sizer, subsets = Sizer(memory, slices), np.arange(len(problem.sizes))
        numbers = len(subsets) * (memory.copies + 2 * len(problem.options.weights))
        numbers *= model_of(problem.options).fit_numbers(
            problem.options, int(problem.group_sizes.max())
        )
        held = (
            8 * slices * source.n_rows * (numbers + more) * max(len(problem.options.contrasts), 1)
        )
        least = scratch + memory.reading(max(sizer.column_bytes, memory.smallest_block))
        room = (memory.usable - held) / resources.threads
        if room >= least:
            load = Load("features", problem.tested_groups, subsets)
            one = sizer.one_pass(load, held, scratch, room)
            return Plan(problem, resources, [replace(one, keep=False)])
    needed = (held + resources.threads * least) / USABLE
    raise refusal(problem, resources, needed * 1.05)


def refusal(problem: Problem, resources: Resources, needed: float) -> InputError:
    """Return the error for a job that needs more bytes than the budget."""
    source = problem.source
    chunks = f", in chunks of {format_bytes(source.chunk_bytes)}" if source.chunk_bytes else ""
    return InputError(
        f"This job needs about {format_bytes(needed)} of memory a worker, and the budget is "
        f"{format_bytes(resources.memory)} ({source.n_rows:,} samples by {source.n_features:,} "
        f"features{chunks}). Raise memory, or use smaller chunks or fewer threads a worker."
    )


def _first_fit(
    problem: Problem, resources: Resources, fewer_threads: bool, route: Route | None
) -> Plan | None:
    # Tiles cost many reads, so fewer slices at a time, then fewer threads, are tried before them.
    threads = _halvings(resources.threads) if fewer_threads else [resources.threads]
    attempts = [(t, c, 0) for t in threads[:3] for c in _slice_counts(problem, resources)]
    attempts += [(t, 1, bands) for t in threads for bands in _band_counts(problem)]
    for count, slices, bands in attempts:
        options = replace(problem.options, bands=bands) if bands > 1 else problem.options
        own = problem if options is problem.options else replace(problem, options=options)
        memory = MemoryModel(own, replace(resources, threads=count))
        try:
            return best_plan(Sizer(memory, slices), bands > 0, route)
        except DoesNotFit:
            continue
    return None


def _with_fewer_reads(plan: Plan, route: Route | None) -> Plan:
    """Return a plan with fewer threads, if that saves most of the reads.

    Many threads share a small budget as small blocks, so each chunk is read many times. Each
    halving of the threads is taken to be worth it if it quarters the reads.
    """
    problem, resources = plan.problem, plan.resources
    if plan.bytes_read <= _FEW_READS * problem.source.n_slices * problem.source.slice_bytes:
        return plan
    others = (
        _first_fit(problem, replace(resources, threads=threads), False, route)
        for threads in _halvings(resources.threads)[1:]
    )
    plans = [plan, *filter(None, others)]
    return min(plans, key=lambda one: one.bytes_read / one.resources.threads**2)


def _band_counts(problem: Problem) -> list[int]:
    """Return the choices of `Options.bands`, the best first. Each band takes a read."""
    return _halvings(_MOST_BANDS)[::-1] if problem.options.design.related else [1]


def _halvings(count: int) -> list[int]:
    return [count >> shift for shift in range(count.bit_length())]


def _slice_counts(problem: Problem, resources: Resources) -> list[int]:
    """Return the choices of how many slices to take at a time, the best first."""
    source = problem.source
    a_slice = source.n_rows * max(source.n_features * source.itemsize, 8 * min(source.n_rows, 256))
    share = source.n_slices // (4 * resources.threads * resources.workers)
    fused = max(1, min(BLOCK_BYTES // a_slice, share))
    chunk = 1 if source.in_memory else math.prod(grid.extents(source.kept_edges))
    return [fused, *_halvings(chunk)] if fused > chunk else _halvings(chunk)
