"""The tiled route: the radii first, then tiles of the Gram matrix, each reduced and dropped."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.readers import Reader
from hdsign_dask.engine.blocks.source import Axes
from hdsign_dask.engine.kinds.catalogue import kind_of
from hdsign_dask.engine.kinds.kind import Case
from hdsign_dask.engine.kinds.scaling import Radii
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.block_layout import Site, Sites
from hdsign_dask.engine.routes.findings import Findings
from hdsign_dask.engine.routes.sweeps import ByJob, Stage
from hdsign_dask.engine.runtime.graph import Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.precision import inner_products

_Band = list[tuple[Box, Site]]
"""The blocks of one side of a tile."""


def lay_out(stage: Stage) -> list[Ref]:
    """The task that gives the `Findings` of the stage's one job."""
    graph, source, form = stage.graph, stage.problem.source, stage.problem.kind.tiled
    (job,), selection = stage.jobs, stage.plan.tile_selection
    assert selection is not None
    assert form is not None
    first, state = form.sweeps(stage)
    sites = Sites(stage.problem, stage.plan, stage.cells)
    bands = [
        [
            ((*stage.cell_box, rows, *box), site)
            for box, site in zip(selection.boxes, sites.of_columns(selection, rows), strict=True)
        ]
        for rows in stage.plan.rows
        if sites.groups_in(rows)
    ]
    case = graph.data(Case(job.cell, stage.problem.groups[job.group], stage.problem.options))
    factors = graph.add(_factors, first, [site.features for _, site in bands[0]])
    tiles = []
    for at, other in itertools.combinations_with_replacement(range(len(bands)), 2):
        sides = [bands[at]] if at == other else [bands[at], bands[other]]
        reader = source.reader(graph, [box for band in sides for box, _ in band])
        tiles.append(graph.add(_tile, source.axes, reader, sides, case, state, factors))
    return [graph.add(Findings.by_job, stage.each(form.finish, first, state, stage.total(tiles)))]


def _factors(first: dict[Job, Radii], order: list[Callable[[], Array]]) -> Array | None:
    """The factors in the order of the tiles' columns, whose boxes are not those of the sweeps."""
    (found,) = first.values()
    if not found.factors:
        return None
    features, factors = (np.hstack(column) for column in zip(*found.factors, strict=True))
    by_feature = np.argsort(features)
    wanted = np.concatenate([positions() for positions in order])
    ordered: Array = factors[..., by_feature[np.searchsorted(features, wanted, sorter=by_feature)]]
    return ordered


def _tile(
    axes: Axes,
    reader: Reader,
    sides: list[_Band],
    case: Case,
    states: dict[Job, Any],
    factors: Array | None,
) -> ByJob:
    ((job, state),), form = states.items(), kind_of(case.options).tiled
    assert form is not None
    spans = [band[0][1].groups[job.group] for band in sides]
    left, right = (slice(start, start + len(own)) for start, own in (spans[0], spans[-1]))
    tile = np.zeros((left.stop - left.start, right.stop - right.start))
    width = max(tile.shape)
    for blocks in zip(*sides, strict=True):
        parts = [next(site.parts(axes.fetch(reader, box)))[1] for box, site in blocks]
        for slabs in zip(*(p.column_slabs(len(p.rows) * width) for p in parts), strict=True):
            values = [form.values(case, state, slab, factors) for slab in slabs]
            tile += inner_products(values[0], values[-1], case.options.single)
            del values
        del parts, slabs
    return ByJob({job: form.reduce(case, state, tile, left, right)})
