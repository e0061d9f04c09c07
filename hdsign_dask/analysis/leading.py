"""What drives chosen rows of a result: their leading features, and the radii of their samples."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from hdsign_dask.analysis.analysis import Analysis
from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.engine.planning.planner import plan_column_sweeps
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.contributions import leading
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.io.labels import plain
from hdsign_dask.stats import Array


class Explanation(NamedTuple):
    features: list[tuple[str, float]]
    """Labels and contributions, the largest first."""
    radii: dict[str, float]
    """By sample."""


def explain(
    analysis: Analysis, result: xr.Dataset, rows: Sequence[int], count: int, resources: Resources
) -> dict[int, Explanation]:
    """For those of the result's flat ``rows`` that have a statistic.

    Under scales fitted pair by pair, the ``diagonal`` scales stand in.
    """
    rows = [row for row in rows if not np.isnan(result["statistic"].values.flat[row])]
    if not rows:
        return {}
    request, problem = analysis.request, analysis.problem
    cells, groups, sets, labels = np.unravel_index(rows, analysis.tabulator.shape)
    wanted, subsets = np.unique(sets, return_inverse=True)
    options = request.options if problem.kind.weigh else replace(request.options, scale="diagonal")
    chosen = problem.subsets and problem.subsets.take(np.searchsorted(analysis.tested, wanted))
    plan = plan_column_sweeps(replace(problem, options=options, subsets=chosen), resources)
    jobs = [Job(*map(int, job)) for job in zip(cells, groups, subsets, strict=True)]
    graph = Graph()
    with request.naming_faults():
        found = graph.compute(leading(graph, plan, set(jobs), count))

    best = result["best_weight"].values.ravel() if "best_weight" in result else None
    tops = []
    for row, job, label in zip(rows, jobs, labels, strict=True):
        weight, *others = options.members[label]
        if others and best is not None:
            weight = next(one for one in options.members[label] if one.name == best[row])
        at, top = options.weights.index(weight), found[job][0]
        sound = np.isfinite(top.shares[at])
        tops.append((top.features[at][sound], top.shares[at][sound]))
    cohort = request.cohort
    names = iter(_labels(cohort, cohort.feature_dims, np.concatenate([f for f, _ in tops])))
    samples = _labels(cohort, [cohort.sample_dim], None)
    explained = {}
    for row, job, (_, shares) in zip(rows, jobs, tops, strict=True):
        radii = zip(request.groups.rows[job.group], found[job][1].tolist(), strict=True)
        explained[row] = Explanation(
            [(next(names), share) for share in shares.tolist()],
            {samples[at]: radius for at, radius in radii if not math.isnan(radius)},
        )
    return explained


def _labels(cohort: Cohort, dims: Sequence[object], flat: Array | None) -> list[str]:
    """The labels at flat positions along ``dims``, or all of them."""
    x, shape = cohort.x, [cohort.x.sizes[dim] for dim in dims]
    flat = np.arange(np.prod(shape)) if flat is None else flat
    if len(flat) == 0:
        return []
    parts = [
        map(str, plain(x[dim].variable[at].values) if dim in x.coords else at)
        for dim, at in zip(dims, np.unravel_index(flat, shape), strict=True)
    ]
    if len(dims) == 1:
        return list(parts[0])
    return [
        " ".join(f"{dim}={label}" for dim, label in zip(dims, one, strict=True))
        for one in zip(*parts, strict=True)
    ]
