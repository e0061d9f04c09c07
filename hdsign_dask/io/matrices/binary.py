"""What the importers of binary formats share."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from hdsign_dask.engine.blocks import grid
from hdsign_dask.errors import InputError
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.matrices.spill import BLOCK_BYTES, Spill
from hdsign_dask.io.missing_codes import as_floats
from hdsign_dask.io.read_options import Reading
from hdsign_dask.stats import Array


@contextmanager
def reading_as(source: Location, kind: str) -> Iterator[None]:
    """Turn any error of a library that reads a damaged file into ours, but for a full disk."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"Cannot read {os.fspath(source)} as {kind}: {error}") from error


def spill_for(scratch: Path, dtype: DTypeLike, reading: Reading) -> Spill:
    """Return a spill of the smallest float that holds the values exactly, or of the
    one asked for.
    """
    if np.dtype(dtype).kind not in "biuf":
        raise InputError(f"The matrix has dtype {dtype}; the test needs real numbers.")
    return Spill(scratch, np.dtype(reading.dtype or as_floats(dtype)), reading.missing)


def copy_blocks(
    read: Callable[..., Array], edges: grid.Edges, spill: Spill, reading: Reading
) -> None:
    if any(axis[-1] == 0 for axis in edges):
        raise InputError("The matrix is empty.")
    entries = BLOCK_BYTES // spill.dtype.itemsize
    boxes = grid.boxes(grid.cut(edges, entries, 8 * entries))
    for done, box in enumerate(boxes, start=1):
        spill.write(read(*grid.index(box)), box[0].start, box[1].start)
        reading.progress("Reading", done, len(boxes))


def line_edges(shape: tuple[int, int], by_rows: bool) -> list[Array]:
    return grid.regular_edges(shape, (1, shape[1]) if by_rows else (shape[0], 1))
