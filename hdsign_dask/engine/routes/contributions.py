"""Each feature's share of the statistic, and each sample's radius and weight, as Dask arrays."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.block_layout import Site
from hdsign_dask.engine.routes.radii import Weighed, weigh_samples
from hdsign_dask.engine.routes.sweeps import Setting, Stage
from hdsign_dask.engine.runtime.faults import Fault
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options


class Shares(NamedTuple):
    features: da.Array
    """(kept axes..., groups, weights, feature axes...)"""
    samples: da.Array
    """(kept axes..., 1 + weights, samples): the radius, then each weight."""


def lay_out(graph: Graph, plan: Plan, unwrap: Callable[[Any], Any]) -> Shares:
    """Two sweeps over column blocks. ``unwrap`` turns a `Fault` into the error to raise."""
    problem, (one,) = plan.problem, plan.passes
    slab_edges = grid.edges_from(one.slabs)
    box_edges = grid.edges_from(one.selection.boxes)
    n_groups = len(problem.groups)
    n_weights = len(problem.options.weights)
    features, samples, raiser = {}, {}, graph.data(unwrap)
    for slab_at, slab in zip(_numbers(slab_edges), one.slabs, strict=True):
        stage = Stage(graph, problem, one, slab, True, None)
        weighed = stage.each(_converged, weigh_samples(stage))
        cells = tuple(map(len, slab))
        table = graph.add(_sample_table, weighed, problem.groups, cells, problem.source.n_rows)
        samples[(*slab_at, 0, 0)] = graph.last(_unwrapped, table, raiser)
        blocks = zip(stage.read_again(weighed), stage.sites, one.selection.boxes, strict=True)
        for box_at, (raw, site, box) in zip(_numbers(box_edges), blocks, strict=True):
            shape = (*cells, n_groups, n_weights, *map(len, box))
            shares = graph.add(_block_shares, raw, site, stage.setting, weighed, shape)
            features[(*slab_at, 0, 0, *box_at)] = graph.last(_unwrapped, shares, raiser)
    kept, boxes = ([np.diff(axis).tolist() for axis in e] for e in (slab_edges, box_edges))
    return Shares(
        graph.array(features, [*kept, [n_groups], [n_weights], *boxes], float),
        graph.array(samples, [*kept, [1 + n_weights], [problem.source.n_rows]], float),
    )


def _numbers(edges: grid.Edges) -> list[tuple[int, ...]]:
    return list(itertools.product(*(range(len(axis) - 1) for axis in edges)))


def _unwrapped(value: Any, unwrap: Callable[[Any], Any]) -> Any:
    return unwrap(value)


def _converged(job: Job, _rows: Array, _options: Options, weighed: Weighed) -> Weighed:
    if not weighed.converged:
        raise Fault("fit", job.cell, None, None)
    return weighed


def _sample_table(
    weighed: dict[Job, Weighed], groups: tuple[Array, ...], cells: tuple[int, ...], n_rows: int
) -> Array:
    tables: dict[int, Array] = {}
    for job, (samples, squares, _) in sorted(weighed.items()):
        values = np.vstack([samples.radii, samples.k[0] * np.exp(samples.log_unit.T)])
        table = tables.setdefault(job.cell, np.full((len(values), n_rows), np.nan))
        table[:, groups[job.group]] = np.where(np.isnan(squares), np.nan, values)
    return np.reshape(list(tables.values()), (*cells, -1, n_rows))


def _block_shares(
    raw: Array, site: Site, setting: Setting, weighed: dict[Job, Weighed], shape: tuple[int, ...]
) -> Array:
    return np.reshape([weighed[job].shares(part, setting) for job, part in site.parts(raw)], shape)
