"""Stream a matrix from AnnData, dense or sparse."""

import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from hdsign_dask.engine.blocks import grid
from hdsign_dask.errors import InputError, need_extra, unknown
from hdsign_dask.io.files.locations import Location, find_store, local_path
from hdsign_dask.io.labels import plain
from hdsign_dask.io.matrices.binary import copy_blocks, line_edges, reading_as, spill_for
from hdsign_dask.io.matrices.spill import Axis, Matrix
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.text.sample_sheet import as_coordinates, storable


def read_anndata(source: Location, reading: Reading, scratch: Path) -> Matrix:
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
        layer = reading.var or "X"
        if layer not in places:
            raise unknown("layer", layer, places)
        element: Any = root[places[layer]]
        if hasattr(element, "shape"):
            spill = spill_for(scratch, element.dtype, reading)
            edges = grid.regular_edges(element.shape, element.chunks or (1, element.shape[1]))
            copy_blocks(lambda *box: element[box], edges, spill, reading)
        else:
            sparse = io.sparse_dataset(element)
            spill = spill_for(scratch, sparse.dtype, reading)
            copy_blocks(
                lambda *box: sparse[box].toarray(),
                line_edges(sparse.shape, sparse.format == "csr"),
                spill,
                reading,
            )
        var = "raw/var" if places[layer] == "raw/X" else "var"
        rows, columns = (axis_of(_frame(io, root, name)) for name in ("obs", var))
    return Matrix(spill, rows, columns, "columns")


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
        storable(frame.index), as_coordinates({name: storable(frame[name]) for name in frame})
    )


def labelled(data: Any) -> xr.DataArray:
    """Return the X of an AnnData object.

    One that is sparse or on disk is made dense block by block.
    """
    values = data.X
    if values is None:
        raise InputError("The AnnData object has no X. Put the layer to test there.")
    if not isinstance(values, np.ndarray | da.Array):
        by_rows = getattr(values, "format", "csr") == "csr" and not hasattr(values, "toarray")
        rows = max(1, 2**21 // data.n_vars) if by_rows else min(data.n_obs, 4096)
        chunks, meta = (rows, -1 if by_rows else 2**21 // rows), np.empty((0, 0), values.dtype)
        values = da.from_array(values, chunks, name=False, asarray=False, fancy=False, meta=meta)
    if isinstance(values, da.Array):
        values = values.map_blocks(_dense, meta=np.empty((0, 0), values.dtype))
    coords: dict[str, Any] = {}
    for dim, axis in (("sample", axis_of(data.obs)), ("feature", axis_of(data.var))):
        own = {dim: axis.labels, **axis.coords}
        coords |= {
            f"{dim}_{name}" if name in coords else name: (dim, one) for name, one in own.items()
        }
    return xr.DataArray(
        np.asarray(values) if isinstance(values, np.ndarray) else values,
        coords,
        ("sample", "feature"),
    )


def _dense(block: Any) -> Any:
    return block.toarray() if hasattr(block, "toarray") else np.asarray(block)


def _has(root: Any, place: str) -> bool:
    for name in place.split("/"):
        if hasattr(root, "shape") or name not in root:
            return False
        root = root[name]
    return bool(root.attrs.get("encoding-type") != "null")
