"""What drives chosen rows of a result: their leading features, and their samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hdsign_dask.analysis.analysis import Analysis
from hdsign_dask.analysis.cohort import Namer
from hdsign_dask.analysis.request import Request
from hdsign_dask.engine.planning.planner import plan_per_feature
from hdsign_dask.engine.routes.contributions import Portrait, portraits
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import MIN_SAMPLES
from hdsign_dask.stats.results import Job


class Explanation(NamedTuple):
    features: list[tuple[str, float, bool]]
    """Each leading feature's label, contribution and whether it went up, the largest first."""
    samples: dict[str, list[Any]] | None
    """The `name`, `group`, `radius` and two `axes` of some samples, for the first row alone."""


def explain(
    analysis: Analysis, result: xr.Dataset, rows: Sequence[int], count: int, resources: Resources
) -> dict[int, Explanation]:
    """Return an explanation of each of the result's flat ``rows`` that has a statistic."""
    rows = [row for row in rows if not np.isnan(result["statistic"].values.flat[row])]
    if not rows:
        return {}
    request, problem = analysis.request, analysis.problem
    shape = request.shape(analysis.frame.sizes.get("set", 1) if analysis.per_set else 1)
    slices, groups, sets, labels = np.unravel_index(rows, shape)
    wanted, subsets = np.unique(list(map(analysis.subset_of, groups, sets)), return_inverse=True)
    options = replace(request.options, alternative="dense", leading=count)
    chosen = problem.subsets and problem.subsets.take(wanted)
    plan = plan_per_feature(
        replace(problem, options=options, subsets=chosen, owners=None), resources
    )
    jobs = [Job(*map(int, job)) for job in zip(slices, groups, subsets, strict=True)]
    graph = Graph()
    with request.naming_faults():
        found = graph.compute(portraits(graph, plan, set(jobs), jobs[0]))

    best = result["best_weight"].values.ravel() if "best_weight" in result else None
    tops = {}
    for row, job, label in zip(rows, jobs, labels, strict=True):
        weight, *others = options.members[label]
        if others and best is not None:
            weight = next(one for one in options.members[label] if one.name == best[row])
        if found[job].tops:
            tops[row] = found[job].tops[options.weights.index(weight)]
    flat = np.concatenate([np.zeros(0, int), *(top.features for top in tops.values())])
    known = analysis.feature_names
    names = iter(Namer(request.cohort).features(flat) if known is None else known[flat])
    samples = _samples(request, request.rows[jobs[0].group], found[jobs[0]])
    return {
        row: Explanation(
            [(next(names), *one) for one in zip(top.shares.tolist(), top.up.tolist(), strict=True)],
            samples if row == rows[0] else None,
        )
        for row, top in tops.items()
    }


def _samples(request: Request, rows: Array, portrait: Portrait) -> dict[str, list[Any]] | None:
    """Return the samples to picture, on the first two principal axes of their signs."""
    if portrait.cosines is None or len(portrait.cosines[0]) < MIN_SAMPLES:
        return None
    (places, cosines), design = portrait.cosines, request.design
    values, axes = (one[..., :-3:-1] for one in np.linalg.eigh(cosines))
    axes *= np.sqrt(np.maximum(values, 0)) * np.where(axes.sum(axis=0) < 0, -1, 1)
    groups: list[Any] = [""] * len(places)
    if design.compares:
        given, levels = design.groups.values, design.groups.levels
        groups = [levels[int(one)] if levels else one for one in given[rows[places]].tolist()]
    return {
        "name": Namer(request.cohort).samples(rows[places]),
        "group": groups,
        "radius": portrait.radii[places].tolist(),
        "axes": axes.tolist(),
    }
