"""The per-feature pass on its own: all contributions as a Dask array, or the largest few."""

import itertools
from collections.abc import Callable, Collection, Iterator
from functools import partial
from operator import call
from typing import NamedTuple, cast

import dask.array as da
import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.reducers.per_feature import FeatureSums, Fitted, fit_models, scan
from hdsign_dask.engine.reducers.sweeper import Test
from hdsign_dask.engine.routes.stage import Stage
from hdsign_dask.engine.runtime.faults import Fault
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.features.leading import Top
from hdsign_dask.stats.partials import add
from hdsign_dask.stats.results import Job

_MOST_PICTURED = 400


def _stages(graph: Graph, plan: Plan, jobs: Collection[Job] | None = None) -> Iterator[Stage]:
    """Yield the stages of a plan with one pass, narrowed to ``jobs`` if those are given."""
    (one,) = plan.passes
    for slices in one.slice_boxes:
        stage = Stage(graph, plan.problem, one, slices)
        stage.jobs = [job for job in stage.jobs if jobs is None or job in jobs]
        if stage.jobs:
            yield stage


def all_contributions(
    graph: Graph, plan: Plan, unwrap: Callable[[Array | Fault], Array]
) -> tuple[da.Array, da.Array]:
    """Return the features' contributions and shifts, and the samples' radii and weights.

    The first array is (kept axes..., groups, 2, weights, feature axes...), and the second is
    (kept axes..., 1 + weights, samples). ``unwrap`` raises the error for a `Fault`.
    """
    problem, (one,) = plan.problem, plan.passes
    slice_edges, box_edges = map(grid.edges_from, (one.slice_boxes, one.selection.boxes))
    n_groups, n_weights = len(problem.groups), len(problem.options.weights)
    features, samples, raiser = {}, {}, graph.data(unwrap)
    for at, stage in zip(_numbers(slice_edges), _stages(graph, plan), strict=True):
        fitted, shape = stage.each(_keeping_all, fit_models(stage)), [*map(len, stage.slice_box)]
        table = graph.add(_sample_table, fitted, problem.groups, shape, problem.source.n_rows)
        samples[(*at, 0, 0)] = graph.last(call, raiser, table)
        blocks = zip(stage.by_block(scan, fitted), one.selection.boxes, strict=True)
        for box_at, (sums, box) in zip(_numbers(box_edges), blocks, strict=True):
            chunk = graph.add(_chunk, sums, [*shape, n_groups], [2, n_weights, *map(len, box)])
            features[(*at, 0, 0, 0, *box_at)] = graph.last(call, raiser, chunk)
    kept, boxes = ([np.diff(axis).tolist() for axis in e] for e in (slice_edges, box_edges))
    return (
        graph.array(features, [*kept, [n_groups], [2], [n_weights], *boxes], float),
        graph.array(samples, [*kept, [1 + n_weights], [problem.source.n_rows]], float),
    )


def _numbers(edges: grid.Edges) -> list[tuple[int, ...]]:
    return list(itertools.product(*(range(len(axis) - 1) for axis in edges)))


def _keeping_all(test: Test, fitted: Fitted) -> Fitted:
    if fitted.scales is not None and not fitted.scales.converged:
        raise Fault("fit", test.job.slice, None, None)
    return fitted._replace(keeps_all=True)


def _sample_table(
    fitted: dict[Job, Fitted], groups: tuple[Array, ...], shape: list[int], n_rows: int
) -> Array:
    tables: dict[int, Array] = {}
    for job, (fit, *_) in sorted(fitted.items()):
        values = np.vstack([fit.radii, fit.weights])
        table = tables.setdefault(job.slice, np.full((len(values), n_rows), np.nan))
        table[:, groups[job.group]] = np.where(np.isnan(fit.radii), np.nan, values)
    return np.reshape(list(tables.values()), (*shape, -1, n_rows))


def _chunk(sums: dict[Job, FeatureSums | None], tests: list[int], shape: list[int]) -> Array:
    """Return one block's contributions, (*tests, *shape). They are NaN where there is no test."""
    slices = {slice_: at for at, slice_ in enumerate(sorted({job.slice for job in sums}))}
    chunk = np.full((len(slices), tests[-1], *shape), np.nan)
    for job, one in sums.items():
        if one is not None:
            own = np.concatenate(one.contributions, axis=2)
            chunk[slices[job.slice], job.group] = own.reshape(shape)
    return chunk.reshape(*tests, *shape)


class Portrait(NamedTuple):
    """What a report shows of one test."""

    tops: tuple[Top, ...]
    """The leading features under each weight. There are none if the test cannot be made."""
    radii: Array
    cosines: tuple[Array, Array] | None
    """Some of the group's rows, and the cosines between their signs."""


def portraits(graph: Graph, plan: Plan, jobs: Collection[Job], pictured: Job) -> Ref:
    """Return the task that gives the `Portrait` of each job. The ``pictured`` one has cosines."""
    parts = []
    for stage in _stages(graph, plan, jobs):
        fitted = stage.each(partial(_picturing, pictured), fit_models(stage))
        parts.append(cast(Ref, stage.each(_portrait, fitted, stage.sweep(scan, fitted))))
    return graph.tree(parts, add)


def _picturing(pictured: Job, test: Test, fitted: Fitted) -> Fitted:
    if test.job != pictured or not fitted.models:
        return fitted
    # A fixed draw follows no pattern in the order of the samples.
    drawn = np.random.default_rng(0).permutation(len(fitted.models[0].places))
    return fitted._replace(pictured=np.sort(drawn[:_MOST_PICTURED]))


def _portrait(_test: Test, fitted: Fitted, sums: FeatureSums | None) -> Portrait:
    cosines = None
    if sums is not None and (products := sums.pictured) is not None:
        lengths = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.inf))
        cosines = fitted.models[0].places[fitted.pictured], products / lengths / lengths[:, None]
    return Portrait(sums.tops if sums else (), fitted.fit.radii, cosines)
