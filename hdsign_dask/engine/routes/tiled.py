"""The tiled route: the radii first, then tiles of the Gram matrix, each reduced and dropped."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part, check_squares
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.readers import Reader
from hdsign_dask.engine.blocks.source import Axes
from hdsign_dask.engine.kinds.scaling import annotate, fit_on_columns, scaled_slabs
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.block_layout import Site, Sites
from hdsign_dask.engine.routes.findings import Findings
from hdsign_dask.engine.routes.radii import Radii, radii
from hdsign_dask.engine.routes.sweeps import Setting, Stage, add_all
from hdsign_dask.engine.runtime.graph import Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.one_sample.tiles import (
    Rows,
    TileSums,
    cosine_product,
    from_tiles,
    reduce_tile,
)
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.spectrum import PRODUCTS

_Band = list[tuple[Box, Site]]
"""The blocks of one side of a tile."""


class _Known(NamedTuple):
    rows: Rows
    probe: Array
    fit: ByRows | None


def lay_out(stage: Stage) -> list[Ref]:
    """The task that gives the `Findings` of the stage's one job."""
    graph, options, source = stage.graph, stage.problem.options, stage.problem.source
    (job,), selection = stage.jobs, stage.plan.tile_selection
    assert selection is not None
    fits = fit_on_columns(stage)
    first = stage.sweep(radii, fits)
    known = stage.each(_start, first, fits)
    for _ in range(PRODUCTS if options.calibration in ("auto", "saddlepoint") else 1):
        known = stage.each(_advance, known, stage.sweep(_product, known))

    sites = Sites(stage.problem, stage.plan, stage.cells)
    bands = [
        [
            ((*stage.slab, rows, *box), site)
            for box, site in zip(selection.boxes, sites.of_columns(selection, rows), strict=True)
        ]
        for rows in stage.plan.rows
        if sites.groups_in(rows)
    ]
    positions = graph.data(stage.problem.groups[job.group])
    factors = graph.add(_factors, first, [site.features for _, site in bands[0]])
    tiles = []
    for at, other in itertools.combinations_with_replacement(range(len(bands)), 2):
        sides = [bands[at]] if at == other else [bands[at], bands[other]]
        reader = source.reader(graph, [box for band in sides for box, _ in band])
        tiles.append(
            graph.add(_tile, source.axes, reader, sides, options, known, factors, positions)
        )
    return [graph.add(_finish, job, positions, options, first, known, stage.total(tiles))]


def _start(job: Job, rows: Array, options: Options, first: Radii, fit: ByRows | None) -> _Known:
    check_squares(first.squares[None], [job.cell], rows)
    known = Rows.of(first.squares, options)
    return _Known(known, known.probe(), fit)


def _product(part: Part, setting: Setting, known: _Known) -> Array:
    inverse = known.rows.samples.inverse_radii.T
    entries = max(setting.slab_entries, known.probe.size)
    slabs = scaled_slabs(part, setting, known.fit, entries)
    total: Array = add_all(
        cosine_product(np.multiply(clean.x, inverse, out=clean.x), known.probe)
        for clean, _, _ in slabs
    )
    return total


def _advance(_job: Job, _rows: Array, _options: Options, known: _Known, product: Array) -> _Known:
    rows = known.rows.advance(product)
    return _Known(rows, rows.probe(), known.fit)


def _factors(first: dict[Job, Radii], order: list[Callable[[], Array]]) -> Array | None:
    """The factors in the order of the tiles' columns, whose boxes are not those of the sweeps."""
    (found,) = first.values()
    if not found.factors:
        return None
    features, factors = (np.concatenate(column) for column in zip(*found.factors, strict=True))
    by_feature = np.argsort(features)
    wanted = np.concatenate([positions() for positions in order])
    ordered: Array = factors[by_feature[np.searchsorted(features, wanted, sorter=by_feature)]]
    return ordered


def _tile(
    axes: Axes,
    reader: Reader,
    sides: list[_Band],
    options: Options,
    known: dict[Job, _Known],
    factors: Array | None,
    positions: Array,
) -> TileSums:
    ((job, (rows, _, _)),) = known.items()
    spans = [band[0][1].groups[job.group] for band in sides]
    left, right = (slice(start, start + len(own)) for start, own in (spans[0], spans[-1]))
    tile = np.zeros((left.stop - left.start, right.stop - right.start))
    width = max(tile.shape)
    for blocks in zip(*sides, strict=True):
        parts = [next(site.parts(axes.fetch(reader, box)))[1] for box, site in blocks]
        for slabs in zip(*(p.column_slabs(len(p.rows) * width) for p in parts), strict=True):
            values = [slab.clean(options.nan_policy, factors).x for slab in slabs]
            tile += values[0] @ values[-1].T
            del values
        del parts, slabs
    inverse = rows.samples.inverse_radii[0]
    tile *= inverse[left, None]
    tile *= inverse[right]
    return reduce_tile(tile, left, right, rows, positions, options)


def _finish(
    job: Job,
    positions: Array,
    options: Options,
    first: dict[Job, Radii],
    known: dict[Job, _Known],
    tiles: TileSums,
) -> Findings:
    counts = first[job].counts
    verdicts = from_tiles(known[job].rows, tiles, counts.used, positions, options)
    return Findings.of([job], annotate(verdicts, [counts], known[job].fit, options))
