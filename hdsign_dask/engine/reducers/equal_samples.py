"""Look for sets in which most samples are equal, in the values before any fit is taken out."""

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Clean, Part
from hdsign_dask.stats import Array, differences
from hdsign_dask.stats.differences import Differences

_PROBED_COLUMNS = 1, 8


def _with_nan(clean: Clean, weights: Array, columns: slice = slice(None)) -> Array:
    """Return a copy of some columns with NaN for what is missing, and 0 in those without weight."""
    x = np.where(weights[columns] > 0, clean.x[:, columns], 0.0)
    if clean.gaps is not None:
        x[clean.gaps[:, columns]] = np.nan
    if clean.omitted_rows is not None:
        x[clean.omitted_rows] = np.nan
    return x


def commonest_row(clean: Clean, weights: Array) -> Array | None:
    """Return the row that most of these samples would have to equal, if there can be one.

    Ordinary data are turned down on their first few columns, at next to no cost.
    """
    for count in _PROBED_COLUMNS:
        if not differences.have_majority(_with_nan(clean, weights, slice(count))).all():
            return None
    return differences.commonest_row(_with_nan(clean, weights))


def count_equal(clean: Clean, weights: Array, common: Array) -> int:
    """Return how many of the samples equal the ``common`` row."""
    return int(np.sum(~differences.differing(_with_nan(clean, weights), common).any(axis=1)))


def differences_from(
    slab: Part, clean: Clean, weights: Array, common: Array, n_rows: int
) -> Differences:
    """Return how the slab's samples differ from the ``common`` row, in a test of ``n_rows``."""
    corner = slab.row_start, slab.column_start
    return differences.of_block(_with_nan(clean, weights), common, weights, corner, n_rows)


def in_whole_columns(slab: Part, clean: Clean) -> Differences | None:
    """Return the differences in a slab of whole columns, or None if the test does not want them."""
    if not slab.options.seeks_equal_samples:
        return None
    weights = slab.own_weights()
    weights = np.ones(len(slab.columns)) if weights is None else weights
    if (common := commonest_row(clean, weights)) is None:
        return Differences(np.ones(len(slab.rows), bool))
    return differences_from(slab, clean, weights, common, len(slab.rows))
