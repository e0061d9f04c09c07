"""Compute once a Dask array that must be read several times, and may not repeat itself."""

import shutil
import tempfile
import uuid
import weakref
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import zarr

from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.readers import dense
from hdsign_dask.engine.blocks.stored_array import from_zarr
from hdsign_dask.engine.runtime.resources import Resources, active_client


def materialised(cohort: Cohort, resources: Resources) -> Cohort:
    """Return the cohort computed: on the workers, in memory if it is small, or in a temporary
    store.
    """
    array = cohort.x.data
    if active_client() is not None:
        data = array.persist()
    elif array.nbytes <= resources.memory / 8:
        data = dense(array.compute())
    else:
        data = _spooled(array, resources)
    return replace(cohort, x=cohort.x.copy(deep=False, data=data))


class _Temporary:
    """Takes blocks into a store, which is removed with this object."""

    def __init__(self, array: da.Array) -> None:
        folder = tempfile.mkdtemp(prefix="hdsign-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.array = zarr.create_array(
            folder,
            shape=array.shape,
            dtype=array.dtype if array.dtype.kind == "f" else float,
            chunks=tuple(grid.extents(grid.edges_of(array.chunks))),
            compressors=None,
        )

    def __setitem__(self, key: Any, block: Any) -> None:
        self.array[key] = np.asarray(dense(block))


def _spooled(array: da.Array, resources: Resources) -> da.Array:
    target: Any = _Temporary(array)
    # Uneven blocks share chunks of the store, so they are written one at a time.
    da.store(array, target, lock=True, scheduler="threads", num_workers=resources.threads)
    stored = from_zarr(target.array, uuid.uuid4().hex)
    stored.owner = target
    return stored.as_dask()
