"""The reducer of the tall route: sweeps over blocks of whole rows, which end in p × p moments."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Clean, Part, check_squares, means_of, stretch_of
from hdsign_dask.engine.reducers import column_statistics, equal_samples
from hdsign_dask.engine.reducers.column_statistics import ColumnStatistics
from hdsign_dask.engine.reducers.summary import Counts, summarised
from hdsign_dask.engine.reducers.sweeper import Sweeper, Test
from hdsign_dask.engine.reducers.whole_columns import design_matrices, find_missing
from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.clues import Probe
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.differences import Differences
from hdsign_dask.stats.model import ColumnStep, RowStep, Samples, Step
from hdsign_dask.stats.models import model_of
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.partials import add_all
from hdsign_dask.stats.results import Results
from hdsign_dask.stats.values import Values

_FEWEST_ROWS = 128
"""Each panel of rows repeats some work on all its columns, so it has at least this many."""


class RowSums(NamedTuple):
    """The sums of the first read of the prepared rows. Those of blocks add up."""

    squares: list[Array]
    means: list[Array]
    stretch: list[Array]
    """It is empty unless single values may be missing."""
    sign_sum: Array
    probe: Probe
    commonest: list[tuple[int, Array]]
    """For each slab in which most samples may be equal: how many are, and their values."""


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
    first, differences, chain = sweeper.sweep(_row_sums, columns), None, model_of(options).moments
    if options.seeks_equal_samples:
        differences = sweeper.sweep_where(_has_commonest, _differences, first, matrices, columns)
    state = sweeper.each(_start, matrices, columns, first, differences)
    if sweeper.in_memory:
        return sweeper.finish(_finish, sweeper.sweep(_all_steps, state), None)
    for _ in range(chain.sweeps(options) + chain.further_sweeps(options) - 1):
        state = sweeper.each(_advance, state, sweeper.sweep_where(_wants_rows, _block, state))
    return sweeper.finish(_finish, state, sweeper.sweep_where(_wants_rows, _block, state))


def reads(options: Options, n: int) -> int:
    """Return the sweeps that `reduce` usually makes, besides the rounds of a fit of scales."""
    for_columns = (
        2 + options.may_lose_samples if options.design.compares else options.alters_columns
    )
    chain = model_of(options).moments
    return for_columns + 1 + chain.sweeps(options) - chain.spared_sweeps(n)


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
        stretches, probe = [stretch] * part.options.has_gaps, slab.probe(clean.has_negative)
        commonest = _commonest(slab, columns) if part.options.seeks_equal_samples else []
        return RowSums([squares], [means_of(tally)], stretches, sign_sum, probe, commonest)

    return add_all(map(of, _slabs(part)))


def _unfitted(slab: Part, columns: ColumnStatistics | None) -> tuple[Clean, Array]:
    """Return the values of the columns that are used, with the covariates in, and their weights."""
    weights = np.ones(len(slab.columns)) if columns is None else columns.shares
    return slab.clean(
        1.0 * (weights > 0) if slab.options.nan_policy == "omit_features" else None
    ), weights


def _commonest(slab: Part, columns: ColumnStatistics | None) -> list[tuple[int, Array]]:
    clean, weights = _unfitted(slab, columns)
    common = equal_samples.commonest_row(clean, weights)
    return [] if common is None else [(equal_samples.count_equal(clean, weights, common), common)]


def _has_commonest(first: RowSums) -> bool:
    """Return whether most samples may be equal. They would then be so in at least one slab."""
    return bool(first.commonest)


def _differences(
    part: Part, first: RowSums, matrices: DesignMatrices, columns: ColumnStatistics | None
) -> Differences | None:
    if not first.commonest:
        return None
    _, common = max(first.commonest, key=lambda one: one[0])
    common, n_rows = np.nan_to_num(common), len(matrices.rows)
    slabs = ((slab, *_unfitted(slab, columns)) for slab in _slabs(part))
    return add_all(equal_samples.differences_from(*one, common, n_rows) for one in slabs)


def _start(
    test: Test,
    matrices: DesignMatrices,
    columns: ColumnStatistics | None,
    sums: RowSums,
    differences: Differences | None,
) -> State:
    options, squares = test.options, np.concatenate(sums.squares)[matrices.places]
    check_squares(squares[None], [test.job.slice], matrices.positions)
    stretch = np.broadcast_to(1.0, squares.shape)
    stretch = np.concatenate(sums.stretch)[matrices.places] if sums.stretch else stretch
    counts = Counts(len(sums.sign_sum)) if columns is None else columns.counts
    weight = counts.used if columns is None else float(columns.shares.sum())
    samples = Samples(
        matrices, squares, stretch, counts.used, options, sums.sign_sum, differences, weight
    )
    return State(
        step=by_rows(model_of(options).moments.start(samples)),
        matrices=matrices,
        columns=columns,
        counts=counts._replace(probe=sums.probe, differences=differences),
        means=np.concatenate(sums.means),
        as_stored=columns is None and not options.has_gaps and not np.isnan(squares).any(),
    )


def _values(slab: Part, state: State) -> Values:
    """Return the prepared values of the slab's samples that count."""
    x, columns = slab.uncast() if state.as_stored else None, state.columns
    clean = _prepared(slab, columns) if x is None else Clean(x)
    weights, factors = (None, None) if columns is None else (columns.shares, columns.factors)
    return Values(clean.x, slab.row_start, clean.gaps, weights, factors).among(
        state.matrices.places
    )


def _wants_rows(state: State) -> bool:
    return isinstance(state.step, RowStep)


def _block(part: Part, state: State) -> object:
    """Return the part's share of the sums that the test's step asks for, if it asks for any."""
    if not isinstance(step := state.step, RowStep):
        return None
    slabs = (_values(slab, state) for slab in _slabs(part))
    return add_all(step.block(values) if len(values.x) else None for values in slabs)


def _advance(_test: Test, state: State, sums: object) -> State:
    step = state.step
    return state._replace(step=by_rows(step.advance(sums))) if isinstance(step, RowStep) else state


def _all_steps(part: Part, state: State) -> State:
    """Return the last state of a test that is so small that its rows are prepared only once."""
    values, step = _values(part, state), state.step
    while isinstance(step, RowStep):
        step = by_rows(step.advance(step.block(values)))
    return state._replace(step=step)


def _finish(test: Test, state: State, sums: object) -> Results:
    results, scales = _advance(test, state, sums).step, state.columns and state.columns.scales
    assert isinstance(results, Results)
    return summarised(results, test, [state.counts], state.means[None], scales or None)


def by_rows(step: Step) -> Step:
    """Return the step in a form that blocks of rows can serve."""
    return _FirstHalf(step) if isinstance(step, ColumnStep) else step


def _panels(step: ColumnStep[object, object], values: Values) -> Iterator[Values]:
    p = values.x.shape[1]
    return values.row_panels(max(step.panel_entries(p), _FEWEST_ROWS * p))


@dataclass(frozen=True)
class _FirstHalf(RowStep[object]):
    """Adds up what a `ColumnStep` needs of each whole column."""

    step: ColumnStep[object, object]

    def block(self, values: Values) -> object:
        return add_all(map(self.step.column_sums, _panels(self.step, values)))

    def advance(self, sums: object) -> Step:
        return _SecondHalf(self.step, sums)


@dataclass(frozen=True)
class _SecondHalf(RowStep[object]):
    """Adds up the sums of the step itself."""

    step: ColumnStep[object, object]
    column_sums: object

    def block(self, values: Values) -> object:
        return add_all(self.step.block(one, self.column_sums) for one in _panels(self.step, values))

    def advance(self, sums: object) -> Step:
        return self.step.advance(sums)
