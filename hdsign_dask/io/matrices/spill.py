"""A matrix parked on disk in the blocks it arrived in, to be read in any other order."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hdsign_dask.io.declarations import Notes
from hdsign_dask.io.missing_codes import MissingCodes
from hdsign_dask.stats import Array

BLOCK_BYTES = 16_000_000


@dataclass
class Spill:
    path: Path
    dtype: np.dtype[Any]
    missing: MissingCodes = field(default_factory=MissingCodes)
    """The numbers that are to be parked as missing values."""
    shape: tuple[int, int] = (0, 0)
    _blocks: list[tuple[int, int, int, int, int]] = field(default_factory=list)

    def write(self, values: Array, row: int, column: int) -> None:
        """Add a block whose first entry is at ``row`` and ``column``."""
        with self.path.open("ab") as file:
            self._blocks.append(
                (row, row + len(values), column, column + values.shape[1], file.tell())
            )
            file.write(np.ascontiguousarray(self.missing.masked(values), self.dtype).data)
        self.shape = (
            max(self.shape[0], self._blocks[-1][1]),
            max(self.shape[1], self._blocks[-1][3]),
        )

    def take(self, rows: Array, columns: Array) -> Array:
        """Return the entries at ``rows`` by ``columns``, in any order; -1 gives missing values."""
        taken = np.full((len(rows), len(columns)), np.nan, self.dtype)
        down, across = _Finder(rows), _Finder(columns)
        for top, bottom, left, right, offset in self._blocks:
            if not (down.may_have(top, bottom) and across.may_have(left, right)):
                continue
            to_rows, from_rows = down.within(top, bottom)
            to_columns, from_columns = across.within(left, right)
            # One block is mapped at a time, so the pages that were touched do not pile up.
            block = np.memmap(self.path, self.dtype, "r", offset, (bottom - top, right - left))
            taken[_outer(to_rows, to_columns)] = block[_outer(from_rows, from_columns)]
        return taken


class _Finder:
    def __init__(self, wanted: Array) -> None:
        self.order = np.argsort(wanted, kind="stable")
        self.sorted = wanted[self.order]

    def may_have(self, start: int, stop: int) -> bool:
        return len(self.sorted) > 0 and self.sorted[0] < stop and self.sorted[-1] >= start

    def within(self, start: int, stop: int) -> tuple[Array | slice, Array | slice]:
        """Return where the wanted entries from ``start`` to ``stop`` lie in the result and in the
        block.
        """
        span = slice(*np.searchsorted(self.sorted, [start, stop]))
        return _as_slice(self.order[span]), _as_slice(self.sorted[span] - start)


def _as_slice(places: Array) -> Array | slice:
    if len(places) and np.all(np.diff(places) == 1):
        return slice(places[0], places[-1] + 1)
    return places


def _outer(rows: Array | slice, columns: Array | slice) -> Any:
    return (
        (rows, columns)
        if isinstance(rows, slice) or isinstance(columns, slice)
        else np.ix_(rows, columns)
    )


@dataclass
class Axis:
    labels: Array | None = None
    coords: dict[str, Array] = field(default_factory=dict)
    lines: Array | None = None
    """The line of the file that each label stands on."""
    notes: Notes = field(default_factory=dict)


@dataclass
class Matrix:
    """A parked matrix with the labels of its two axes, which is what every reader gives."""

    values: Spill
    rows: Axis
    columns: Axis
    features_in: str | None = None
    """The side that has the features, where the format fixes the orientation."""
