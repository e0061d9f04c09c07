"""What blocks of whole rows must know of the columns first: which are left out, and their scale."""

from typing import Any, NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.kinds.kind import Case, Setting, Sweeper
from hdsign_dask.engine.kinds.scaling import Counts, refuse_extremes
from hdsign_dask.engine.runtime.partials import add_all
from hdsign_dask.stats import Array
from hdsign_dask.stats.diagonal import ByColumns


class Columns(NamedTuple):
    fit: ByColumns
    counts: Counts

    @property
    def settled(self) -> bool:
        return self.fit.settled

    def advance(self, total: tuple[Array, float, int]) -> "Columns":
        return self._replace(fit=self.fit.advance(total))


def fit_columns(sweeper: Sweeper) -> Any:
    """The `Columns` of each test, or None if all are used as they are."""
    options = sweeper.setting.options
    if not options.alters_columns:
        return None
    columns = sweeper.each(_first_columns, sweeper.sweep(_survey))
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


def _survey(part: Part, setting: Setting, _state: None) -> Any:
    def of(slab: Part) -> _Survey:
        clean = slab.clean(setting.options.nan_policy)
        omitted = np.zeros(len(part.columns), bool)
        if clean.omitted_columns is not None:
            omitted[clean.omitted_columns] = True
        x = clean.x if clean.omitted_rows is None else np.delete(clean.x, clean.omitted_rows, 0)
        if setting.options.fits_scales:
            refuse_extremes(slab, x)
        ranges = _Ranges(x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf))
        return _Survey(np.einsum("ij,ij->j", x, x), omitted, ranges)

    return add_all(map(of, part.row_slabs(setting.slab_entries)))


def _first_columns(case: Case, survey: _Survey) -> Columns:
    present = ~survey.omitted
    if not case.options.fits_scales:
        return Columns(ByColumns(present.astype(float), change=0.0), Counts(int(present.sum())))
    kept = present & (survey.ranges.low < survey.ranges.high)
    counts = Counts(int(kept.sum()), int(present.sum() - kept.sum()))
    return Columns(ByColumns.start(survey.squares, kept), counts)


def _round(part: Part, setting: Setting, columns: Columns) -> Any:
    fit, slabs = columns.fit, part.row_slabs(setting.slab_entries)
    return add_all(fit.block(one.clean(setting.options.nan_policy, fit.factors).x) for one in slabs)
