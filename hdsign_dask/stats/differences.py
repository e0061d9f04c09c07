"""Notice that over half of a test's samples are equal, and keep how the others differ from them.

That is so with rare variants or rare species, where most samples are all zero. The few differences
are then the whole of the data, and `comparison.mostly_equal` tests them. A missing value counts as
equal to any other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array

MOST_ENTRIES = 4_000_000
"""The most differences that are kept for one test, in about 100 MB that the planner leaves out."""


class Entries(NamedTuple):
    """Some values that differ from those of the equal samples, as arrays of one length."""

    rows: Array
    columns: Array
    """Their columns among the test's own."""
    values: Array
    """How far they differ, or NaN where they are missing."""
    weights: Array
    """The weights of their features."""


@dataclass(frozen=True)
class Differences:
    """How a test's samples differ from the commonest one. Those of blocks add up."""

    differs: Array
    """Whether each of the test's rows differs, (rows,)."""
    entries: list[Entries] | None = None
    """It is None once half of the rows differ, or the entries are too many."""

    def __add__(self, other: "Differences") -> "Differences":
        both = (
            None if self.entries is None or other.entries is None else self.entries + other.entries
        )
        return Differences.within_limits(self.differs | other.differs, both)

    @staticmethod
    def within_limits(differs: Array, entries: list[Entries] | None) -> "Differences":
        """Return the differences, without the entries if they cannot serve or do not fit."""
        few = sum(len(one.rows) for one in entries or ()) <= MOST_ENTRIES
        return Differences(differs, entries if few and 2 * differs.sum() < len(differs) else None)

    @property
    def are_too_many(self) -> bool:
        """Whether most samples are equal, but the others' entries could not be kept."""
        return self.entries is None and 2 * int(self.differs.sum()) < len(self.differs)

    def are_few(self, places: Array) -> bool:
        """Return whether some of the samples at ``places`` differ, but fewer than half."""
        return bool(0 < 2 * np.count_nonzero(self.differs[places]) < len(places))


def have_majority(columns: Array) -> Array:
    """Return whether over half of the values that each column of (n, columns) has are equal."""
    ordered = np.sort(columns, axis=0)
    seen = np.count_nonzero(ordered == ordered, axis=0)
    middle = ordered[np.maximum(seen - 1, 0) // 2, np.arange(len(seen))]
    majority: Array = (2 * np.count_nonzero(ordered == middle, axis=0) > seen) | (seen == 0)
    return majority


def commonest_row(x: Array) -> Array | None:
    """Return the row, (features,), that most of (n, features) would have to equal, if any can.

    NaN marks a missing value.
    """
    if not have_majority(x).all():
        return None
    seen = np.count_nonzero(x == x, axis=0)
    row: Array = np.sort(x, axis=0)[np.maximum(seen - 1, 0) // 2, np.arange(x.shape[1])]
    return row


def differing(x: Array, common: Array) -> Array:
    """Return which values of (n, features) are seen and differ from the ``common`` row."""
    differ: Array = np.abs(x - common) > 0
    return differ


def of_block(
    x: Array, common: Array, weights: Array, corner: tuple[int, int], n_rows: int
) -> Differences:
    """Return the differences of a block, (rows, features), of a test with ``n_rows`` rows.

    ``corner`` is the block's first row and column in the test.
    """
    differ, differs = differing(x, common) & (weights > 0), np.zeros(n_rows, bool)
    differs[corner[0] : corner[0] + len(x)] = differ.any(axis=1)
    if 2 * differs.sum() >= n_rows:
        return Differences(differs)
    rows, columns = np.nonzero(differ | np.isnan(x) & (weights > 0))
    values = x[rows, columns] - common[columns]
    places = (rows + corner[0]).astype(np.int32), (columns + corner[1]).astype(np.int32)
    return Differences.within_limits(differs, [Entries(*places, values, weights[columns])])
