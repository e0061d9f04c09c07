"""Values given for each feature or each sample, such as ``mu`` or a group, lined up with them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.engine.blocks.readers import unmasked
from hdsign_dask.errors import InputError, listing
from hdsign_dask.io.labels import Dim, plain
from hdsign_dask.stats import Array


def null_location(mu: Any, cohort: Cohort, nan_policy: str) -> float | Array:
    """Return ``mu`` as a number, or as a float64 array in the shape of the feature dims."""
    single = np.isscalar(mu) or mu is None or getattr(mu, "ndim", None) == 0
    values = np.asarray(mu) if single else along_features(mu, cohort, "mu")
    if values.dtype.kind not in "biuf":
        raise InputError(f"mu must be a real number, or one for each feature, not {mu!r:.60}.")
    if single:
        if not np.isfinite(values):
            raise InputError(f"mu must be finite, not {values}.")
        return float(values)
    # A feature without a null location is a missing one, as on the land cells of a sea grid.
    bad = np.isinf(values) if nan_policy == "omit_features" else ~np.isfinite(values)
    if bad.any():
        at = int(np.argmax(bad))
        where = Namer(cohort)(None, None, at)
        raise InputError(f"mu is {values.flat[at]} at {where}; it must be finite.")
    return np.ascontiguousarray(values, np.float64)


def along_samples(given: Any, cohort: Cohort, what: str, in_order: bool = False) -> Array:
    """Return one value for each sample. Values that carry sample IDs are joined by them.

    With ``in_order``, a Series that only numbers its rows is taken to follow the samples.
    """
    samples, n = cohort.labels(cohort.sample_dim), cohort.x.sizes[cohort.sample_dim]
    if isinstance(given, xr.DataArray) and given.ndim == 1 and given.dims[0] in given.indexes:
        given = given.to_series()
    if isinstance(given, pd.Series) and samples is not None and not given.index.equals(samples):
        if given.index.is_unique and samples.isin(given.index).all():
            given = given.loc[samples]
        elif not (in_order and given.index.equals(pd.RangeIndex(n))):
            raise InputError(
                f"{what} has labels of its own, and they do not name each sample once."
            )
    # As one array of text, a list's NaN would become the label "nan".
    values = plain(np.asarray(pd.Series(given) if isinstance(given, list | tuple) else given))
    if values.shape != (n,):
        raise InputError(f"{what} must name a coordinate or give a label to each of {n} samples.")
    return np.where(given.mask, np.array(None), values) if np.ma.is_masked(given) else values


def along_features(given: Any, cohort: Cohort, what: str) -> Array:
    """Return ``given`` in the shape of the feature dims, aligned by label where
    both have labels.
    """
    dims, shape = cohort.feature_dims, cohort.feature_shape
    if isinstance(given, Mapping | pd.Series):
        if len(dims) > 1:
            raise InputError(f"{what} must be a DataArray or an array, with several feature dims.")
        series = pd.Series(given)
        values = series.to_numpy()[_order(series.index, cohort, dims[0], what)]
    elif isinstance(given, xr.DataArray):
        values = _from_labelled(given, cohort, what)
    else:
        try:
            values = unmasked(given) if isinstance(given, np.ndarray) else np.asarray(given)
        except ValueError as error:
            raise InputError(f"{what} is not a rectangular array: {error}") from error
    if values.shape not in (shape, (int(np.prod(shape)),)):
        raise InputError(f"{what} has shape {values.shape}, but the features have shape {shape}.")
    return np.reshape(values, shape)


def _from_labelled(given: xr.DataArray, cohort: Cohort, what: str) -> Array:
    dims = cohort.feature_dims
    if given.ndim == len(dims) == 1 and given.dims[0] not in cohort.x.dims:
        given = given.rename({given.dims[0]: dims[0]})
    strangers = [dim for dim in given.dims if dim not in dims]
    if strangers:
        raise InputError(
            f"{what} has dim {listing(strangers)}; it may vary only along {listing(dims)}."
        )
    variable = given.variable.to_base_variable().compute()
    for dim in given.dims:
        if dim in given.coords:
            labels = pd.Index(plain(given[dim].values))
            variable = variable.isel({dim: _order(labels, cohort, dim, what)})
        if variable.sizes[dim] != cohort.x.sizes[dim]:
            raise InputError(
                f"{what} has {variable.sizes[dim]} values along {dim!r}, "
                f"but the data have {cohort.x.sizes[dim]}."
            )
    return np.asarray(variable.set_dims(dict(zip(dims, cohort.feature_shape, strict=True))))


def _order(given: pd.Index, cohort: Cohort, dim: Dim, what: str) -> Array:
    """Return the place of each feature along ``dim`` among the ``given`` labels."""
    wanted = cohort.labels(dim)
    if wanted is None and given.dtype.kind in "iu" and len(given) == cohort.x.sizes[dim]:
        wanted = pd.RangeIndex(len(given))
    if wanted is None or wanted.equals(given):
        return np.arange(len(given))
    if not given.is_unique:
        repeated = listing(given[given.duplicated()].unique())
        raise InputError(f"{what} has several values for {repeated}.")
    if (given.dtype.kind == "O") != (wanted.dtype.kind == "O"):
        given, wanted = given.astype(str), wanted.astype(str)
    order: Array = given.get_indexer(wanted)
    if (order < 0).any():
        raise InputError(
            f"{what} has no value for {dim} {listing(wanted[order < 0])}. "
            f"Its labels are {listing(given, 4)}."
        )
    return order
