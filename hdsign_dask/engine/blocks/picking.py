"""Copy chosen columns, which is most of a large screen's work beside its matrix products.

Compiled loops do it in one pass where NumPy needs two or three. They cost an import of Numba, so
only a job that is ``large`` takes them.
"""

from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array

LARGE = 500_000_000
"""From this many picked values on, the loops pay for the import."""

IMPORT_BYTES = 110_000_000
"""What the import adds to a process."""

_ROWS_TURNED = 128
"""Into columns at a time, so that they stay in the cache."""


def can_loop(*arrays: Array) -> bool:
    return all(one.dtype in (np.float32, np.float64) and one.flags.c_contiguous for one in arrays)


def turn(block: Array, wanted: Array | None, out: Array, large: bool) -> None:
    """Put the ``wanted`` columns of a block, or all, into the rows of ``out``."""
    if large and can_loop(block, out):
        from hdsign_dask.engine.blocks import loops

        loops.turn(block, np.arange(len(out)) if wanted is None else wanted.astype(int), out)
        return
    for top in range(0, len(block), _ROWS_TURNED):
        some = block[top : top + _ROWS_TURNED]
        out[:, top : top + _ROWS_TURNED] = (some if wanted is None else some.take(wanted, 1)).T


def move(columns: Array, wanted: Array, out: Array, places: Array, large: bool) -> None:
    """out[places] = columns[wanted]"""
    if large and can_loop(columns, out):
        from hdsign_dask.engine.blocks import loops

        loops.move(columns, wanted, out, places)
    else:
        out[places] = columns.take(wanted, axis=0)


class InPlace(NamedTuple):
    """A run of rows of some columns, less ``mu``, that the loops read where they lie."""

    columns: Array
    wanted: Array
    top: int
    mu: Array
    height: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, len(self.wanted)

    def sums(self) -> tuple[Array, Array, Array]:
        """Each row's sum of squares and its sum, and the sum of the rows' signs."""
        from hdsign_dask.engine.blocks import loops

        return loops.sums(*self)

    def take(self, rows: Array) -> Array:
        taken: Array = self.columns[self.wanted, self.top + rows[:, None]] - self.mu
        return taken

    def scaled(self, factors: Array, out: Array | None, spare: int = 0) -> Array:
        from hdsign_dask.engine.blocks import loops

        out = np.empty((len(self.wanted) + spare, self.height)).T if out is None else out
        loops.scale(*self[:4], factors, out.T)
        return out
