"""Each feature's share of the statistic: all of them as a Dask array, or the largest few."""

import itertools
from collections.abc import Callable, Collection, Iterator
from operator import call
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.kinds.features import first_sweep
from hdsign_dask.engine.kinds.kind import Case, Setting
from hdsign_dask.engine.kinds.scaling import Weighed, scaled_slabs
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.sweeps import ByJob, Stage
from hdsign_dask.engine.runtime.faults import Fault
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.engine.runtime.partials import add
from hdsign_dask.stats import Array
from hdsign_dask.stats.features.leading import Top

_MOST_PICTURED = 400


def _weighed(
    graph: Graph, plan: Plan, jobs: Collection[Job] | None = None
) -> Iterator[tuple[Stage, Ref]]:
    """Each stage that has some of ``jobs``, after the sweeps that weigh their samples."""
    (one,), weigh = plan.passes, plan.problem.kind.weigh
    assert weigh is not None
    for cells in one.cell_boxes:
        stage = Stage(graph, plan.problem, one, cells)
        stage.jobs = [job for job in stage.jobs if jobs is None or job in jobs]
        if stage.jobs:
            yield stage, weigh(stage)


def _shares(part: Part, setting: Setting, weighed: Weighed) -> Array:
    """(share and shift, weights, the part's columns)"""
    found, start = np.full((2, len(weighed.weights), len(part.columns)), np.nan), 0
    for clean, _, factors in scaled_slabs(part, setting, weighed.fit) if weighed.lenses else ():
        own, start = found[:, :, start : start + clean.x.shape[1]], start + clean.x.shape[1]
        for weight, lens in enumerate(weighed.lenses):
            own[0, weight], shifts = lens.shares(clean.x)
            own[1, weight] = shifts[0] if len(shifts) == 1 else np.nan
        if factors is not None:
            own[1] /= np.where(factors > 0, factors, np.nan)
        if clean.omitted_columns is not None:
            own[1][:, clean.omitted_columns] = np.nan
    return found


def all_shares(graph: Graph, plan: Plan, unwrap: Callable[[Any], Any]) -> tuple[da.Array, da.Array]:
    """The shares and shifts, (kept axes..., groups, 2, weights, feature axes...), and each
    sample's radius and weights, (kept axes..., 1 + weights, samples).

    ``unwrap`` raises the error for a `Fault`.
    """
    problem, (one,) = plan.problem, plan.passes
    cell_edges, box_edges = map(grid.edges_from, (one.cell_boxes, one.selection.boxes))
    n_groups, n_weights = len(problem.groups), len(problem.options.weights)
    features, samples, raiser = {}, {}, graph.data(unwrap)
    for at, (stage, weighed) in zip(_numbers(cell_edges), _weighed(graph, plan), strict=True):
        weighed, cells = stage.each(_converged, weighed), tuple(map(len, stage.cell_box))
        table = graph.add(_sample_table, weighed, problem.groups, cells, problem.source.n_rows)
        samples[(*at, 0, 0)] = graph.last(call, raiser, table)
        blocks = zip(stage.by_block(_shares, weighed), one.selection.boxes, strict=True)
        for box_at, (by_job, box) in zip(_numbers(box_edges), blocks, strict=True):
            shares = graph.add(_stacked, by_job, (*cells, n_groups, 2, n_weights, *map(len, box)))
            features[(*at, 0, 0, 0, *box_at)] = graph.last(call, raiser, shares)
    kept, boxes = ([np.diff(axis).tolist() for axis in e] for e in (cell_edges, box_edges))
    return (
        graph.array(features, [*kept, [n_groups], [2], [n_weights], *boxes], float),
        graph.array(samples, [*kept, [1 + n_weights], [problem.source.n_rows]], float),
    )


def _numbers(edges: grid.Edges) -> list[tuple[int, ...]]:
    return list(itertools.product(*(range(len(axis) - 1) for axis in edges)))


def _converged(case: Case, weighed: Weighed) -> Weighed:
    if weighed.fit is not None and not weighed.fit.converged:
        raise Fault("fit", case.cell, None, None)
    return weighed


def _sample_table(
    weighed: dict[Job, Weighed], groups: tuple[Array, ...], cells: tuple[int, ...], n_rows: int
) -> Array:
    tables: dict[int, Array] = {}
    for job, one in sorted(weighed.items()):
        values = np.vstack([one.radii, one.weights])
        table = tables.setdefault(job.cell, np.full((len(values), n_rows), np.nan))
        table[:, groups[job.group]] = np.where(np.isnan(one.radii), np.nan, values)
    return np.reshape(list(tables.values()), (*cells, -1, n_rows))


def _stacked(shares: dict[Job, Array], shape: tuple[int, ...]) -> Array:
    return np.reshape([shares[job] for job in sorted(shares)], shape)


class Portrait(NamedTuple):
    """Of one test."""

    tops: tuple[Top, ...]
    """For each weight; none if there is no test."""
    radii: Array
    cosines: tuple[Array, Array] | None
    """Some of the group's rows, and the cosines between their signs."""


def portraits(graph: Graph, plan: Plan, jobs: Collection[Job], pictured: Job | None) -> Ref:
    """The task that gives the `Portrait` of each of ``jobs``; the ``pictured`` one has cosines."""
    found = []
    for stage, weighed in _weighed(graph, plan, jobs):
        states = graph.add(_marked, weighed, pictured)
        found.append(stage.each(_portrait, weighed, stage.sweep(_look, states)))
    return graph.tree(found, add)


def _marked(weighed: dict[Job, Weighed], pictured: Job | None) -> ByJob:
    return ByJob((job, (one, job == pictured)) for job, one in weighed.items())


def _shown(weighed: Weighed) -> Array:
    """Of the samples that count, those to picture. A fixed draw follows no pattern of theirs."""
    count = len(weighed.lenses[0].places)
    return np.sort(np.random.default_rng(0).permutation(count)[:_MOST_PICTURED])


def _look(part: Part, setting: Setting, state: tuple[Weighed, bool]) -> tuple[Any, Array | None]:
    (weighed, pictured), gram = state, None
    if pictured and weighed.lenses:
        for clean, _, _ in scaled_slabs(part, setting, weighed.fit):
            rows = weighed.lenses[0].residuals(clean.x)[_shown(weighed)]
            gram = add(gram, rows @ rows.T)
    return first_sweep(part, setting, weighed), gram


def _portrait(_case: Case, weighed: Weighed, sums: tuple[Any, Array | None]) -> Portrait:
    (seen, gram), cosines = sums, None
    if gram is not None:
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        cosines = weighed.lenses[0].places[_shown(weighed)], gram / lengths / lengths[:, None]
    return Portrait(seen.tops if seen else (), weighed.radii, cosines)
