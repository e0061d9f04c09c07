"""What drives chosen rows of a result: their leading features, and their samples."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hdsign_dask.analysis.analysis import Analysis, unless_fault
from hdsign_dask.analysis.cohort import Namer
from hdsign_dask.analysis.question.dates import days_a_year
from hdsign_dask.analysis.request import Request
from hdsign_dask.engine.planning.planner import plan_per_feature
from hdsign_dask.engine.routes.contributions import Portrait, all_contributions, portraits
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import MIN_SAMPLES
from hdsign_dask.stats.results import Job


class Explanation(NamedTuple):
    features: list[tuple[str, float, bool]]
    """Each leading feature's label, contribution and whether it went up, the largest first."""
    samples: dict[str, Any] | None
    """The `name`, `group`, `radius` and two `axes` of some samples, for the first row alone."""


def explain(
    analysis: Analysis, result: xr.Dataset, rows: Sequence[int], count: int, resources: Resources
) -> dict[int, Explanation]:
    """Return an explanation of each of the result's flat ``rows`` that has a statistic."""
    rows = [row for row in rows if not np.isnan(result["statistic"].values.flat[row])]
    if not rows:
        return {}
    request, problem = analysis.request, analysis.problem
    shape = request.shape(analysis.n_sets)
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


def _samples(request: Request, rows: Array, portrait: Portrait) -> dict[str, Any] | None:
    """Return the samples to picture, on the first two principal axes of their signs."""
    if portrait.cosines is None or len(portrait.cosines[0]) < MIN_SAMPLES:
        return None
    (places, cosines), design = portrait.cosines, request.design
    values, axes = (one[..., :-3:-1] for one in np.linalg.eigh(cosines))
    axes *= np.sqrt(np.maximum(values, 0)) * np.where(axes.sum(axis=0) < 0, -1, 1)
    groups: list[Any] = [""] * len(places)
    year = design.groups.days_a_year if design.compares else None
    if design.compares:
        given, levels = design.groups.values, design.groups.levels
        given = given if year is None else given * days_a_year() / year
        groups = [levels[int(one)] if levels else one for one in given[rows[places]].tolist()]
    return {
        "name": Namer(request.cohort).samples(rows[places]),
        "group": groups,
        "trend": design.groups.name,
        "are_dates": year is not None,
        "radius": portrait.radii[places].tolist(),
        "axes": axes.tolist(),
    }


def shifts_of_row(analysis: Analysis, row: int, resources: Resources) -> Array:
    """Return the shift of every feature, in their shape, for the slice and group of a flat row.

    A feature with a missing value has none, unless the test itself lets it or its samples count.
    """
    request, given = analysis.request, analysis.request.options
    slice_, group, _, label = np.unravel_index(row, request.shape(analysis.n_sets))
    options = replace(
        given,
        scale="none",
        calibration="normal",
        alternative="dense",
        competitive=False,
        shared_draws=False,
        leading=0,
        nan_policy="omit_features" if given.nan_policy == "raise" else given.nan_policy,
    )
    plan = plan_per_feature(replace(request.problem(), options=options), resources)
    features, _ = all_contributions(
        Graph(lazy=True), plan, partial(unless_fault, Namer(request.cohort))
    )
    kept = np.unravel_index(slice_, features.shape[: len(request.cohort.kept_dims)])
    return np.asarray(features[(*kept, group, 1, options.member_columns[label][0])].compute())
