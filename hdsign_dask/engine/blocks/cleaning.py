"""One test's share of a block: centred, cast to float64, and checked."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.runtime.faults import Fault
from hdsign_dask.stats import Array
from hdsign_dask.stats.clues import NO_PROBE, PROBED_COLUMNS, PROBED_ROWS, Clues, Probe
from hdsign_dask.stats.options import Options

TINY = 1e-290
"""A sum of squares below this has lost digits to underflow."""

_CORNER = 1024


class Clean(NamedTuple):
    """Some values of one test, less ``mu`` and in float64, with what was left out of them."""

    x: Array
    """The values, (rows, columns). They are finite, and an omitted row or column is all zeros."""
    omitted_rows: Array | None = None
    omitted_columns: Array | None = None
    removed: Array | None = None
    """The coefficients of a fit on covariates, if ``x`` holds its residuals."""
    gaps: Array | None = None
    """Which single values are omitted, and so are 0."""

    @property
    def n_features(self) -> int:
        return int(self.x.shape[1]) - (
            0 if self.omitted_columns is None else len(self.omitted_columns)
        )

    @property
    def has_negative(self) -> bool:
        return bool(self.x[0, 0] < 0 or self.x[:8, :8].min() < 0 or self.x.min() < 0)

    def marked(self, squares: Array) -> Array:
        """Mark the rows' sums of squares in a way that survives adding, and return them.

        An omitted row gets NaN. A row that is off ``mu`` although its squares vanished gets the
        least float64.
        """
        if not squares.min(initial=np.inf) > 0:
            zero = np.flatnonzero(squares == 0)
            squares[zero[self.x[zero].any(axis=1)]] = 5e-324
        if self.omitted_rows is not None:
            squares[self.omitted_rows] = np.nan
        return squares

    def row_squares(self) -> Array:
        return self.marked(np.einsum("ij,ij->i", self.x, self.x))

    def tally(self, weights: Array | None = None, factors: Array | None = None) -> Array:
        """Return three numbers for each row, (3, rows), which add up over blocks of columns.

        They are the row's weighted sum before it got its ``factors``, the weight of the values that
        it has, and the weight of all. An omitted row has a sum of NaN.
        """
        shares = np.ones(self.x.shape[1]) if weights is None else weights.copy()
        if self.omitted_columns is not None:
            shares[self.omitted_columns] = 0.0
        undo = shares if factors is None else shares / np.where(factors != 0, factors, np.inf)
        tally = np.full((3, len(self.x)), shares.sum())
        tally[0] = self.x @ undo.astype(np.result_type(self.x, np.float32), copy=False)
        if self.gaps is not None:
            tally[1] = ~self.gaps @ shares
        if self.omitted_rows is not None:
            tally[0, self.omitted_rows] = np.nan
        return tally


def means_of(tally: Array) -> Array:
    """Return each row's mean over the values that it has."""
    totals, seen, _ = np.moveaxis(tally, -2, 0)
    means: Array = totals / np.where(seen > 0, seen, np.nan)
    return means


def stretch_of(tally: Array) -> Array:
    """Return the factor that makes up for each squared radius's missing values, or NaN
    if all are.
    """
    _, seen, whole = np.moveaxis(tally, -2, 0)
    return np.where(seen == whole, 1.0, whole / np.where(seen > 0, seen, np.nan))


@dataclass(frozen=True)
class Part:
    """The rows and columns of one block that belong to one test."""

    raw: Array
    """The block of one slice as it was stored, (rows, columns)."""
    rows: Array
    """The test's rows in ``raw``."""
    columns: range | Array
    mu: float | Array
    """The null location: a number, or one for each column of ``raw``."""
    slice_number: int
    first_row: int
    """The position in the cohort of the first row of ``raw``."""
    features: Callable[[], Array]
    """Returns the flat feature position of each column of ``raw``."""
    options: Options
    slab_entries: int
    """How many values to cast to float64 at a time."""
    absent: Array | None = None
    """Whether each row of ``raw`` is left out whatever it holds."""
    weights: Array | None = None
    """The feature weight of each column of ``raw``."""
    row_start: int = 0
    """How many of the test's rows come before this part. ``column_start`` counts its columns."""
    column_start: int = 0

    def column_slabs(self, entries: int | None = None) -> Iterator["Part"]:
        """Yield runs of columns with about ``entries`` values each, so that a float64 copy is
        small.
        """
        entries = self.slab_entries if entries is None else entries
        step = _even_step(len(self.columns), entries // max(len(self.rows), 1))
        if step >= len(self.columns):
            yield self
            return
        for at in range(0, len(self.columns), step):
            columns = self.columns[at : at + step]
            yield replace(self, columns=columns, column_start=self.column_start + at)

    def row_slabs(self, entries: int | None = None) -> Iterator["Part"]:
        """Yield runs of rows with about ``entries`` values each."""
        entries = self.slab_entries if entries is None else entries
        step = _even_step(len(self.rows), entries // len(self.columns))
        for at in range(0, len(self.rows), step):
            yield replace(self, rows=self.rows[at : at + step], row_start=self.row_start + at)

    def uncast(self) -> Array | None:
        """Return the values as stored, not to be written to, or None if they need centring or
        omitting.
        """
        plain = self.absent is None and not isinstance(self.mu, np.ndarray) and self.mu == 0
        return self._stored() if plain else None

    def centred(self) -> Clean:
        """Return the values less ``mu``, not yet checked."""
        x = self._stored().astype(np.float64)
        if isinstance(self.mu, np.ndarray):
            x -= self.mu[_index(self.columns)]
        elif self.mu != 0:
            x -= self.mu
        absent = None if self.absent is None else np.flatnonzero(self.absent[self.rows])
        if absent is not None:
            x[absent] = 0.0
        return Clean(x, absent)

    def clean(self, factors: Array | None = None) -> Clean:
        """Return the values less ``mu``, times the ``factors`` of the whole test's columns if
        given.

        Without factors, ``omit_features`` is right only for a part that holds whole columns.
        """
        x, absent, *_ = self.centred()
        if factors is not None:
            factors = factors[self.column_start : self.column_start + x.shape[1]]
            if self.options.nan_policy == "omit_features":
                x[:, factors == 0] = 0.0
            x *= factors
        flat = x.ravel("K")
        return Clean(x, absent) if np.isfinite(flat @ flat) else self._repair(x, absent)

    def own_weights(self) -> Array | None:
        return None if self.weights is None else self.weights[_index(self.columns)]

    def clues(self, below_mu: bool) -> Clues:
        """Return the clues about the kind of data that a corner of the part gives."""
        found = Clues.FRACTION
        if not self.raw[self.rows[0], self.columns[0]] % 1 > 0:
            columns = self.columns[:_CORNER]
            rows = self.rows[: 1 + _CORNER // len(columns)]
            found = Clues.of(replace(self, rows=rows, columns=columns)._stored())
        return found | Clues.BELOW_MU if below_mu else found

    def probe(self, below_mu: bool) -> Probe:
        """Return the `clues`, with a closer look at the first, second, fourth and so on slab."""
        clues = self.clues(below_mu)
        number = self.column_start // len(self.columns) + self.row_start // len(self.rows)
        if number & (number - 1):
            return NO_PROBE._replace(clues=clues)
        rows = self.rows[:: -(-len(self.rows) // PROBED_ROWS)]
        most = PROBED_ROWS * PROBED_COLUMNS // len(rows)
        columns = self.columns[:: -(-len(self.columns) // most)]
        found = Probe.of(replace(self, rows=rows, columns=columns)._stored())
        return found._replace(clues=found.clues | clues)

    def positions(self) -> Array:
        """Return the flat feature position of each column."""
        return self.features()[_index(self.columns)]

    def refuse_extremes(self, x: Array) -> None:
        """Refuse a column of ``x`` whose squares leave float64, or it would pass for constant."""
        squares = np.einsum("ij,ij->j", x, x)
        for column in np.flatnonzero((squares < TINY) | (squares > 1e300)).tolist():
            if x[:, column].any():
                raise self.fault("underflow" if squares[column] < 1 else "overflow", None, column)

    def fault(self, kind: str, row: int | None, column: int | None) -> Fault:
        """Return the error for a bad value in one of the part's rows, one of its
        columns, or both.
        """
        position = None if row is None else self.first_row + int(self.rows[row])
        feature = None if column is None else int(self.features()[self.columns[column]])
        return Fault(kind, self.slice_number, position, feature)

    def _stored(self) -> Array:
        first, last = int(self.rows[0]), int(self.rows[-1])
        columns = _index(self.columns)
        if last - first + 1 == len(self.rows):
            block = self.raw[first : last + 1]
            if block.flags.f_contiguous and not isinstance(columns, slice):
                return block.T.take(columns, axis=0).T  # Twice as fast as an index.
            return block[:, columns]
        if isinstance(columns, slice):
            return self.raw[self.rows, columns]
        return np.asarray(self.raw[np.ix_(self.rows, columns)])

    def _repair(self, x: Array, rows: Array | None) -> Clean:
        """Return values that are not all finite with the missing ones omitted, or
        raise an error.
        """
        nan_policy = self.options.nan_policy
        self._refuse("inf", np.isinf(self._stored()))
        missing, columns, gaps = np.isnan(x), None, None
        if nan_policy == "raise":
            self._refuse("nan", missing)
        elif nan_policy == "omit":
            found = np.flatnonzero(missing.any(axis=1))
            rows = found if rows is None else np.union1d(rows, found)
            x[rows] = 0.0
        elif nan_policy == "omit_values":
            gaps, x[missing] = missing, 0.0
        else:
            columns = np.flatnonzero(missing.any(axis=0))
            x[:, columns] = 0.0
        self._refuse("overflow", np.isinf(x * x))
        return Clean(x, rows, columns, None, gaps)

    def _refuse(self, kind: str, bad: Array) -> None:
        if bad.any():
            row, column = np.unravel_index(np.argmax(bad), bad.shape)
            raise self.fault(kind, int(row), int(column))


def check_squares(squares: Array, slices: Array | list[int], rows: Array) -> None:
    """Refuse squared radii, (tests, rows), that float64 could not hold."""
    for kind, bad in (
        ("overflow", squares > 1e307),
        ("underflow", (squares > 0) & (squares < TINY)),
    ):
        if bad.any():
            test, row = np.argwhere(bad)[0]
            raise Fault(kind, int(slices[test]), int(rows[row]), None)


def _index(span: range | Array) -> slice | Array:
    return slice(span.start, span.stop, span.step) if isinstance(span, range) else span


def _even_step(length: int, longest: int) -> int:
    return max(1, -(-length // max(1, -(-length // max(longest, 1)))))
