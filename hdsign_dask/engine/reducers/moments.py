"""The reducer of the tall route: sweeps over blocks of whole rows, which end in p × p moments."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Clean, Part, check_squares, means_of, stretch_of
from hdsign_dask.engine.reducers import column_statistics
from hdsign_dask.engine.reducers.column_statistics import ColumnStatistics
from hdsign_dask.engine.reducers.summary import Counts, summarised
from hdsign_dask.engine.reducers.sweeper import Sweeper, Test
from hdsign_dask.engine.reducers.whole_columns import design_matrices, find_missing
from hdsign_dask.engine.runtime.partials import add_all
from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.checks import Clues
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.model import ProductStep, RowStep, Samples, Step
from hdsign_dask.stats.models import model_of
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.results import Results


class RowSums(NamedTuple):
    """The sums of the first read of the prepared rows. Those of blocks add up."""

    squares: list[Array]
    means: list[Array]
    stretch: list[Array]
    """It is empty unless single values may be missing."""
    sign_sum: Array
    clues: Clues


class State(NamedTuple):
    """What one test knows between two sweeps."""

    step: Step
    matrices: DesignMatrices
    columns: ColumnStatistics | None
    counts: Counts
    means: Array
    """Each sample's mean over the features, (rows,)."""
    as_stored: bool
    """Whether the first read showed that no value needs to be omitted or changed."""


def reduce(sweeper: Sweeper) -> Results:
    """Return the results of the sweeper's tests."""
    options = sweeper.options
    missing = find_missing(sweeper) if options.design.compares else None
    matrices = sweeper.each(design_matrices, missing)
    columns = column_statistics.collect(sweeper, matrices)
    state = sweeper.each(_start, matrices, columns, sweeper.sweep(_row_sums, columns))
    if sweeper.in_memory:
        return sweeper.finish(_finish, sweeper.sweep(_all_steps, state), None)
    for _ in range(model_of(options).moments.sweeps(options) - 1):
        state = sweeper.each(_advance, state, sweeper.sweep(_block, state))
    return sweeper.finish(_finish, state, sweeper.sweep(_block, state))


def reads(options: Options, _n: int) -> int:
    """Return the sweeps that `reduce` makes, besides the rounds of a fit of scales."""
    for_columns = (
        2 + options.may_lose_samples if options.design.compares else options.alters_columns
    )
    return for_columns + 1 + model_of(options).moments.sweeps(options)


def _slabs(part: Part) -> Iterator[Part]:
    # Taking out the covariates makes temporaries. Each slab ends in O(p²) work, so it has p rows.
    entries = part.slab_entries // (4 if part.options.design.compares else 1)
    return part.row_slabs(max(entries, len(part.columns) ** 2))


def _prepared(slab: Part, columns: ColumnStatistics | None) -> Clean:
    if columns is None:
        return slab.clean()
    return column_statistics.prepare(slab, columns.fit, columns.factors)


def _row_sums(part: Part, columns: ColumnStatistics | None) -> RowSums:
    def of(slab: Part) -> RowSums:
        # The squares show a bad value without another pass.
        clean = slab.centred() if columns is None else _prepared(slab, columns)
        if not np.isfinite(np.sum(squares := row_products(clean.x, clean.x))):
            clean = _prepared(slab, columns)
            squares = row_products(clean.x, clean.x)
        tally = clean.tally() if columns is None else clean.tally(columns.shares, columns.factors)
        squares, stretch = clean.marked(squares), stretch_of(tally)
        away = squares * stretch > 0
        sign_sum = 1 / np.sqrt(np.where(away, squares * stretch, np.inf)) @ clean.x
        stretches, clues = [stretch] * part.options.has_gaps, slab.clues(clean.has_negative)
        return RowSums([squares], [means_of(tally)], stretches, sign_sum, clues)

    return add_all(map(of, _slabs(part)))


def _start(
    test: Test, matrices: DesignMatrices, columns: ColumnStatistics | None, sums: RowSums
) -> State:
    options, squares = test.options, np.concatenate(sums.squares)[matrices.places]
    check_squares(squares[None], [test.job.slice], matrices.positions)
    stretch = np.broadcast_to(1.0, squares.shape)
    stretch = np.concatenate(sums.stretch)[matrices.places] if sums.stretch else stretch
    counts = Counts(len(sums.sign_sum)) if columns is None else columns.counts
    samples = Samples(matrices, squares, stretch, counts.used, options, sums.sign_sum)
    return State(
        step=_by_rows(model_of(options).moments.start(samples)),
        matrices=matrices,
        columns=columns,
        counts=counts._replace(clues=sums.clues),
        means=np.concatenate(sums.means),
        as_stored=columns is None and not options.has_gaps and not np.isnan(squares).any(),
    )


def _rows(slab: Part, state: State) -> tuple[Array, slice]:
    """Return the slab's samples that count, and their span among all that do."""
    x = slab.uncast() if state.as_stored else None
    x = _prepared(slab, state.columns).x if x is None else x
    places, top = state.matrices.places, slab.row_start
    rows = slice(*np.searchsorted(places, [top, top + len(x)]).tolist())
    return (x if rows.stop - rows.start == len(x) else x[places[rows] - top]), rows


def _block(part: Part, state: State) -> object:
    """Return the part's share of the sums that the test's step asks for, if it asks for any."""
    if not isinstance(step := state.step, RowStep):
        return None
    slabs = (_rows(slab, state) for slab in _slabs(part))
    return add_all(step.block(x, rows) if len(x) else None for x, rows in slabs)


def _advance(_test: Test, state: State, sums: object) -> State:
    step = state.step
    return state._replace(step=_by_rows(step.advance(sums))) if isinstance(step, RowStep) else state


def _all_steps(part: Part, state: State) -> State:
    """Return the last state of a test that is so small that its rows are prepared only once."""
    (x, rows), step = _rows(part, state), state.step
    while isinstance(step, RowStep):
        step = _by_rows(step.advance(step.block(x, rows)))
    return state._replace(step=step)


def _finish(test: Test, state: State, sums: object) -> Results:
    results, scales = _advance(test, state, sums).step, state.columns and state.columns.scales
    assert isinstance(results, Results)
    return summarised(results, test, [state.counts], state.means[None], scales or None)


def _by_rows(step: Step) -> Step:
    """Return the step in a form that blocks of rows can serve: G @ probe is X (Xᵀ probe)."""
    return _Transposed(step) if isinstance(step, ProductStep) else step


@dataclass(frozen=True)
class _Transposed(RowStep[Array]):
    """Adds up Xᵀ probe."""

    step: ProductStep

    def block(self, x: Array, rows: slice) -> Array:
        half: Array = x.T @ self.step.probe[rows]
        return half

    def advance(self, sums: Array) -> Step:
        return _Times(self.step, sums)


@dataclass(frozen=True)
class _Times(RowStep[list[Array]]):
    """Collects the rows of X times that."""

    step: ProductStep
    half: Array

    def block(self, x: Array, rows: slice) -> list[Array]:
        return [x @ self.half]

    def advance(self, sums: list[Array]) -> Step:
        return self.step.advance(np.concatenate(sums))
