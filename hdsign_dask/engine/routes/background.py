"""The pass over all features, which comes before the sets of a screen that needs a background."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from hdsign_dask.engine.planning.memory import MemoryModel
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.planning.planner import plan_per_feature
from hdsign_dask.engine.planning.problem import Problem
from hdsign_dask.engine.reducers import background
from hdsign_dask.engine.routes.stage import Stage
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.engine.runtime.heap import give_back
from hdsign_dask.errors import InputError
from hdsign_dask.stats import Array
from hdsign_dask.stats.background import Background
from hdsign_dask.stats.competitive import scratch_bytes

Backgrounds = dict[tuple[int, int], Background]


def with_background(graph: Graph, plan: Plan) -> Plan:
    """Return the plan with each slice's and group's background in its options.

    This reads the data at once.
    """
    problem, found = plan.problem, Backgrounds()
    n, p = int(problem.group_sizes.max()), problem.source.n_features
    first, from_gram = _plan(plan, n, sampled := background.sampled_features(n, p))
    (one,) = first.passes
    for slices in one.slice_boxes:
        stage = Stage(graph, first.problem, one, slices)
        own = graph.compute(graph.keep(cast(Ref, background.reduce(stage, sampled / p, from_gram))))
        found |= {(job.slice, job.group): known for job, known in own.items()}
    give_back()
    options, absent = replace(problem.options, backgrounds=found), problem.absent
    if options.competitive and options.nan_policy == "omit":
        absent = _omitted(problem, found)
    return replace(plan, problem=replace(problem, options=options, absent=absent))


def _plan(plan: Plan, n: int, sampled: int) -> tuple[Plan, bool]:
    """Return the plan of the pass, and whether it has room for a Gram matrix and a sample."""
    options, resources = plan.problem.options, plan.resources
    whole = replace(plan.problem, subsets=None, options=options.for_background)
    scratch = scratch_bytes(n) * options.competitive
    if options.competitive and n <= min(
        background.MOST_FOR_GRAM, max(256, whole.source.n_features)
    ):
        numbers = sampled + n * MemoryModel(whole, resources).copies
        with suppress(InputError):
            return plan_per_feature(whole, resources, numbers, scratch + 5 * 8 * n * n), True
    return plan_per_feature(whole, resources, scratch=scratch), False


def _omitted(problem: Problem, found: Backgrounds) -> Array:
    """Return the samples that the background left out, (slices, rows). So must every set."""
    omitted = np.ones((problem.source.n_slices, problem.source.n_rows), bool)
    for (slice_, group), known in found.items():
        omitted[slice_, problem.groups[group]] &= np.isnan(known.radii)
    return omitted
