"""Turn counts into logarithms that can be compared between samples."""

import math
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.materialising import materialised
from hdsign_dask.engine.routes.folding import fold
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.labels import Dim
from hdsign_dask.stats import Array, counts


def normalize_counts(
    x: Any,
    *,
    min_count: float = 10,
    sample_dim: Dim | None = None,
    feature_dim: Dim | None = None,
    memory: str | int | None = None,
) -> xr.DataArray:
    """Drop rare features, correct for depth, and take log2(count / size factor + 0.5).

    A sample's size factor is the median, over the remaining features without a zero, of its count
    over the feature's geometric mean. This reads the counts three times, within ``memory``.

    Parameters
    ----------
    x : array, DataFrame, DataArray, AnnData or path
        Counts, as in `sign_test`, like the options from ``sample_dim`` on. They need not be whole.
    min_count : float
        Features are dropped whose mean count, after dividing by relative depth, is below this.

    Returns
    -------
    xarray.DataArray
        Lazy, in float64, with the coordinate ``size_factor``. A missing count stays missing.

    Examples
    --------
    >>> found = normalize_counts([[100, 20, 64], [200, 40, 128], [50, 10, 32]])
    >>> found.size_factor.values.round(2).tolist(), round(float(found[1, 2]), 2)
    ([1.0, 2.0, 0.5], 6.01)
    """
    if isinstance(min_count, bool) or not isinstance(min_count, Real) or not float(min_count) >= 0:
        raise InputError(f"min_count must be a number that is not negative, not {min_count!r}.")
    cohort = Cohort.of(x, sample_dim, feature_dim)
    if len(cohort.feature_dims) > 1:
        raise InputError(f"Counts have one feature dim, not {listing(cohort.feature_dims)}.")
    resources = Resources.find(memory)
    cohort = cohort if cohort.source().repeats else materialised(cohort, resources)
    sweep = partial(fold, cohort.source(), resources)
    depths = _depths(cohort, sweep)
    kept, factors = _size_factors(cohort, sweep, depths, min_count)
    if not kept.all():
        warn(
            f"Dropped {np.sum(~kept):,} of {len(kept):,} features, whose mean count is below "
            f"min_count, {min_count:g}."
        )
    return _logarithms(cohort, kept, factors)


def _first_sweep(x: Array, start: int) -> tuple[counts.Depths, list[tuple[int, int, float]], int]:
    """Return some columns' depths, their first value that is no count, and whether any looks like
    one.
    """
    bad = np.argwhere((x < 0) | np.isinf(x))[:1].tolist()
    like_counts = np.nanmax(x, initial=0) >= 30 or not np.any(x % 1 > 0)
    return counts.Depths.of(x), [(row, start + at, x[row, at]) for row, at in bad], int(like_counts)


def _depths(cohort: Cohort, sweep: Any) -> Array:
    depths, bad, like_counts = sweep(_first_sweep)
    if bad:
        row, feature, value = bad[0]
        raise InputError(
            f"The value at {_place(cohort, row, feature)} is {value:g}, which is no count. Give "
            "raw counts, not logarithms or differences."
        )
    _refuse_empty(cohort, (depths.totals == 0) & (depths.seen > 0), "")
    if not depths.seen.any():
        raise InputError("Every count is missing.")
    if not like_counts:
        warn("The counts are fractions below 30, so they look like logarithms or shares already.")
    relative: Array = depths.relative
    return relative


def _size_factors(cohort: Cohort, sweep: Any, depths: Array, least: float) -> tuple[Array, Array]:
    ratios = counts.Ratios(depths, least, bins=2 + math.isqrt(cohort.feature_shape[0]))
    found = sweep(partial(_without_start, ratios.histograms), 24 * len(depths) * ratios.bins)
    kept = np.concatenate(found.kept)
    if not kept.any():
        raise InputError(f"No feature has a mean count of at least min_count, {least:g}.")
    only_whole = found.n_whole >= min(counts.FEWEST_WITHOUT_ZERO, kept.sum() / 2)
    ends, ranks = counts.middle_bins(found.counts[0] if only_whole else found.counts.sum(axis=0))
    middle = sweep(partial(_without_start, partial(ratios.between, ends, only_whole)))
    factors = counts.medians(middle, ranks)
    _refuse_empty(cohort, np.isnan(factors) & (depths > 0), " in the features that are kept")
    if not only_whole:
        warn(
            f"Only {found.n_whole} features lack a zero, so the size factors are from all positive "
            "counts. With so many zeros they correct for depth only in part."
        )
    return kept, factors


def _without_start(function: Any, x: Array, _start: int) -> Any:
    return function(x)


def _place(cohort: Cohort, row: int, feature: int | None = None) -> str:
    return Namer(cohort)(*divmod(row, cohort.x.sizes[cohort.sample_dim]), feature)


def _refuse_empty(cohort: Cohort, empty: Array, where: str) -> None:
    if empty.any():
        more = f" (and {empty.sum() - 1} more)" * int(empty.sum() > 1)
        first = _place(cohort, int(np.argmax(empty)))
        raise InputError(f"There are no counts{where} for {first}{more}. Leave such samples out.")


def _logarithms(cohort: Cohort, kept: Array, factors: Array) -> xr.DataArray:
    """Return the normalised logarithms lazily.

    Each of their chunks needs one chunk of the counts.
    """
    x, (dim,) = cohort.lazy(), cohort.feature_dims
    samples, axis = (*cohort.kept_dims, cohort.sample_dim), x.get_axis_num(dim)
    factor = xr.Variable(samples, factors.reshape([x.sizes[one] for one in samples]))
    beside = (
        one.set_dims(x.dims).chunk({name: x.chunksizes[name] for name in one.dims}).data
        for one in (xr.Variable([dim], kept), factor)
    )
    chunks = list(x.data.chunks)
    chunks[axis] = tuple(int(one.sum()) for one in np.split(kept, np.cumsum(chunks[axis])[:-1]))
    meta = np.empty((0,) * x.ndim)
    data = x.data.map_blocks(_of_block, *beside, axis, chunks=tuple(chunks), meta=meta)
    coords = x.coords.to_dataset().isel({dim: kept}, missing_dims="ignore").coords
    return xr.DataArray(data, coords, x.dims, x.name, x.attrs).assign_coords(size_factor=factor)


def _of_block(block: Array, kept: Array, factors: Array, axis: int) -> Array:
    values: Array = np.compress(kept.ravel(), block, axis=axis) / factors
    values += 0.5
    return np.log2(values, out=values)
