"""Turn counts into logarithms that can be compared between samples."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.materialising import materialised
from hdsign_dask.analysis.preparation.units import Units
from hdsign_dask.analysis.question import own_features
from hdsign_dask.engine.routes.folding import Kernel, fold
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.labels import Dim
from hdsign_dask.stats import Array, counts

T = TypeVar("T")

_SPARSE = 0.75
"""The share of zeros above which counts are taken for single cells. Bulk samples have fewer."""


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
    return normalized(x, min_count, sample_dim, feature_dim, memory)


def normalized(
    x: Any,
    min_count: float,
    sample_dim: Dim | None = None,
    feature_dim: Dim | None = None,
    memory: str | int | None = None,
    by: Sequence[str] = (),
    averaged: bool = False,
) -> xr.DataArray:
    """Return what `normalize_counts` does, with each group of ``by`` filtered and normalised apart.

    A feature stays if some group keeps it. In the other groups it is 0, and their tests leave it
    out (`own_features`). If the samples are to be ``averaged``, sparse counts get a warning.
    """
    if isinstance(min_count, bool) or not isinstance(min_count, Real) or not float(min_count) >= 0:
        raise InputError(f"min_count must be a number that is not negative, not {min_count!r}.")
    cohort = Cohort.of(x, sample_dim, feature_dim)
    if len(cohort.feature_dims) > 1:
        raise InputError(f"Counts have one feature dim, not {listing(cohort.feature_dims)}.")
    resources = Resources.find(memory)
    cohort = cohort if cohort.source().repeats else materialised(cohort, resources)
    sweeper = _Sweeper.of(cohort, resources, by)
    depths, zeros = _depths(sweeper)
    histograms, factors = _size_factors(sweeper, depths, min_count)
    kept = np.array([np.concatenate(one.kept) for one in histograms.values()])
    _warn_of_dropped(sweeper, kept, min_count)
    _warn_of_zeros(list(histograms.values()), zeros, averaged)
    return _logarithms(cohort, sweeper.codes, kept, factors)


@dataclass(frozen=True)
class _Sweeper:
    """Runs a function on the counts of each group, with one read for all groups."""

    cohort: Cohort
    resources: Resources
    codes: Array
    """The number of each sample's group, or -1."""
    rows: dict[int, Array]
    """The rows of each group, among the samples of all slices."""
    names: Array | None

    @staticmethod
    def of(cohort: Cohort, resources: Resources, by: Sequence[str]) -> "_Sweeper":
        source, units = cohort.source(), Units.of(cohort.x, list(by)) if by else None
        codes = np.zeros(source.n_rows, int) if units is None else units.codes
        of_rows = np.tile(codes, source.n_slices)
        rows = {group: np.flatnonzero(of_rows == group) for group in range(codes.max() + 1)}
        return _Sweeper(cohort, resources, codes, rows, None if units is None else units.labels)

    def sweep(self, kernels: Mapping[int, Kernel[T]], held: int = 0) -> dict[int, T]:
        """Return the sum of each group's kernel over all columns."""
        kernel = partial(_of_groups, kernels, self.rows)
        return fold(self.cohort.source(), self.resources, kernel, held)

    def place(self, group: int, row: int, feature: int | None = None) -> str:
        where = divmod(int(self.rows[group][row]), len(self.codes))
        return Namer(self.cohort)(*where, feature)

    def refuse_empty(self, group: int, empty: Array, where: str) -> None:
        if empty.any():
            more = f" (and {empty.sum() - 1} more)" * int(empty.sum() > 1)
            first = self.place(group, int(np.argmax(empty)))
            raise InputError(
                f"There are no counts{where} for {first}{more}. Leave such samples out."
            )


def _of_groups(
    kernels: Mapping[int, Kernel[T]], rows: dict[int, Array], x: Array, start: int
) -> dict[int, T]:
    return {
        group: kernel(x if len(rows[group]) == len(x) else x[rows[group]], start)
        for group, kernel in kernels.items()
    }


def _first_sweep(x: Array, start: int) -> tuple[counts.Depths, list[tuple[int, int, float]], int]:
    """Return some columns' depths, their first value that is no count, and whether any looks like
    one.
    """
    bad = np.argwhere((x < 0) | np.isinf(x))[:1].tolist()
    like_counts = np.nanmax(x, initial=0) >= 30 or not np.any(x % 1 > 0)
    return counts.Depths.of(x), [(row, start + at, x[row, at]) for row, at in bad], int(like_counts)


def _depths(sweeper: _Sweeper) -> tuple[dict[int, Array], float]:
    """Return the relative depths of each group's samples, and the share of zeros in all counts."""
    found = sweeper.sweep(dict.fromkeys(sweeper.rows, _first_sweep))
    for group, (depths, bad, _) in found.items():
        for row, feature, value in bad[:1]:
            raise InputError(
                f"The value at {sweeper.place(group, row, feature)} is {value:g}, which is no "
                "count. Give raw counts, not logarithms or differences."
            )
        sweeper.refuse_empty(group, (depths.totals == 0) & (depths.seen > 0), "")
    if not (seen := sum(depths.seen.sum() for depths, _, _ in found.values())):
        raise InputError("Every count is missing.")
    if not any(like_counts for _, _, like_counts in found.values()):
        warn("The counts are fractions below 30, so they look like logarithms or shares already.")
    zeros = sum(depths.zeros for depths, _, _ in found.values())
    return {group: one[0].relative for group, one in found.items()}, zeros / seen


def _size_factors(
    sweeper: _Sweeper, depths: dict[int, Array], least: float
) -> tuple[dict[int, counts.Histograms], Array]:
    """Return each group's histograms, which say what it keeps, and the factor of each row."""
    source = sweeper.cohort.source()
    bins, n_rows = 2 + math.isqrt(source.n_features), source.n_slices * source.n_rows
    ratios = {group: counts.Ratios(own, least, bins) for group, own in depths.items()}
    kernels = {group: partial(_without_start, one.histograms) for group, one in ratios.items()}
    found: dict[int, counts.Histograms] = sweeper.sweep(kernels, 24 * n_rows * bins)
    middles = {group: counts.middle_bins(one.used) for group, one in found.items() if one.n_kept}
    if not middles:
        raise InputError(f"No feature has a mean count of at least min_count, {least:g}.")
    kernels = {
        group: partial(
            _without_start, partial(ratios[group].between, ends, found[group].only_whole)
        )
        for group, (ends, _) in middles.items()
    }
    factors = np.full(n_rows, np.nan)
    for group, middle in sweeper.sweep(kernels).items():
        own = factors[sweeper.rows[group]] = counts.medians(middle, middles[group][1])
        empty = np.isnan(own) & (depths[group] > 0)
        sweeper.refuse_empty(group, empty, " in the features that are kept")
    return found, factors


def _without_start(function: Any, x: Array, _start: int) -> Any:
    return function(x)


def _warn_of_dropped(sweeper: _Sweeper, kept: Array, least: float) -> None:
    dropped, rule = np.sum(~kept, axis=1), f"whose mean count is below min_count, {least:g}"
    if dropped.any() and sweeper.names is None:
        warn(f"Dropped {dropped[0]:,} of {kept.shape[1]:,} features, {rule}.")
    elif dropped.any() and sweeper.names is not None:
        each = [f"{name}: {count:,}" for name, count in zip(sweeper.names, dropped, strict=True)]
        warn(
            f"Each group dropped those of the {kept.shape[1]:,} features {rule}, within it: "
            f"{listing(each)}."
        )


def _warn_of_zeros(found: list[counts.Histograms], zeros: float, averaged: bool) -> None:
    remedy = "If the samples are single cells, add up their counts first (sum_samples, or --sum)"
    short = [one.n_whole for one in found if one.n_kept and not one.only_whole]
    if averaged and (short or zeros > _SPARSE):
        warn(
            f"The counts are sparse: {zeros:.0%} are zeros. The mean of their logarithms then "
            f"depends on the depth, which passes for a shift. {remedy}, and do not average them."
        )
    elif short:
        warn(
            f"Only {min(short)} features lack a zero, so the size factors are from all positive "
            f"counts. With so many zeros they correct for depth only in part. {remedy}."
        )


def _logarithms(cohort: Cohort, codes: Array, kept: Array, factors: Array) -> xr.DataArray:
    """Return the normalised logarithms lazily, given what each group has ``kept``.

    Each of their chunks needs one chunk of the counts.
    """
    x, (dim,), anywhere = cohort.lazy(), cohort.feature_dims, kept.any(axis=0)
    samples, axis = (*cohort.kept_dims, cohort.sample_dim), x.get_axis_num(dim)
    factor = xr.Variable(samples, factors.reshape([x.sizes[one] for one in samples]))

    def beside(one: xr.Variable) -> Any:
        return one.set_dims(x.dims).chunk({name: x.chunksizes[name] for name in one.dims}).data

    # Features that the same groups keep share a column of a small table.
    table, kinds = np.unique(kept, axis=1, return_inverse=True)
    numbers = xr.Variable([dim], kinds.ravel()), xr.Variable([cohort.sample_dim], codes), factor
    chunks = list(x.data.chunks)
    chunks[axis] = tuple(int(one.sum()) for one in np.split(anywhere, np.cumsum(chunks[axis])[:-1]))
    data = x.data.map_blocks(
        partial(_of_block, table, axis),
        *map(beside, numbers),
        chunks=tuple(chunks),
        meta=np.empty((0,) * x.ndim),
    )
    coords = x.coords.to_dataset().isel({dim: anywhere}, missing_dims="ignore").coords
    result = xr.DataArray(data, coords, x.dims, x.name, x.attrs).assign_coords(size_factor=factor)
    return own_features.noted(result, cohort, codes, kept[:, anywhere])


def _of_block(
    table: Array, axis: int, block: Array, kinds: Array, codes: Array, factors: Array
) -> Array:
    anywhere = table[:, kinds.ravel()].any(axis=0)
    values: Array = np.compress(anywhere, block, axis=axis) / factors
    values += 0.5
    np.log2(values, out=values)
    if len(table) > 1:
        values[np.broadcast_to(~table[codes, kinds.compress(anywhere, axis)], values.shape)] = 0.0
    return values
