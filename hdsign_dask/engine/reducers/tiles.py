"""The reducer of the tiled route: products with G, and then its tiles, each reduced and dropped."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.reducers import column_statistics, whole_columns
from hdsign_dask.engine.reducers.summary import summarised
from hdsign_dask.engine.reducers.sweeper import Sweeper, Test
from hdsign_dask.engine.reducers.whole_columns import FirstRead
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.model import Step, TileStep
from hdsign_dask.stats.models import model_of
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Tile, TileSums
from hdsign_dask.stats.results import Results
from hdsign_dask.stats.values import Values


class State(NamedTuple):
    """What the tiles of one test need."""

    step: Step
    matrices: DesignMatrices
    features: Array | None = None
    """The increasing flat positions of the columns, unless all are used as they are."""
    columns: Array | None = None
    """Their factors above their coefficients on the covariates, (1 + q, p)."""


def reduce(sweeper: Sweeper) -> Results:
    """Return the results of the sweeper's one test."""
    chain = model_of(sweeper.options).tiles
    step, first, scales, matrices = whole_columns.multiply(sweeper, chain)
    if model_of(sweeper.options).has_tiles:
        sums = sweeper.sweep_tiles(_products, _block, sweeper.each(_state, step, first, matrices))
        step = sweeper.each(_advance, step, sums)
    step = whole_columns.serve(
        sweeper, step, scales, matrices, chain.further_sweeps(sweeper.options)
    )
    return sweeper.finish(_finish, step, first, scales)


def reads(options: Options, n: int) -> int:
    """Return the sweeps before the tiles, besides the rounds of a fit of scales."""
    return whole_columns.reads(model_of(options).tiles, options, n)


def _state(_test: Test, step: Step, first: FirstRead, matrices: DesignMatrices) -> State:
    if not first.columns:
        return State(step, matrices)
    features, columns = map(np.hstack, zip(*first.columns, strict=True))
    order = np.argsort(features)
    return State(step, matrices, features[order], columns[:, order])


def _values(slab: Part, state: State) -> Values:
    """Return the prepared values of some rows and columns, less the samples that do not count."""
    features = None
    if state.features is None or state.columns is None:
        clean = slab.clean()
    else:
        own = state.columns[:, np.searchsorted(state.features, features := slab.positions())]
        fit = column_statistics.CovariateFit(state.matrices, own[1:]) if len(own) > 1 else None
        clean = column_statistics.prepare(replace(slab, column_start=0), fit, own[0])
    return Values(clean.x, slab.row_start, clean.gaps, features=features).among(
        state.matrices.places
    )


def _products(slabs: list[Part], state: State) -> Tile | None:
    """Return the share of some columns in a tile, or None if the tile is not needed."""
    if not isinstance(state.step, TileStep):
        return None
    sides = [_values(slab, state) for slab in slabs]
    if not all(len(side.x) for side in sides):
        return None
    products = state.step.products(sides[0], sides[-1], slabs[0].options.single)
    return Tile(sides[0].rows, sides[-1].rows, products)


def _block(tile: Tile, state: State) -> tuple[TileSums, ...]:
    assert isinstance(state.step, TileStep)
    return state.step.block(tile)


def _advance(_test: Test, step: Step, sums: tuple[TileSums, ...]) -> Step:
    return step.advance(sums) if isinstance(step, TileStep) else step


def _finish(test: Test, results: Step, first: FirstRead, scales: ByRows | None) -> Results:
    assert isinstance(results, Results)
    return summarised(results, test, [first.counts], first.counts.means[None], scales)
