"""The tall form for a gathered subset, whose values are prepared once and then stay in memory.

A comparison sweeps its data a dozen times or more. Casting them and taking the covariates out for
each sweep would be most of its work.
"""

from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.reducers import moments, whole_columns
from hdsign_dask.engine.reducers.summary import Counts, summarised
from hdsign_dask.engine.reducers.sweeper import InMemory, Test
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.model import AllRows, ProductStep, RowStep, run_in_memory
from hdsign_dask.stats.models import model_of
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.partials import add_all
from hdsign_dask.stats.results import Results
from hdsign_dask.stats.values import Values


class Piece(NamedTuple):
    """All the prepared values of one test."""

    values: Values
    squares: Array
    """The diagonal of G, (rows,), with the marks of `Clean.marked`."""
    counts: Counts


def reduce(sweeper: InMemory) -> Results:
    """Return the results of the sweeper's tests."""
    missing = whole_columns.find_missing(sweeper)
    scales = whole_columns.fit_scales(sweeper, missing)
    matrices = sweeper.each(whole_columns.design_matrices, missing)
    return sweeper.finish(_finish, sweeper.sweep(_prepared, scales, matrices), scales, matrices)


def serves(options: Options) -> bool:
    """Return whether the model sweeps so often that a gathered subset is best prepared once."""
    return options.design.compares or options.design.related


def piece_bytes(options: Options, n: int, sizes: Array) -> Array:
    """Return the bytes of the prepared values of a subset of each of these sizes."""
    return (8.0 + options.has_gaps) * n * sizes


def _prepared(part: Part, scales: ByRows | None, matrices: DesignMatrices) -> Piece:
    shape, sums = (len(matrices), len(part.columns)), []
    x, gaps = np.empty(shape, order="F"), None
    weights, factors = np.ones((2, shape[1]))
    for slab in part.column_slabs():
        prepared = whole_columns.prepare(slab, scales, matrices, tallied=True)
        sums.append((prepared.clean.row_squares(), prepared.counts))
        sums = [add_all(sums)]
        values = prepared.values(slab).among(matrices.places)
        first = slab.column_start - part.column_start
        own = slice(first, first + len(slab.columns))
        x[:, own], weights[own] = values.x, values.shares
        factors[own] = 1.0 if values.factors is None else values.factors
        if values.gaps is not None:
            gaps = np.zeros(shape, bool, order="F") if gaps is None else gaps
            gaps[:, own] = values.gaps
    return Piece(Values(x, 0, gaps, weights, factors), *sums[0])


def _finish(test: Test, piece: Piece, scales: ByRows | None, matrices: DesignMatrices) -> Results:
    values, squares, counts = piece
    step = model_of(test.options).moments.start(counts.samples(test, squares, matrices))
    entries = max(test.slab_entries // 2, values.x.shape[1] ** 2)
    while not isinstance(step, Results):
        if isinstance(step, ProductStep):
            step = step.multiplied(((step.probe.T @ values.x) @ values.x.T).T)
            continue
        if isinstance(step, AllRows):
            step = run_in_memory(step.first, values)
            continue
        step = moments.by_rows(step)
        assert isinstance(step, RowStep)
        step = step.advance(add_all(map(step.block, values.row_panels(entries))))
    return summarised(step, test, [counts], counts.means[None], scales)
