"""Stream a matrix from AnnData, dense or sparse."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import zarr

from hdsign_dask.engine.blocks import grid
from hdsign_dask.errors import need_extra, unknown
from hdsign_dask.io.files.locations import Location, local_path
from hdsign_dask.io.matrices.binary import copy_blocks, line_edges, reading_as, spill_for
from hdsign_dask.io.matrices.spill import Axis, Matrix
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.text.sample_sheet import as_coordinates, storable


def read_anndata(source: Location, reading: Reading, scratch: Path) -> Matrix:
    io = need_extra("anndata.io", "anndata", "Reading AnnData")
    path = local_path(source)
    with reading_as(source, "AnnData"), ExitStack() as stack:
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
