"""From a path and flags to the cohort as it was stored, for the command line and for pipelines."""

from pathlib import Path
from typing import Any

import xarray as xr

from hdsign_dask.errors import InputError
from hdsign_dask.io.files.formats import detect_format
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.importer.importing import convert
from hdsign_dask.io.matrices.xarray_matrix import open_netcdf
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.store.cohort import FEW_LABELS, open_store
from hdsign_dask.io.text.feature_table import FeatureTable, attach_features
from hdsign_dask.io.text.sample_sheet import attach_sheet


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
    x = x if reading.samples is None else attach_sheet(x, reading)
    if reading.features is not None:
        x = attach_features(x, FeatureTable(reading.features, reading), reading)
    return x


def named_dims(source: Location, reading: Reading) -> dict[str, object]:
    """Return the names of the dims of what `load` gives. A converted file has the usual ones."""
    names = ("sample_dim", "feature_dim")
    return {} if is_converted(source) else {name: getattr(reading, name) for name in names}
