"""From a path and flags to the cohort to test, for the command line and for pipelines."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.analysis.cohort import refuse_varying
from hdsign_dask.analysis.pairing import find_label
from hdsign_dask.errors import InputError, unknown
from hdsign_dask.io.files.formats import detect_format
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.importer.importing import convert
from hdsign_dask.io.labels import coordinate_name, plain
from hdsign_dask.io.matrices.xarray_matrix import open_netcdf
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.store.cohort import FEW_LABELS, open_store
from hdsign_dask.io.text.sample_sheet import attach_sheet


def is_converted(source: Location) -> bool:
    """Whether ``source`` must become a store before it can be tested."""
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
    return x if reading.samples is None else attach_sheet(x, reading)


def named_dims(source: Location, reading: Reading) -> dict[str, object]:
    """Those of what `load` gives; a conversion has the usual ones."""
    names = ("sample_dim", "feature_dim")
    return {} if is_converted(source) else {name: getattr(reading, name) for name in names}


def select(x: xr.DataArray, selection: Mapping[str, Any]) -> xr.DataArray:
    """Slice by labels. One label of a dim drops the dim; a list, or another coordinate, filters."""
    for given, wanted in selection.items():
        name = given if given in x.coords or given in x.dims else coordinate_name(given)
        known = dict.fromkeys([*x.dims, *(key for key, c in x.coords.items() if c.ndim == 1)])
        if name not in known:
            refuse_varying(x, name)
            raise unknown("dim or coordinate to select on:", given, known)
        values, (dim,) = plain(x[name].values), x[name].dims
        if isinstance(wanted, str) and "," in wanted and not len(find_label(values, wanted)):
            wanted = [label.strip() for label in wanted.split(",")]
        labels = wanted if isinstance(wanted, list) else [wanted]
        found = [find_label(values, label) for label in labels]
        for label, places in zip(labels, found, strict=True):
            if len(places) == 0:
                raise unknown(f"{name}", label, dict.fromkeys(values.tolist()))
        places = np.unique(np.concatenate(found))
        single = name == dim and len(places) == 1 and not isinstance(wanted, list)
        x = x.isel({dim: places[0] if single else places})
    return x
