"""What a block of rows must know of its columns: their fit on the covariates, use and scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Clean, Part
from hdsign_dask.engine.reducers.summary import Counts
from hdsign_dask.engine.reducers.sweeper import Sweeper, Test
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import (
    DesignMatrices,
    fit_around_gaps,
    gap_products,
    rounding_of,
    subtract_fit,
)
from hdsign_dask.stats.diagonal import ByColumns, ColumnTotals
from hdsign_dask.stats.partials import add_all


class CovariateFit(NamedTuple):
    """The least-squares fit of a test's columns on the covariates."""

    matrices: DesignMatrices
    coefficients: Array
    """Of shape (q, p)."""


def prepare(slab: Part, fit: CovariateFit | None, factors: Array | None = None) -> Clean:
    """Return any rows and columns of a test, less the ``fit`` and times the ``factors``, (p,)."""
    clean = slab.clean(factors)
    if fit is not None:
        (height, width), top, unused = clean.x.shape, slab.row_start, fit.matrices.unused
        columns = slice(slab.column_start, slab.column_start + width)
        scaled = fit.coefficients[:, columns] * (1.0 if factors is None else factors[columns])
        subtract_fit(clean.x, fit.matrices.whole_basis[top : top + height], scaled)
        clean.x[unused[(unused >= top) & (unused < top + height)] - top] = 0.0
        if clean.gaps is not None:
            clean.x[clean.gaps] = 0.0
    return clean


class ColumnStatistics(NamedTuple):
    """How each of a test's p columns is to be prepared."""

    scales: ByColumns
    counts: Counts
    fit: CovariateFit | None
    shares: Array
    """Each column's feature weight, (p,), or 0 if it is not used."""

    @property
    def factors(self) -> Array:
        """What each column is multiplied by, (p,)."""
        factors: Array = self.scales.factors * np.sqrt(self.shares)
        return factors

    @property
    def finished(self) -> bool:
        return self.scales.finished

    def advance(self, total: ColumnTotals) -> "ColumnStatistics":
        return self._replace(scales=self.scales.advance(total))


def collect(sweeper: Sweeper, matrices: DesignMatrices) -> ColumnStatistics | None:
    """Return each test's column statistics, or None if all columns are used as they are."""
    options, fit = sweeper.options, None
    if options.design.compares:
        fit = sweeper.each(_covariate_fit, matrices, sweeper.sweep(_covariate_sums, matrices))
    elif not options.alters_columns:
        return None
    columns = sweeper.each(_first_statistics, sweeper.sweep(_column_sums, fit), fit)
    return sweeper.iterate(_one_round, columns) if options.fits_scales else columns


def _covariate_sums(part: Part, matrices: DesignMatrices) -> tuple[Array, Array | None]:
    """Return the part's share of ZᵀX, (q, p), and of ZᵀZ over each column's gaps."""

    def of(slab: Part) -> tuple[Array, Array | None]:
        basis = matrices.whole_basis[slab.row_start : slab.row_start + len(slab.rows)]
        clean = slab.clean()
        return basis.T @ clean.x, None if clean.gaps is None else gap_products(basis, clean.gaps)

    return add_all(map(of, part.row_slabs()))


def _covariate_fit(
    _test: Test, matrices: DesignMatrices, sums: tuple[Array, Array | None]
) -> CovariateFit:
    plain, lost = sums
    return CovariateFit(matrices, plain if lost is None else fit_around_gaps(plain, lost))


@dataclass(frozen=True)
class _Ranges:
    """The least and the greatest value of each column. Adding two takes the wider ranges."""

    low: Array
    high: Array

    def __add__(self, other: "_Ranges") -> "_Ranges":
        return _Ranges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class _ColumnSums(NamedTuple):
    squares: Array
    omitted: Array
    ranges: _Ranges
    weights: Array | None
    """The feature weights. Only the first block gives them, or they would be added up."""


def _column_sums(part: Part, fit: CovariateFit | None) -> _ColumnSums:
    def of(slab: Part) -> _ColumnSums:
        clean, omitted = prepare(slab, fit), np.zeros(len(part.columns), bool)
        if clean.omitted_columns is not None:
            omitted[clean.omitted_columns] = True
        x, seen = clean.x, np.ones((len(clean.x), 1), bool) if clean.gaps is None else ~clean.gaps
        if clean.omitted_rows is not None:
            seen[clean.omitted_rows] = False
        if part.options.fits_scales:
            slab.refuse_extremes(x)
        where = True if seen.all() else seen
        ranges = _Ranges(
            x.min(0, initial=np.inf, where=where), x.max(0, initial=-np.inf, where=where)
        )
        return _ColumnSums(np.einsum("ij,ij->j", x, x), omitted, ranges, None)

    total = add_all(map(of, part.row_slabs()))
    return total._replace(weights=part.own_weights() if part.row_start == 0 else None)


def _first_statistics(test: Test, sums: _ColumnSums, fit: CovariateFit | None) -> ColumnStatistics:
    """Return the statistics before any round of the scales. Residuals of mere rounding become 0."""
    present, low, high = ~sums.omitted, sums.ranges.low, sums.ranges.high
    kept, weights = present, 1.0 if sums.weights is None else sums.weights
    if fit is not None:
        kept = present & (np.maximum(-low, high) > rounding_of(fit.coefficients))
    if not test.options.fits_scales:
        unscaled = ByColumns(kept.astype(float), change=0.0)
        return ColumnStatistics(unscaled, Counts(int(present.sum())), fit, present * weights)
    kept = kept & (low < high)
    counts = Counts(int(kept.sum()), int(present.sum() - kept.sum()))
    return ColumnStatistics(ByColumns.start(sums.squares, kept), counts, fit, kept * weights)


def _one_round(part: Part, columns: ColumnStatistics) -> ColumnTotals:
    slabs = (prepare(slab, columns.fit, columns.scales.factors) for slab in part.row_slabs())
    return add_all(columns.scales.block(clean.x, clean.gaps) for clean in slabs)
