"""From a path and flags to the cohort as it was stored, for the command line and for pipelines."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.analysis.preparation.cells import PLACES, Cells
from hdsign_dask.errors import InputError
from hdsign_dask.io.files.formats import detect_format
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.importer.importing import convert
from hdsign_dask.io.labels import find_dims, plain
from hdsign_dask.io.matrices.xarray_matrix import open_netcdf
from hdsign_dask.io.missing_codes import MissingCodes, as_floats
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.store.cohort import FEW_LABELS, open_store
from hdsign_dask.io.text.feature_table import FeatureTable, attach_features
from hdsign_dask.io.text.sample_sheet import attach_sheet
from hdsign_dask.stats import Array


def is_converted(source: Location) -> bool:
    """Return whether ``source`` must become a store before it can be tested."""
    return detect_format(source) not in ("zarr", "netcdf")


def load(
    source: Location, reading: Reading, scratch: Path, storage_options: dict[str, Any] | None = None
) -> xr.DataArray:
    """Open a store or a NetCDF file where it is; convert any other file to a store in ``scratch``,
    unless it is there from before.
    """
    if is_converted(source):
        copy = scratch / "cohort.zarr"
        return open_store(
            copy if copy.exists() else convert(source, copy, reading),
            most_labels=FEW_LABELS,
        )
    if detect_format(source) == "zarr":
        x = open_store(source, reading.var, storage_options, FEW_LABELS)
    else:
        x = open_netcdf(source, reading.var)
    if reading.features_in is not None and x.ndim == 2:
        dims = ("feature", "sample") if reading.features_in == "rows" else ("sample", "feature")
        if not set(x.dims) & set(x.coords):
            x = xr.DataArray(x.data, dims=dims, name=x.name) if set(x.dims) == set(dims) else x
        if not set(x.dims) & set(dims):
            x = x.rename(dict(zip(x.dims, dims, strict=True)))
        if x.dims != dims:
            raise InputError(f"features_in is {reading.features_in!r}, but the dims are {x.dims}.")
    if reading.missing.numbers and x.dtype.kind in "iuf":
        meta = np.empty((0,) * x.ndim, as_floats(x.dtype))
        x = x.copy(deep=False, data=x.data.map_blocks(_masked, reading.missing, meta=meta))
    return _described(x, reading)


def load_cells(source: Location, reading: Reading) -> Cells:
    """Open an AnnData file whose samples are to be summed, and leave its matrix where it is."""
    cells = Cells.of_file(source, reading)
    return cells._replace(labels=_described(cells.labels, reading))


def _masked(block: Array, missing: MissingCodes) -> Array:
    return missing.masked(block).astype(as_floats(block.dtype), copy=False)


def _described(x: xr.DataArray, reading: Reading) -> xr.DataArray:
    """Return an array that was opened where it is with the user's sheet and table of features."""
    own = set(x.coords) - {*x.dims, *PLACES}
    x = x if reading.samples is None else attach_sheet(x, reading)
    if reading.missing_in_sheet:
        dim = find_dims(x, reading.sample_dim, reading.feature_dim)[0]
        for name in (name for name in own if x[name].dims == (dim,)):
            values = reading.missing_in_sheet.in_column(plain(x[name].values))
            x = x.assign_coords({name: (dim, values, x[name].attrs)})
    if reading.features is not None:
        x = attach_features(x, FeatureTable(reading.features, reading), reading)
    return x


def named_dims(source: Location, reading: Reading) -> dict[str, object]:
    """Return the names of the dims of what `load` gives. A converted file has the usual ones."""
    names = ("sample_dim", "feature_dim")
    return {} if is_converted(source) else {name: getattr(reading, name) for name in names}
