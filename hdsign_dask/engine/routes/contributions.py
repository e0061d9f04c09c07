"""Each feature's share of the statistic: all of them as a Dask array, or the largest few."""

import itertools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from operator import call
from typing import Any

import dask.array as da
import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.kinds.kind import Case, Setting
from hdsign_dask.engine.kinds.scaling import Weighed, scaled_slabs
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.sweeps import Stage
from hdsign_dask.engine.runtime.faults import Fault
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.engine.runtime.partials import add
from hdsign_dask.stats import Array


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
    """(weights, the part's columns)"""
    if weighed.shares is None or not weighed.converged:
        return np.full((len(weighed.weights), len(part.columns)), np.nan)
    slabs = scaled_slabs(part, setting, weighed.fit)
    return np.hstack([weighed.shares(clean.x) for clean, _, _ in slabs])


def all_shares(graph: Graph, plan: Plan, unwrap: Callable[[Any], Any]) -> tuple[da.Array, da.Array]:
    """The shares, (kept axes..., groups, weights, feature axes...), and each sample's radius and
    weights, (kept axes..., 1 + weights, samples). ``unwrap`` raises the error for a `Fault`.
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
            shares = graph.add(_stacked, by_job, (*cells, n_groups, n_weights, *map(len, box)))
            features[(*at, 0, 0, *box_at)] = graph.last(call, raiser, shares)
    kept, boxes = ([np.diff(axis).tolist() for axis in e] for e in (cell_edges, box_edges))
    return (
        graph.array(features, [*kept, [n_groups], [n_weights], *boxes], float),
        graph.array(samples, [*kept, [1 + n_weights], [problem.source.n_rows]], float),
    )


def _numbers(edges: grid.Edges) -> list[tuple[int, ...]]:
    return list(itertools.product(*(range(len(axis) - 1) for axis in edges)))


def _converged(case: Case, weighed: Weighed) -> Weighed:
    if not weighed.converged:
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


@dataclass(frozen=True)
class Top:
    """The largest shares and their flat feature positions, each (weights, at most ``count``)."""

    count: int
    shares: Array
    features: Array

    @staticmethod
    def of(count: int, shares: Array, features: Array) -> "Top":
        if shares.shape[1] > count:
            some = np.argpartition(-shares, count, axis=1)[:, :count]
            shares, features = (np.take_along_axis(one, some, axis=1) for one in (shares, features))
        order = np.lexsort((features, -shares))
        return Top(count, *(np.take_along_axis(one, order, axis=1) for one in (shares, features)))

    def __add__(self, other: "Top") -> "Top":
        return Top.of(
            self.count,
            np.hstack([self.shares, other.shares]),
            np.hstack([self.features, other.features]),
        )


def leading(graph: Graph, plan: Plan, jobs: Collection[Job], count: int) -> Ref:
    """The task that gives, for each of ``jobs``, its `Top` and the radii of its group's rows."""
    top, stages = partial(_top, count), _weighed(graph, plan, jobs)
    return graph.tree([s.each(_with_radii, s.sweep(top, known), known) for s, known in stages], add)


def _top(count: int, part: Part, setting: Setting, weighed: Weighed) -> Top:
    shares = _shares(part, setting, weighed)
    return Top.of(count, shares, np.broadcast_to(part.features()[part.columns], shares.shape))


def _with_radii(_case: Case, top: Top, weighed: Weighed) -> tuple[Top, Array]:
    return top, weighed.radii
