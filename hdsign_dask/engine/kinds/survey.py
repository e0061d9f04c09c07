"""What blocks of whole rows must know of the columns first: their fit, use and scale."""

from typing import Any, NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Clean, Part
from hdsign_dask.engine.kinds.kind import Case, Setting, Sweeper
from hdsign_dask.engine.kinds.scaling import Counts, refuse_extremes
from hdsign_dask.engine.runtime.partials import add_all
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import Layout, rounding_of, subtract_fit
from hdsign_dask.stats.diagonal import ByColumns


class Trend(NamedTuple):
    """The least-squares fit of a test's columns on the covariates."""

    layout: Layout
    coefficients: Array


def cleaned(
    slab: Part, nan_policy: str, trend: Trend | None, factors: Array | None = None
) -> Clean:
    """Any rows and columns of a test, less the ``trend`` and times the ``factors``."""
    clean = slab.clean(nan_policy, factors)
    if trend is not None:
        (height, width), top, unused = clean.x.shape, slab.row_start, trend.layout.unused
        columns = slice(slab.column_start, slab.column_start + width)
        fit = trend.coefficients[:, columns] * (1.0 if factors is None else factors[columns])
        subtract_fit(clean.x, trend.layout.whole_basis[top : top + height], fit)
        clean.x[unused[(unused >= top) & (unused < top + height)] - top] = 0.0
        if clean.gaps is not None:
            clean.x[clean.gaps] = 0.0
    return clean


class Columns(NamedTuple):
    fit: ByColumns
    counts: Counts
    trend: Trend | None
    shares: Array
    """Each column's weight; 0 if it is not used."""

    @property
    def factors(self) -> Array:
        factors: Array = self.fit.factors * np.sqrt(self.shares)
        return factors

    @property
    def settled(self) -> bool:
        return self.fit.settled

    def advance(self, total: tuple[Array, float, int]) -> "Columns":
        return self._replace(fit=self.fit.advance(total))


def fit_columns(sweeper: Sweeper, trends: Any = None) -> Any:
    """The `Columns` of each test, or None if all are used as they are."""
    options = sweeper.setting.options
    if not options.alters_columns and trends is None:
        return None
    columns = sweeper.each(_first_columns, sweeper.sweep(_survey, trends), trends)
    return sweeper.settle(_round, columns) if options.fits_scales else columns


class _Ranges:
    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high

    def __add__(self, other: "_Ranges") -> "_Ranges":
        return _Ranges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class _Survey(NamedTuple):
    squares: Array
    omitted: Array
    ranges: _Ranges
    weights: Array | None
    """Only the first block gives them."""


def _survey(part: Part, setting: Setting, trend: Trend | None) -> Any:
    def of(slab: Part) -> _Survey:
        clean = cleaned(slab, setting.options.nan_policy, trend)
        omitted = np.zeros(len(part.columns), bool)
        if clean.omitted_columns is not None:
            omitted[clean.omitted_columns] = True
        x = clean.x if clean.omitted_rows is None else np.delete(clean.x, clean.omitted_rows, 0)
        if setting.options.fits_scales:
            refuse_extremes(slab, x)
        ranges = _Ranges(x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf))
        return _Survey(np.einsum("ij,ij->j", x, x), omitted, ranges, None)

    total = add_all(map(of, part.row_slabs(setting.slab_entries)))
    return total._replace(weights=part.own_weights() if part.row_start == 0 else None)


def _first_columns(case: Case, survey: _Survey, trend: Trend | None) -> Columns:
    present, low, high = ~survey.omitted, survey.ranges.low, survey.ranges.high
    kept, weights = present, 1.0 if survey.weights is None else survey.weights
    if trend is not None:
        kept = present & (np.maximum(-low, high) > rounding_of(trend.coefficients))
    if not case.options.fits_scales:
        return Columns(
            ByColumns(kept.astype(float), change=0.0),
            Counts(int(present.sum())),
            trend,
            present * weights,
        )
    kept = kept & (low < high)
    counts = Counts(int(kept.sum()), int(present.sum() - kept.sum()))
    return Columns(ByColumns.start(survey.squares, kept), counts, trend, kept * weights)


def _round(part: Part, setting: Setting, columns: Columns) -> Any:
    (fit, _, trend, _), policy = columns, setting.options.nan_policy
    slabs = part.row_slabs(setting.slab_entries)
    return add_all(fit.block(cleaned(slab, policy, trend, fit.factors).x) for slab in slabs)
