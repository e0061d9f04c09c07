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
    step, first, scales, matrices = whole_columns.multiply(sweeper, model_of(sweeper.options).tiles)
    state = sweeper.each(_state, step, first, matrices)
    return sweeper.finish(_finish, step, first, scales, sweeper.sweep_tiles(_values, _block, state))


def reads(options: Options, _n: int) -> int:
    """Return the sweeps before the tiles, besides the rounds of a fit of scales."""
    return whole_columns.reads(model_of(options).tiles, options)


def _state(_test: Test, step: Step, first: FirstRead, matrices: DesignMatrices) -> State:
    if not first.columns:
        return State(step, matrices)
    features, columns = map(np.hstack, zip(*first.columns, strict=True))
    order = np.argsort(features)
    return State(step, matrices, features[order], columns[:, order])


def _values(slab: Part, state: State) -> Array:
    """Return the prepared values of some rows and columns of the test."""
    if state.features is None or state.columns is None:
        return slab.clean().x
    own = state.columns[:, np.searchsorted(state.features, slab.positions())]
    fit = column_statistics.CovariateFit(state.matrices, own[1:]) if len(own) > 1 else None
    return column_statistics.prepare(replace(slab, column_start=0), fit, own[0]).x


def _block(tile: Tile, state: State) -> tuple[TileSums, ...] | None:
    tile = tile.among(state.matrices.places)
    return state.step.block(tile) if isinstance(state.step, TileStep) and tile.values.size else None


def _finish(
    test: Test,
    step: Step,
    first: FirstRead,
    scales: ByRows | None,
    sums: tuple[TileSums, ...] | None,
) -> Results:
    results = step.advance(sums) if isinstance(step, TileStep) and sums is not None else step
    assert isinstance(results, Results)
    return summarised(results, test, [first.counts], first.counts.means[None], scales)
