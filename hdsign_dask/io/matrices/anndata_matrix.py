"""Stream a matrix from AnnData, dense or sparse."""

import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.readers import dense
from hdsign_dask.errors import InputError, need_extra, unknown
from hdsign_dask.io.declarations import of_frame
from hdsign_dask.io.files.locations import Location, find_store, local_path
from hdsign_dask.io.labels import plain
from hdsign_dask.io.matrices.binary import copy_blocks, line_edges, reading_as, spill_for
from hdsign_dask.io.matrices.sparse_on_disk import SparseOnDisk, sliced_cheaply
from hdsign_dask.io.matrices.spill import Axis, Matrix
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.text.sample_sheet import as_coordinates, storable


@contextmanager
def opened(
    source: Location, layer: str | None
) -> Iterator[tuple[Any, Callable[[], tuple[Axis, Axis]]]]:
    """Yield a layer's matrix, which stays on disk, and a function that reads its two axes."""
    io = need_extra("anndata.io", "anndata", "Reading AnnData")
    path = local_path(source)
    with reading_as(source, "AnnData"), ExitStack() as stack:
        if path.is_dir() or zipfile.is_zipfile(path):
            store, inner = find_store(path)
            stack.callback(store.close)
            root: Any = zarr.open_group(store, path=inner, mode="r", use_consolidated=False)
        else:
            root = stack.enter_context(
                need_extra("h5py", "anndata", "Reading h5ad").File(path, "r")
            )
        places = {"X": "X", "raw": "raw/X"} | {
            name: f"layers/{name}" for name in root.get("layers", ())
        }
        places = {name: place for name, place in places.items() if _has(root, place)}
        if (layer := layer or "X") not in places:
            raise unknown("layer", layer, places)
        element, var = root[places[layer]], "raw/var" if places[layer] == "raw/X" else "var"
        matrix = element if hasattr(element, "shape") else SparseOnDisk(io.sparse_dataset(element))

        def axes() -> tuple[Axis, Axis]:
            samples, features = _frame(io, root, "obs"), _frame(io, root, var)
            if tuple(matrix.shape) != (len(samples), len(features)):
                raise InputError(
                    f"{os.fspath(source)} is damaged: {layer} has the shape {matrix.shape}, but "
                    f"there are {len(samples):,} samples and {len(features):,} features."
                )
            return axis_of(samples), axis_of(features)

        yield matrix, axes


def read_anndata(source: Location, reading: Reading, scratch: Path) -> Matrix:
    with opened(source, reading.var) as (matrix, axes):
        samples, features = axes()
        spill = spill_for(scratch, matrix.dtype, reading)
        if hasattr(matrix, "format"):
            edges = line_edges(matrix.shape, matrix.format == "csr")
        else:
            edges = grid.regular_edges(matrix.shape, matrix.chunks or (1, matrix.shape[1]))
        copy_blocks(lambda *box: dense(matrix[box]), edges, spill, reading)
        return Matrix(spill, samples, features, "columns")


def is_anndata(x: Any) -> bool:
    return not isinstance(x, xr.DataArray | xr.Dataset | pd.DataFrame) and all(
        hasattr(x, name) for name in ("obs", "var", "layers")
    )


def _frame(io: Any, root: Any, name: str) -> Any:
    if not hasattr(root[name], "shape"):
        return io.read_elem(root[name])
    # Before AnnData 0.7 it was an array of records, with the names of categories apart.
    frame = pd.DataFrame({field: plain(root[name][...][field]) for field in root[name].dtype.names})
    frame = frame.map(lambda cell: cell.decode() if isinstance(cell, bytes) else cell)
    for field in frame:
        if _has(root, f"uns/{field}_categories"):
            levels = [
                one.decode() if isinstance(one, bytes) else one
                for one in np.ravel(root[f"uns/{field}_categories"])
            ]
            frame[field] = pd.Categorical.from_codes(frame[field], levels)
    return frame.set_index(frame.columns[0])


def axis_of(frame: Any) -> Axis:
    return Axis(
        storable(frame.index),
        as_coordinates({name: storable(frame[name]) for name in frame}),
        notes=of_frame(frame),
    )


def labelled(data: Any) -> xr.DataArray:
    """Return the X of an AnnData object.

    One that is sparse or on disk is made dense block by block.
    """
    values = sliced_cheaply(data.X)
    if values is None:
        raise InputError("The AnnData object has no X. Put the layer to test there.")
    if not isinstance(values, np.ndarray | da.Array):
        by_rows = getattr(values, "format", "csr") == "csr" and not hasattr(values, "toarray")
        rows = max(1, 2**21 // data.n_vars) if by_rows else min(data.n_obs, 4096)
        chunks, meta = (rows, -1 if by_rows else 2**21 // rows), np.empty((0, 0), values.dtype)
        values = da.from_array(values, chunks, name=False, asarray=False, fancy=False, meta=meta)
    if isinstance(values, da.Array):
        values = values.map_blocks(dense, meta=np.empty((0, 0), values.dtype))
    values = np.asarray(values) if isinstance(values, np.ndarray) else values
    return with_axes(values, axis_of(data.obs), axis_of(data.var))


def with_axes(values: Any, samples: Axis, features: Axis) -> xr.DataArray:
    """Return the values with the labels and columns of AnnData's obs and var."""
    coords: dict[str, Any] = {}
    for dim, axis in (("sample", samples), ("feature", features)):
        own = {dim: axis.labels, **axis.coords}
        coords |= {
            f"{dim}_{name}" if name in coords else name: (dim, one, axis.notes.get(name))
            for name, one in own.items()
        }
    return xr.DataArray(values, coords, ("sample", "feature"))


def _has(root: Any, place: str) -> bool:
    for name in place.split("/"):
        if hasattr(root, "shape") or name not in root:
            return False
        root = root[name]
    return bool(root.attrs.get("encoding-type") != "null")
