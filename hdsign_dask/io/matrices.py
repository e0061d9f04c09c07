"""Stream a matrix from a binary format: NumPy, Parquet, AnnData, NetCDF or Zarr."""

import errno
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr
import zarr
from pyarrow import parquet

from hdsign_dask.engine import grid
from hdsign_dask.errors import InputError, listing, need_extra, unknown, warn
from hdsign_dask.io.cohort import open_cohort, pick_variable
from hdsign_dask.io.labels import find_dims, plain
from hdsign_dask.io.layout import ID_NAME
from hdsign_dask.io.reading import Reading
from hdsign_dask.io.sheet import as_coordinates, storable
from hdsign_dask.io.spill import BLOCK_BYTES, Axis, Matrix, Spill
from hdsign_dask.io.stores import Location, local_path
from hdsign_dask.io.text_matrix import orientation_question, require_orientation
from hdsign_dask.stats import Array


@contextmanager
def _reading(source: Location, kind: str) -> Iterator[None]:
    """Libraries raise all sorts of errors for a damaged file; a full disk is not one of them."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"Cannot read {os.fspath(source)} as {kind}: {error}") from error


def _spill(scratch: Path, dtype: Any, reading: Reading) -> Spill:
    """In the smallest float that holds the values exactly, unless another is asked for."""
    if np.dtype(dtype).kind not in "biuf":
        raise InputError(f"The matrix has dtype {dtype}; the test needs real numbers.")
    exact = np.float32 if np.can_cast(dtype, np.float32) else np.float64
    return Spill(scratch, np.dtype(reading.dtype or exact))


def _copy(read: Any, edges: grid.Edges, spill: Spill, reading: Reading) -> None:
    if any(axis[-1] == 0 for axis in edges):
        raise InputError("The matrix is empty.")
    entries = BLOCK_BYTES // spill.dtype.itemsize
    boxes = grid.boxes(grid.cut(edges, entries, 8 * entries))
    for done, box in enumerate(boxes, start=1):
        spill.write(read(*grid.slices(box)), box[0].start, box[1].start)
        reading.progress("Reading", done, len(boxes))


def _lines(shape: tuple[int, int], by_rows: bool) -> list[Array]:
    return grid.regular_edges(shape, (1, shape[1]) if by_rows else (shape[0], 1))


def load_npy(source: Location) -> Any:
    with _reading(source, "a NumPy array of numbers"):
        return np.load(local_path(source), mmap_mode="r", allow_pickle=False)


def read_npy(source: Location, reading: Reading, scratch: Path) -> Matrix:
    array = load_npy(source)
    if array.ndim != 2:
        raise InputError(f"{os.fspath(source)} has shape {array.shape}; a matrix has two axes.")
    if reading.features_in is None:
        raise orientation_question(source, f"It has shape {array.shape} and no labels. ")
    spill = _spill(scratch, array.dtype, reading)
    # Mapped anew for each block, so that the pages already copied are given back.
    _copy(
        lambda *box: load_npy(source)[box],
        _lines(array.shape, array.flags.c_contiguous),
        spill,
        reading,
    )
    return Matrix(spill, Axis(), Axis())


def read_parquet(source: Location, reading: Reading, scratch: Path) -> Matrix:
    require_orientation(reading, source)
    with (
        _reading(source, "Parquet"),
        parquet.ParquetFile(local_path(source), pre_buffer=False) as file,
    ):
        schema, n_rows = file.schema_arrow, file.metadata.num_rows
        label, others, values = _parquet_columns(schema, reading, source)
        spill = _spill(
            scratch,
            np.result_type(*{_numpy_type(schema.field(name).type) for name in values}),
            reading,
        )
        if n_rows == 0:
            raise InputError(f"{os.fspath(source)} has no rows.")
        # Each open column holds a page and a dictionary, so few are read side by side.
        width = max(32, BLOCK_BYTES // (8 * n_rows))
        for start in range(0, len(values), width):
            row = 0
            for batch in file.iter_batches(
                BLOCK_BYTES // (8 * width) + 1, columns=values[start : start + width]
            ):
                columns = [
                    c.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
                    for c in batch.columns
                ]
                spill.write(np.array(columns).T, row, start)
                row += batch.num_rows
            reading.progress("Reading", min(start + width, len(values)), len(values))
        texts = {
            name: storable(file.read([name])[name].to_pandas()) for name in (label, *others) if name
        }
    rows = Axis(texts.pop(label) if label else None, as_coordinates(texts))
    return Matrix(spill, rows, Axis(np.array(values, object)))


def _numpy_type(kind: Any) -> Any:
    """The NumPy type of a Parquet column of numbers, or None."""
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return np.float64
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
    return kind.to_pandas_dtype() if numeric else None


def _parquet_columns(
    schema: Any, reading: Reading, source: Location
) -> tuple[str | None, list[str], list[str]]:
    """The column of labels, the annotations and the values."""
    names = schema.names
    if len(set(names)) < len(names):
        raise InputError(f"{os.fspath(source)} has several columns of one name.")
    for name in reading.annotations:
        if name not in names:
            raise unknown("annotation column", name, names)
    index = [
        name
        for name in (schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(name, str)
    ]
    texts = [field.name for field in schema if _numpy_type(field.type) is None]
    first = names[:1] if reading.row_labels or ID_NAME.fullmatch(names[0]) else []
    label = None if reading.row_labels is False else next(iter([*index, *first, *texts]), None)
    named = {*reading.annotations, *reading.known_columns, *index}
    guessed = [name for name in texts if name != label and name not in named]
    if guessed:
        warn(
            f"{os.fspath(source)}: columns {listing(guessed)} are kept as annotations, not as data."
        )
    others = {*named, *guessed} - {label}
    values = [name for name in names if name != label and name not in others]
    if not values:
        raise InputError(f"{os.fspath(source)} has no column of numbers.")
    return label, [name for name in names if name in others], values


def read_anndata(source: Location, reading: Reading, scratch: Path) -> Matrix:
    io, path = need_extra("anndata.io", "anndata", "Reading AnnData"), local_path(source)
    with _reading(source, "AnnData"), ExitStack() as stack:
        if path.is_dir():
            root: Any = zarr.open_group(path, mode="r", use_consolidated=False)
        else:
            root = stack.enter_context(
                need_extra("h5py", "anndata", "Reading h5ad").File(path, "r")
            )
        places = {"X": "X", "raw": "raw/X"} | {
            name: f"layers/{name}" for name in root.get("layers", ())
        }
        places = {name: place for name, place in places.items() if _has(root, place)}
        if (reading.var or "X") not in places:
            raise unknown("layer", reading.var or "X", places)
        element: Any = root[places[reading.var or "X"]]
        if hasattr(element, "shape"):
            spill = _spill(scratch, element.dtype, reading)
            edges = grid.regular_edges(element.shape, element.chunks or (1, element.shape[1]))
            _copy(lambda *box: element[box], edges, spill, reading)
        else:
            sparse = io.sparse_dataset(element)
            spill = _spill(scratch, sparse.dtype, reading)
            _copy(
                lambda *box: sparse[box].toarray(),
                _lines(sparse.shape, sparse.format == "csr"),
                spill,
                reading,
            )
        var = "raw/var" if places[reading.var or "X"] == "raw/X" else "var"
        rows, columns = (
            Axis(
                storable(frame.index),
                as_coordinates({name: storable(frame[name]) for name in frame}),
            )
            for frame in (io.read_elem(root["obs"]), io.read_elem(root[var]))
        )
    return Matrix(spill, rows, columns, "columns")


def _has(root: Any, place: str) -> bool:
    for name in place.split("/"):
        if hasattr(root, "shape") or name not in root:
            return False
        root = root[name]
    return bool(root.attrs.get("encoding-type") != "null")


def open_netcdf(source: Location, var: str | None) -> xr.DataArray:
    path = local_path(source)
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    if not classic:
        need_extra("h5netcdf", "netcdf", "Reading NetCDF")
    with _reading(source, "NetCDF"):
        x = pick_variable(
            xr.open_dataset(
                path, engine="scipy" if classic else "h5netcdf", decode_timedelta=False
            ),
            var,
        )
        x.encoding.pop("_FillValue", None)
        # An array that is not chunked in the file is cheapest to read along its last axes.
        whole = grid.cut(grid.regular_edges(x.shape, [1] * x.ndim), BLOCK_BYTES // 8, BLOCK_BYTES)
        return x.chunk(
            x.encoding.get("preferred_chunks")
            or dict(zip(x.dims, grid.extents(whole), strict=True))
        )


def read_labelled(source: Location, reading: Reading, scratch: Path, *, is_zarr: bool) -> Matrix:
    """Several feature dims are flattened, and any further dims are stacked into the samples."""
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
        down, features_in = (
            (*(dim for dim in x.dims if dim != sample and dim not in across), sample),
            "columns",
        )
    x = x.transpose(*down, *across)
    spill, stride = _spill(scratch, x.dtype, reading), math.prod(x.shape[len(down) + 1 :])
    if x.size == 0:
        raise InputError("The matrix is empty.")
    entries = max(1, BLOCK_BYTES // (spill.dtype.itemsize * stride))
    boxes = grid.boxes(
        grid.cut(grid.edges_of(x.data.chunks[len(down) - 1 : len(down) + 1]), entries, 8 * entries)
    )
    cells = list(np.ndindex(x.shape[: len(down) - 1]))
    for number, cell in enumerate(cells):
        for done, box in enumerate(boxes, start=number * len(boxes) + 1):
            with _reading(source, "an array"):
                values = np.asarray(x.data[(*cell, *grid.slices(box))].compute(scheduler="threads"))
            spill.write(
                values.reshape(len(values), -1),
                number * x.sizes[down[-1]] + box[0].start,
                box[1].start * stride,
            )
            reading.progress("Reading", done, len(cells) * len(boxes))
    return Matrix(spill, _flat_axis(x, down), _flat_axis(x, across), features_in)


def _flat_axis(x: xr.DataArray, dims: Any) -> Axis:
    sizes = {dim: x.sizes[dim] for dim in dims}

    def flat(name: Any) -> Array:
        return storable(plain(x[name].variable.set_dims(sizes).values.ravel()))

    names = [
        name for name, coord in x.coords.items() if coord.dims and set(coord.dims) <= set(dims)
    ]
    coords = {
        str(name): flat(name)
        for name in names
        if len(dims) > 1 or name not in ("sample", "feature")
    }
    if len(dims) == 1:
        own = {
            name: values
            for name, values in coords.items()
            if name != dims[0] or values.dtype.kind != "O"
        }
        return Axis(flat(dims[0]) if dims[0] in names else None, as_coordinates(own))
    labels = ["_".join(map(str, parts)) for parts in zip(*map(flat, dims), strict=True)]
    return Axis(np.array(labels, object), as_coordinates(coords))
