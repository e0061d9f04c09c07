"""Replicates as one sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.analysis.cohort import MISSED, as_labelled, in_strips
from hdsign_dask.analysis.preparation.units import Units, sample_coordinates
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.labels import plain
from hdsign_dask.stats import Array


def average_samples(x: Any, *, over: str | Sequence[str]) -> xr.DataArray:
    """Return the mean of the samples that share a label, without reading the matrix.

    Technical replicates, and repeated samples of a subject, are not independent samples.

    Parameters
    ----------
    x : DataArray, AnnData or path
    over : str or list of str
        Coordinates on the samples. Those that agree in all of them become one sample.

    Returns
    -------
    xarray.DataArray
        In float64. A missing value is left out of its mean. Coordinates stay if the replicates
        agree in them.

    Examples
    --------
    >>> import xarray as xr
    >>> x = xr.DataArray([[1], [5], [3]], {"donor": ("sample", list("aba"))}, ("sample", "feature"))
    >>> average_samples(x, over="donor").values.ravel().tolist()
    [2.0, 5.0]
    """
    x = as_labelled(x)
    names, dim = sample_coordinates(x, "average", [over] if isinstance(over, str) else list(over))
    if x.dtype.kind not in "biuf":
        raise InputError(f"The data have dtype {x.dtype}; means need real numbers.")
    units = Units.of(x, names)
    if (units.codes < 0).any():
        left = listing(plain(x[dim].values)[units.codes < 0])
        warn(f"Left out, for want of {listing(names)}: {dim} {left}.")
    order = np.argsort(units.codes, kind="stable")[np.sum(units.codes < 0) :]
    starts = np.searchsorted(units.codes[order], np.arange(len(units.labels) + 1))
    coords, attrs = units.labelling(x)
    if MISSED in x.coords and dim in x[MISSED].dims:
        missed = x[MISSED].variable.transpose(dim, ...)
        coords[MISSED] = missed.dims, np.logical_and.reduceat(missed.values[order], starts[:-1])
    turned = x.transpose(dim, ...)
    data = _means(in_strips(turned, dim).data, order, starts)
    return xr.DataArray(data, coords, turned.dims, x.name, x.attrs | attrs).transpose(*x.dims)


def _means(data: Any, order: Array, starts: Array) -> Any:
    cuts = np.array([0, len(starts) - 1])
    if data.numblocks[0] > 1:  # Bring each unit's samples into one chunk of about the old height.
        wanted = np.arange(0, starts[-1], max(data.chunks[0]))
        cuts = np.unique([*np.searchsorted(starts, wanted), len(starts) - 1])
        data = data[order].rechunk({0: tuple(np.diff(starts[cuts]).tolist())})
        order = np.arange(starts[-1])
    chunks = (tuple(np.diff(cuts).tolist()), *data.chunks[1:])
    return data.map_blocks(
        _of_block, order, starts, cuts, chunks=chunks, meta=np.empty((0,) * data.ndim)
    )


def _of_block(
    block: Array, order: Array, starts: Array, cuts: Array, block_id: tuple[int, ...] = (0,)
) -> Array:
    own = starts[cuts[block_id[0]] : cuts[block_id[0] + 1] + 1]
    values = block[order[own[0] : own[-1]] - own[0]].astype(np.float64)
    missing = np.isnan(values)
    values[missing] = 0.0
    values[np.isneginf(values)] = np.inf  # Else two infinities could pass for a missing value.
    sums, sizes = (
        np.add.reduceat(one, own[:-1] - own[0], dtype=float) for one in (values, ~missing)
    )
    means: Array = sums / np.where(sizes > 0, sizes, np.nan)
    return means
