"""Sets that are given as masks or as maps of regions, also in a NetCDF file."""

from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.analysis.question.alignment import along_features
from hdsign_dask.errors import InputError, listing
from hdsign_dask.io.labels import as_text, plain
from hdsign_dask.stats import Array


def is_mask(values: Any) -> bool:
    """Return whether values are booleans, or all 0, 1 or missing.

    Two numbers could be positions.
    """
    values = np.asarray(values)
    if values.dtype.kind not in "iuf" or values.size <= 2:
        return bool(values.dtype.kind == "b")
    return bool(np.all((values == 0) | (values == 1) | np.isnan(values)))


def positions(mask: Any, cohort: Cohort, name: Any) -> Array:
    return np.flatnonzero(along_features(mask, cohort, f"The mask of set {name!r}") == 1)


def split(masks: xr.DataArray | Array, cohort: Cohort) -> list[tuple[Any, Any]]:
    """Return the name and the mask of each set, from one mask or from a stack of them."""
    if isinstance(masks, np.ndarray):
        return [("mask", masks)] if masks.shape == cohort.feature_shape else list(enumerate(masks))
    others = [dim for dim in masks.dims if dim not in cohort.feature_dims]
    if len(others) > 1:
        raise InputError(
            f"Masks have one dim beside the features', {listing(cohort.feature_dims)}, and these "
            f"have {listing(others)}."
        )
    if not others:
        return [(masks.name or "mask", masks)]
    names = plain(masks[others[0]].values)
    return [(name, masks.isel({others[0]: at})) for at, name in enumerate(names)]


def of_dataset(data: xr.Dataset, cohort: Cohort) -> list[tuple[Any, Any]]:
    """Return the sets of a dataset whose variables are masks, stacks of masks or
    maps of regions.
    """
    found = []
    variables = {n: v for n, v in data.data_vars.items() if set(cohort.feature_dims) <= set(v.dims)}
    if not variables:
        raise InputError(
            f"No variable of the sets lies on {listing(cohort.feature_dims)}. They have the dims "
            f"{listing(data.dims)}."
        )
    for name, variable in variables.items():
        own = split(variable, cohort) if _is_plain_mask(variable) else _regions(variable)
        apart = len(variables) > 1 and len(own) > 1
        found += [(f"{name} {label}" if apart else label, mask) for label, mask in own]
    return found


def _is_plain_mask(variable: xr.DataArray) -> bool:
    return is_mask(variable) and "flag_meanings" not in variable.attrs


def _regions(variable: xr.DataArray) -> list[tuple[str, xr.DataArray]]:
    values = plain(variable.values)
    codes = np.unique(values[variable.notnull().values & (values != "")])
    if codes.dtype.kind == "f" and np.any(codes % 1):
        raise InputError(
            f"{variable.name!r} has values such as {codes[codes % 1 > 0][0]:g}, so it is neither a "
            "mask of 0s and 1s nor a map of whole region codes."
        )
    flags = np.ravel(variable.attrs.get("flag_values", [])).tolist()
    names = dict(zip(flags, str(variable.attrs.get("flag_meanings", "")).split(), strict=False))
    return [(names.get(code, as_text(code)), variable == code) for code in codes.tolist()]
