"""Stream a matrix from a NumPy file."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from hdsign_dask.errors import InputError
from hdsign_dask.io.files.locations import Location, local_path
from hdsign_dask.io.matrices.binary import copy_blocks, line_edges, reading_as, spill_for
from hdsign_dask.io.matrices.spill import Axis, Matrix
from hdsign_dask.io.read_options import Reading, orientation_question


def load_npy(source: Location) -> Any:
    with reading_as(source, "a NumPy array of numbers"):
        return np.load(local_path(source), mmap_mode="r", allow_pickle=False)


def read_npy(source: Location, reading: Reading, scratch: Path) -> Matrix:
    array = load_npy(source)
    if array.ndim != 2:
        raise InputError(f"{os.fspath(source)} has shape {array.shape}; a matrix has two axes.")
    if reading.features_in is None:
        raise orientation_question(source, f"It has shape {array.shape} and no labels. ")
    spill = spill_for(scratch, array.dtype, reading)
    # Mapped anew for each block, so that the pages already copied are given back.
    copy_blocks(
        lambda *box: load_npy(source)[box],
        line_edges(array.shape, array.flags.c_contiguous),
        spill,
        reading,
    )
    return Matrix(spill, Axis(), Axis())
