"""AnnData that is to be summed: its labels as a cohort, and its matrix left where it is."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from hdsign_dask.errors import InputError, unknown
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.importer.arranging import Merger, settled_features
from hdsign_dask.io.matrices.anndata_matrix import axis_of, opened, with_axes
from hdsign_dask.io.matrices.row_sums import row_sums
from hdsign_dask.io.matrices.spill import Axis
from hdsign_dask.io.missing_codes import MissingCodes
from hdsign_dask.io.read_options import Reading
from hdsign_dask.stats import Array

PLACES = ROW, COLUMN = "hdsign_row", "hdsign_column"
"""The coordinates that say where a sample and a feature lie in the matrix, after any selection."""


class Cells(NamedTuple):
    labels: xr.DataArray
    """The cohort's coordinates, with `PLACES`. Its values are only placeholders."""
    add_up: Callable[[Array, int], Array]
    """Takes a code for each row of the matrix and the number of codes, and returns their sums."""
    n_rows: int

    @staticmethod
    def of_object(data: Any, layer: str | None) -> "Cells":
        """Return the cells of an AnnData object, which may be backed by a file."""
        holder = data.raw if layer == "raw" and data.raw is not None else data
        if holder is data and layer not in (None, "X", *data.layers):
            raise unknown("layer", layer, ["X", *data.layers])
        matrix = data.layers[layer] if layer is not None and layer in data.layers else holder.X
        if matrix is None:
            raise InputError("The AnnData object has no X. Name the layer to add up with var.")
        labels = _placeholder(axis_of(data.obs), axis_of(holder.var), matrix.shape)
        return Cells(labels, partial(row_sums, matrix, missing=MissingCodes()), len(labels))

    @staticmethod
    def of_file(source: Location, reading: Reading, settle: bool = True) -> "Cells":
        """Return the cells of a file. To ``settle`` gives the features that an import would."""
        with opened(source, reading.var) as (matrix, axes):
            samples, features = axes()
            labels = _placeholder(samples, features, matrix.shape)
        if settle:
            columns, merger = settled_features(features, labels["feature"].values, reading, source)
        else:
            columns = np.arange(labels.sizes["feature"])
            merger = Merger(columns, "error")
        merged = np.arange(len(merger.firsts))

        def add_up(codes: Array, count: int) -> Array:
            with opened(source, reading.var) as (matrix, _):
                sums = row_sums(matrix, codes, count, reading.missing)
            return merger.read(lambda wanted: sums[:, columns[wanted]], merged)

        labels = labels.isel(feature=columns[merger.firsts])
        return Cells(labels.assign_coords({COLUMN: ("feature", merged)}), add_up, len(labels))

    def sums(self, x: xr.DataArray, codes: Array, count: int) -> Array:
        """Return the sums of ``x``, which is a part of `labels`, given a code for each sample."""
        of_rows = np.full(self.n_rows, -1)
        of_rows[x[ROW].values] = codes
        sums: Array = self.add_up(of_rows, count)[:, x[COLUMN].values]
        return sums


def _placeholder(samples: Axis, features: Axis, shape: tuple[int, int]) -> xr.DataArray:
    if 0 in shape:
        raise InputError("The matrix is empty.")
    # Dask's, since an array of NumPy would be filled when some samples are picked.
    x = with_axes(da.full(shape, np.nan, chunks=-1), samples, features)
    return x.assign_coords(
        {name: (dim, np.arange(x.sizes[dim])) for name, dim in zip(PLACES, x.dims, strict=True)}
    )
