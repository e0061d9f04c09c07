"""Each feature's share of the statistic, and each sample's radius and weight, as Dask arrays."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from hdsign_dask.engine import grid
from hdsign_dask.engine.faults import Fault
from hdsign_dask.engine.graph import Graph
from hdsign_dask.engine.parts import check_squares
from hdsign_dask.engine.plan import Plan
from hdsign_dask.engine.problem import Job
from hdsign_dask.engine.scaling import fit_on_columns, scaled_slabs
from hdsign_dask.engine.sweeps import Setting, Site, Stage
from hdsign_dask.engine.tiled import Radii, radii
from hdsign_dask.stats import Array
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.finish import Samples
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.shares import feature_shares


class Shares(NamedTuple):
    features: da.Array
    """(kept axes..., groups, weights, feature axes...)"""
    samples: da.Array
    """(kept axes..., 1 + weights, samples): the radius, then each weight."""


class _Weighed(NamedTuple):
    samples: Samples
    omitted: Array
    fit: ByRows | None


def lay_out(graph: Graph, plan: Plan, unwrap: Callable[[Any], Any]) -> Shares:
    """Two sweeps over column blocks. ``unwrap`` turns a `Fault` into the error to raise."""
    problem, (one,) = plan.problem, plan.passes
    slab_edges, box_edges = grid.edges_from(one.slabs), grid.edges_from(one.selection.boxes)
    n_groups, n_weights = len(problem.groups), len(problem.options.weights)
    features, samples, raiser = {}, {}, graph.data(unwrap)
    for slab_at, slab in zip(_numbers(slab_edges), one.slabs, strict=True):
        stage = Stage(graph, problem, one, slab, True, None)
        fits = fit_on_columns(stage)
        weighed = stage.each(_weigh, stage.sweep(radii, fits), fits)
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


def _weigh(job: Job, rows: Array, options: Options, first: Radii, fit: ByRows | None) -> _Weighed:
    check_squares(first.squares[None], [job.cell], rows)
    if fit is not None and not fit.converged:
        raise Fault("fit", job.cell, None, None)
    return _Weighed(Samples.of(first.squares[None], options), np.isnan(first.squares), fit)


def _sample_table(
    weighed: dict[Job, _Weighed], groups: tuple[Array, ...], cells: tuple[int, ...], n_rows: int
) -> Array:
    tables: dict[int, Array] = {}
    for job, (samples, omitted, _) in sorted(weighed.items()):
        values = np.vstack([samples.radii, samples.k[0] * np.exp(samples.log_unit.T)])
        table = tables.setdefault(job.cell, np.full((len(values), n_rows), np.nan))
        table[:, groups[job.group]] = np.where(omitted, np.nan, values)
    return np.reshape(list(tables.values()), (*cells, -1, n_rows))


def _block_shares(
    raw: Array, site: Site, setting: Setting, weighed: dict[Job, _Weighed], shape: tuple[int, ...]
) -> Array:
    shares = []
    for job, part in site.parts(raw):
        samples, _, fit = weighed[job]
        slabs = scaled_slabs(part, setting, fit)
        shares.append(np.hstack([feature_shares(clean.x, samples) for clean, _, _ in slabs]))
    return np.reshape(shares, shape)
