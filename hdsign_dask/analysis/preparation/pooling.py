"""Several samples as one: the mean of replicates, or the sum of counts."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hdsign_dask.analysis.cohort import MISSED, as_labelled, in_strips
from hdsign_dask.analysis.preparation.cells import PLACES, Cells
from hdsign_dask.analysis.preparation.units import Units, sample_coordinates
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.files.formats import detect_format
from hdsign_dask.io.labels import plain
from hdsign_dask.io.matrices.anndata_matrix import is_anndata
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.store.cohort import FEW_LABELS, open_store, pick_variable
from hdsign_dask.stats import Array

_FEW_SUMMED = 10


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
    units = _units(x, "average", over)
    data = _of_units(in_strips(x.transpose(units.dim, ...), units.dim).data, units, _means)
    return _labelled(x, units, data)


def sum_samples(x: Any, *, over: str | Sequence[str], var: str | None = None) -> xr.DataArray:
    """Return the sum of the samples that share a label, such as the cells of a donor.

    Add up raw counts, and give the sums to `normalize_counts`. The logarithms of single cells
    depend on their depth in a way that no size factor mends.

    Parameters
    ----------
    x : DataArray, AnnData or path
        AnnData may be sparse, and in memory or on disk. It is read at once, piece by piece, and is
        never made dense. Any other result is lazy.
    over : str or list of str
        Coordinates on the samples. Those that agree in all of them become one sample.
    var : str
        The layer of AnnData, or the variable of a store.

    Returns
    -------
    xarray.DataArray
        In float64, with the coordinate ``n_summed``. A sum with a missing value is missing.
        Coordinates stay if the samples of each sum agree in them.

    Examples
    --------
    >>> import xarray as xr
    >>> donors = {"donor": ("sample", list("abab"))}
    >>> x = xr.DataArray([[1], [5], [3], [0]], donors, ("sample", "feature"))
    >>> sum_samples(x, over="donor").values.ravel().tolist()
    [4.0, 5.0]
    """
    if isinstance(x, str | os.PathLike):
        if detect_format(x) != "anndata":
            return summed(open_store(x, var, most_labels=FEW_LABELS), over)
        # Repeated labels stay, as they do for an object.
        cells = Cells.of_file(x, Reading(var=var), settle=False)
    elif is_anndata(x):
        cells = Cells.of_object(x, var)
    else:
        return summed(pick_variable(x if isinstance(x, xr.Dataset) else as_labelled(x), var), over)
    return summed(cells.labels, over, cells)


def summed(x: xr.DataArray, over: str | Sequence[str], cells: Cells | None = None) -> xr.DataArray:
    """Return what `sum_samples` does. With ``cells``, ``x`` is a part of their labels."""
    units = _units(x, "sum", over)
    if cells is None:
        data = _lazy_sums(in_strips(x.transpose(units.dim, ...), units.dim).data, units)
    else:
        x, data = x.drop_vars(PLACES), cells.sums(x, units.codes, len(units.labels))
    placed, before = units.codes >= 0, x.coords.get("n_summed")
    earlier = None if before is None or before.dtype.kind not in "iu" else before.values[placed]
    sizes = np.bincount(units.codes[placed], earlier).astype(np.int64)
    _warn_of_few(sizes, units.labels, cells is not None)
    result = _labelled(x.drop_vars("n_summed", errors="ignore"), units, data)
    return result.assign_coords(n_summed=(units.dim, sizes))


def _warn_of_few(sizes: Array, labels: Array, are_cells: bool) -> None:
    """Warn of small sums, unless all are about as small, as for the lanes of a library."""
    like_lanes = not are_cells and 1 < sizes.max() < _FEW_SUMMED
    few = 4 * sizes <= np.median(sizes) if like_lanes else sizes < _FEW_SUMMED
    if few.any():
        names = [f"{label} ({size})" for label, size in zip(labels[few], sizes[few], strict=True)]
        warn(
            f"{few.sum():,} of {len(sizes):,} sums are made from very few samples: "
            f"{listing(names, 5)}. Their counts are low and noisy, which can pass for a shift. "
            "n_summed has each number; consider leaving these out."
        )


def _units(x: xr.DataArray, role: str, over: str | Sequence[str]) -> Units:
    names, dim = sample_coordinates(x, role, [over] if isinstance(over, str) else list(over))
    if x.dtype.kind not in "biuf":
        raise InputError(f"The data have dtype {x.dtype}; sums and means need real numbers.")
    units = Units.of(x, names)
    if (units.codes < 0).any():
        left = listing(plain(x[dim].values)[units.codes < 0])
        warn(f"Left out, for want of {listing(names)}: {dim} {left}.")
    return units


def _in_order(codes: Array) -> Array:
    """Return the samples that have a unit, in the order of their units."""
    return np.argsort(codes, kind="stable")[np.sum(codes < 0) :]


def _sorted(units: Units) -> tuple[Array, Array]:
    """Return the samples in the order of their units, and where each unit starts among them."""
    order = _in_order(units.codes)
    return order, np.searchsorted(units.codes[order], np.arange(len(units.labels) + 1))


def _labelled(x: xr.DataArray, units: Units, data: Any) -> xr.DataArray:
    """Return ``data``, which has the units along its first axis, with what ``x`` says of them."""
    (coords, attrs), (order, starts), dim = units.labelling(x), _sorted(units), units.dim
    if MISSED in x.coords and dim in x[MISSED].dims:
        missed = x[MISSED].variable.transpose(dim, ...)
        coords[MISSED] = missed.dims, np.logical_and.reduceat(missed.values[order], starts[:-1])
    dims = dim, *(other for other in x.dims if other != dim)
    return xr.DataArray(data, coords, dims, x.name, x.attrs | attrs).transpose(*x.dims)


def _lazy_sums(data: Any, units: Units) -> Any:
    count = len(units.labels)
    if data.numblocks[0] == 1 or count > max(data.chunks[0]):
        return _of_units(data, units, _sums)
    # A unit may have more samples than memory holds, so each chunk gives its share of all sums.
    codes = np.split(units.codes, np.cumsum(data.chunks[0])[:-1])
    chunks = ((1,) * len(codes), (count,), *data.chunks[1:])
    meta = np.empty((0,) * len(chunks))
    shares = da.map_blocks(_share, data, tuple(codes), count, chunks=chunks, new_axis=1, meta=meta)
    return shares.sum(axis=0)


def _share(
    block: Array, codes: tuple[Array, ...], count: int, block_id: tuple[int, ...] = (0,)
) -> Array:
    own, sums = codes[block_id[0]], np.zeros((1, count, *block.shape[1:]))
    order = _in_order(own)
    present, starts = np.unique(own[order], return_index=True)
    sums[0, present] = _sums(block[order].astype(np.float64), starts)
    return sums


def _of_units(data: Any, units: Units, reduce: Callable[[Array, Array], Array]) -> Any:
    """Return ``reduce`` of each unit's samples lazily, along the first axis."""
    order, starts = _sorted(units)
    cuts = np.array([0, len(starts) - 1])
    if data.numblocks[0] > 1:  # Bring each unit's samples into one chunk of about the old height.
        wanted = np.arange(0, starts[-1], max(data.chunks[0]))
        cuts = np.unique([*np.searchsorted(starts, wanted), len(starts) - 1])
        data = data[order].rechunk({0: tuple(np.diff(starts[cuts]).tolist())})
        order = np.arange(starts[-1])
    chunks = (tuple(np.diff(cuts).tolist()), *data.chunks[1:])
    return data.map_blocks(
        _of_block, reduce, order, starts, cuts, chunks=chunks, meta=np.empty((0,) * data.ndim)
    )


def _of_block(
    block: Array,
    reduce: Callable[[Array, Array], Array],
    order: Array,
    starts: Array,
    cuts: Array,
    block_id: tuple[int, ...] = (0,),
) -> Array:
    own = starts[cuts[block_id[0]] : cuts[block_id[0] + 1] + 1]
    return reduce(block[order[own[0] : own[-1]] - own[0]].astype(np.float64), own[:-1] - own[0])


def _sums(values: Array, starts: Array) -> Array:
    """Return the sums of the runs of rows that begin at ``starts``. ``values`` is overwritten."""
    values[np.isneginf(values)] = np.inf  # Else two infinities could pass for a missing value.
    sums: Array = np.add.reduceat(values, starts)
    return sums


def _means(values: Array, starts: Array) -> Array:
    missing = np.isnan(values)
    values[missing] = 0.0
    sizes = np.add.reduceat(~missing, starts, dtype=float)
    means: Array = _sums(values, starts) / np.where(sizes > 0, sizes, np.nan)
    return means
