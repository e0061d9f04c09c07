"""Medians of rows, several times as fast as NumPy's for a stack of short rows or for long ones."""

import numpy as np

from hdsign_dask.stats import Array

_LONG, _STRIDE = 4096, 32


def medians(rows: Array) -> Array:
    """Return the median of each row of (tests, n), which must have no NaN."""
    n = rows.shape[1]
    if n >= _LONG:
        return np.array([_of_long(row) for row in rows])
    ordered = np.sort(rows, axis=1)
    middle: Array = (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2
    return middle


def _of_long(values: Array) -> float:
    """Return the median of many values, (n,).

    Some of the values bracket the median, and only those between are ordered (Floyd and Rivest,
    Communications of the ACM 1975).
    """
    some = np.sort(values[::_STRIDE])
    reach = int(1.5 * len(some) ** 0.5)  # Three standard errors of their median's rank.
    low, high = some[len(some) // 2 - reach], some[len(some) // 2 + reach]
    reached = values >= low
    between = values[reached & (values <= high)]
    ranks = (len(values) - np.array([1, 0])) // 2 - (len(values) - np.count_nonzero(reached))
    if ranks[0] < 0 or ranks[1] >= len(between):
        return float(np.median(values))
    return float(np.partition(between, ranks)[ranks].sum() / 2)
