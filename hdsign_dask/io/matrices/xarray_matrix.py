"""Stream a labelled array from NetCDF or Zarr."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.engine.blocks import grid
from hdsign_dask.errors import InputError, listing, need_extra, warn
from hdsign_dask.io import conventions
from hdsign_dask.io.declarations import lasting
from hdsign_dask.io.files.locations import Location, local_path
from hdsign_dask.io.labels import coordinate_name, coords_along, find_dims, is_time, plain
from hdsign_dask.io.matrices.binary import reading_as, spill_for
from hdsign_dask.io.matrices.spill import BLOCK_BYTES, Axis, Matrix
from hdsign_dask.io.read_options import Reading, require_orientation
from hdsign_dask.io.store.cohort import open_cohort, pick_variable
from hdsign_dask.io.text.sample_sheet import as_coordinates, storable
from hdsign_dask.stats import Array


def open_dataset(source: Location) -> xr.Dataset:
    path = local_path(source)
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    if not classic:
        need_extra("h5netcdf", "netcdf", "Reading NetCDF")
    with reading_as(source, "NetCDF"):
        if not classic:
            _check_root(path)
        engine = "scipy" if classic else "h5netcdf"
        raw = xr.open_dataset(path, engine=engine, decode_cf=False)
        for variable in raw.variables.values():
            if variable.ndim > 1:
                conventions.add_default_fill(variable)
        data = conventions.decoded(raw)
        data = data.assign_coords(
            {dim: data[dim].variable.load() for dim in data.dims if dim in data.coords}
        )
        data.set_close(raw.close)
        return data


def _check_root(path: Path) -> None:
    """Raise if the root of an HDF5 file is damaged, where h5netcdf would print a traceback too."""
    import h5py

    with h5py.File(path, "r") as file:
        file.attrs.get("_nc3_strict")


def open_netcdf(source: Location, var: str | None) -> xr.DataArray:
    x = pick_variable(open_dataset(source), var)
    with reading_as(source, "NetCDF"):
        x.encoding.pop("_FillValue", None)
        # An array that is not chunked in the file is cheapest to read along its last axes.
        whole = grid.cut(grid.regular_edges(x.shape, [1] * x.ndim), BLOCK_BYTES // 8, BLOCK_BYTES)
        x = x.chunk(
            x.encoding.get("preferred_chunks")
            or dict(zip(x.dims, grid.extents(whole), strict=True))
        )
        return conventions.within_valid_range(x)


def read_labelled(source: Location, reading: Reading, scratch: Path, *, is_zarr: bool) -> Matrix:
    """Return the array as a matrix, with its feature dims flattened and other dims as samples."""
    x = open_cohort(source, reading.var) if is_zarr else open_netcdf(source, reading.var)
    features_in = None
    if (
        x.ndim == 2
        and not (reading.sample_dim or reading.feature_dim)
        and (not set(x.dims) & {"sample", "feature"} or reading.features_in)
    ):
        require_orientation(reading, source)
        down, across = x.dims[:1], x.dims[1:]
        if set(x.dims) & set(x.coords) & {"sample", "feature"}:
            features_in = "columns" if x.dims[0] == "sample" or x.dims[1] == "feature" else "rows"
    else:
        sample, across = find_dims(x, reading.sample_dim, reading.feature_dim)
        down = (*(dim for dim in x.dims if dim != sample and dim not in across), sample)
        features_in = "columns"
        if stacked := [dim for dim in down[:-1] if x.sizes[dim] > 1]:
            x = x.assign_coords({dim: x[dim].variable for dim in stacked})
            warn(
                f"The labels of {listing(stacked)} are stacked into the samples, which are then "
                f"not independent. Keep them apart with --by {stacked[0]}, name them in "
                "--feature-dim, or test the file itself."
            )
    x = x.transpose(*down, *across)
    spill = spill_for(scratch, x.dtype, reading)
    stride = math.prod(x.shape[len(down) + 1 :])
    if x.size == 0:
        raise InputError("The matrix is empty.")
    entries = max(1, BLOCK_BYTES // (spill.dtype.itemsize * stride))
    boxes = grid.boxes(
        grid.cut(grid.edges_of(x.data.chunks[len(down) - 1 : len(down) + 1]), entries, 8 * entries)
    )
    slices = list(np.ndindex(x.shape[: len(down) - 1]))
    for number, slice_ in enumerate(slices):
        for done, box in enumerate(boxes, start=number * len(boxes) + 1):
            with reading_as(source, "an array"):
                values = np.asarray(
                    x.data[(*slice_, *grid.index(box))].compute(scheduler="threads")
                )
            spill.write(
                values.reshape(len(values), -1),
                number * x.sizes[down[-1]] + box[0].start,
                box[1].start * stride,
            )
            reading.progress("Reading", done, len(slices) * len(boxes))
    return Matrix(spill, _flat_axis(x, down), _flat_axis(x, across), features_in)


def _flat_axis(x: xr.DataArray, dims: Any) -> Axis:
    sizes = {dim: x.sizes[dim] for dim in dims}

    def flat(name: Any) -> Array:
        return storable(plain(x[name].variable.set_dims(sizes).values.ravel()))

    names = coords_along(x, dims)
    coords = {
        str(name): flat(name)
        for name in names
        if len(dims) > 1 or name not in ("sample", "feature")
    }
    notes = {coordinate_name(str(name)): lasting(one.attrs) for name, one in names.items()}
    if len(dims) == 1:
        own = {
            name: values
            for name, values in coords.items()
            if name != dims[0] or values.dtype.kind != "O" or is_time(x[name])
        }
        return Axis(flat(dims[0]) if dims[0] in names else None, as_coordinates(own), notes=notes)
    labels = ["_".join(map(str, parts)) for parts in zip(*map(flat, dims), strict=True)]
    return Axis(np.array(labels, object), as_coordinates(coords), notes=notes)
