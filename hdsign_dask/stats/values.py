"""A rectangle of one test's prepared data, as the steps of a model are given it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array

ByRow = dict[int, Array]
"""Numbers for each sample, in pieces under the number of their first sample.

Pieces from blocks of whole columns add up, and pieces from blocks of rows come to lie side by side.
"""


def by_row(pieces: ByRow) -> Array:
    """Return the pieces end to end, with the samples along the first axis."""
    return np.concatenate([pieces[start] for start in sorted(pieces)])


class Values(NamedTuple):
    """Some samples by some features, less their fit on the covariates, scaled and weighted."""

    x: Array
    """The values, (samples, features), which must not be written to. A missing one is 0."""
    start: int = 0
    """How many samples come before these."""
    gaps: Array | None = None
    """Which values are missing, if any is."""
    weights: Array | None = None
    """Each feature's weight, or 0 if it is not used. The values have its square root already."""
    factors: Array | None = None
    """What each feature was multiplied by, for its scale and its weight."""
    features: Array | None = None
    """The flat position of each feature, where a step must know it."""

    @property
    def rows(self) -> slice:
        """The span of these samples among all."""
        return slice(self.start, self.start + len(self.x))

    @property
    def shares(self) -> Array:
        """The weight of each feature, (features,)."""
        return np.ones(self.x.shape[1]) if self.weights is None else self.weights

    @property
    def units(self) -> Array:
        """What takes each feature back to the data's unit, (features,), or 0 if it is not used."""
        factors = np.ones(self.x.shape[1]) if self.factors is None else self.factors
        return 1 / np.where(factors > 0, factors, np.inf)

    def among(self, places: Array) -> "Values":
        """Return those of these samples that are among the increasing ``places``, renumbered."""
        first, last = np.searchsorted(places, [self.start, self.start + len(self.x)]).tolist()
        rows = slice(None) if last - first == len(self.x) else places[first:last] - self.start
        return self._part(rows, slice(None))._replace(start=first)

    def column_panels(self, entries: int) -> Iterator["Values"]:
        """Yield runs of features with at most about ``entries`` values each."""
        step = max(1, entries // max(len(self.x), 1))
        for at in range(0, self.x.shape[1], step):
            yield self._part(slice(None), slice(at, at + step))

    def row_panels(self, entries: int) -> Iterator["Values"]:
        """Yield runs of samples with at most about ``entries`` values each."""
        step = max(1, entries // self.x.shape[1])
        for at in range(0, len(self.x), step):
            yield self._part(slice(at, at + step), slice(None))._replace(start=self.start + at)

    def _part(self, rows: slice | Array, columns: slice) -> "Values":
        return Values(
            self.x[rows, columns],
            self.start,
            None if self.gaps is None else self.gaps[rows, columns],
            None if self.weights is None else self.weights[columns],
            None if self.factors is None else self.factors[columns],
            None if self.features is None else self.features[columns],
        )
