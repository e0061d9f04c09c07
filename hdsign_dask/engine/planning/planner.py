"""Make a `Plan` from shape, chunks and budget, or refuse. Nothing here reads data."""

import math
from dataclasses import replace

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.planning.memory import BLOCK_BYTES, USABLE, Model
from hdsign_dask.engine.planning.plan import Plan, Route
from hdsign_dask.engine.planning.problem import Problem
from hdsign_dask.engine.planning.routing import Router
from hdsign_dask.engine.planning.sizing import DoesNotFit, Load, Sizer
from hdsign_dask.engine.runtime.resources import Resources, format_bytes
from hdsign_dask.errors import InputError

_FEW_READS = 16


def make_plan(
    problem: Problem,
    resources: Resources,
    *,
    fewer_threads: bool = False,
    route: Route | None = None,
) -> Plan:
    """Plan for the budget, with ``fewer_threads`` if need be. ``route`` forces that route."""
    plan = _first_fit(problem, resources, fewer_threads, route)
    if plan is not None:
        return _with_fewer_reads(plan, route) if fewer_threads else plan
    needed = 1000.0
    while not _first_fit(problem, replace(resources, memory=int(needed)), fewer_threads, route):
        needed = float(f"{max(needed, resources.memory) * 1.25:.2g}")
    raise refusal(problem, resources, needed)


def plan_column_sweeps(problem: Problem, resources: Resources) -> Plan:
    """One pass over blocks of whole columns, for work that holds only a few numbers a sample."""
    source, model = problem.source, Model(problem, resources)
    for cells in _cell_counts(problem, resources):
        sizer, subsets = Sizer(model, cells), np.arange(len(problem.sizes))
        numbers = len(subsets) * (model.copies + 2 * len(problem.options.weights))
        numbers *= problem.kind.weighing(problem.options, int(problem.group_sizes.max()))
        held = 8 * cells * source.n_rows * numbers
        least = model.reading(max(sizer.column_bytes, model.smallest_block))
        room = (model.usable - held) / resources.threads
        if room >= least:
            load = Load("wide", tuple(range(len(problem.groups))), subsets)
            one = sizer.one_pass(load, held, 0, room)
            return Plan(problem, resources, [replace(one, keep=False)])
    needed = (held + resources.threads * least) / USABLE
    raise refusal(problem, resources, needed * 1.05)


def refusal(problem: Problem, resources: Resources, needed: float) -> InputError:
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
    # Tiles cost many reads, so fewer cells at a time, then fewer threads, are tried before them.
    threads = _halvings(resources.threads) if fewer_threads else [resources.threads]
    attempts = [(t, c, False) for t in threads[:3] for c in _cell_counts(problem, resources)]
    for count, cells, tiles in attempts + [(t, 1, True) for t in threads]:
        model = Model(problem, replace(resources, threads=count))
        try:
            return Router(Sizer(model, cells), tiles, route).best()
        except DoesNotFit:
            continue
    return None


def _with_fewer_reads(plan: Plan, route: Route | None) -> Plan:
    """Many threads share a small budget as small blocks, so each chunk is read many times.

    Then each halving of the threads is taken to be worth it if it quarters the reads.
    """
    problem, resources = plan.problem, plan.resources
    if plan.bytes_read <= _FEW_READS * problem.source.n_cells * problem.source.cell_bytes:
        return plan
    others = (
        _first_fit(problem, replace(resources, threads=threads), False, route)
        for threads in _halvings(resources.threads)[1:]
    )
    plans = [plan, *filter(None, others)]
    return min(plans, key=lambda one: one.bytes_read / one.resources.threads**2)


def _halvings(count: int) -> list[int]:
    return [count >> shift for shift in range(count.bit_length())]


def _cell_counts(problem: Problem, resources: Resources) -> list[int]:
    """How many cells of the kept axes to take at a time, the best first."""
    source = problem.source
    a_cell = source.n_rows * max(source.n_features * source.itemsize, 8 * min(source.n_rows, 256))
    share = source.n_cells // (4 * resources.threads * resources.workers)
    fused = max(1, min(BLOCK_BYTES // a_cell, share))
    chunk = 1 if source.in_memory else math.prod(grid.extents(source.kept_edges))
    return [fused, *_halvings(chunk)] if fused > chunk else _halvings(chunk)
