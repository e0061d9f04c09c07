"""Dims and labels: which dim is which, and the form in which labels are kept."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.errors import InputError, listing, unknown, warn
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import is_list

Dim = Hashable
Dims = Hashable | Sequence[Hashable]

SAMPLE_DIM = "hdsign_sample_dim"
"""The attribute in which a sheet or a pairing notes the dim that it found the samples on."""

_MONTHS = "(?:Jan|Feb|Mar|Mrz|Mär|Apr|May|Mai|Jun|Jul|Aug|Sept?|Oct|Okt|Nov|Dec|Dez)"
_DATE = re.compile(
    rf"\d{{1,2}}[-. ]+{_MONTHS}(?:-\d+)?|{_MONTHS}-\d{{1,2}}|\d{{4}}-\d\d-\d\d(?: 00:00:00)?"
)


def plain(values: Array) -> Array:
    """Return the values with any text as Python strings, which every writer takes whole."""
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8")
    return values.astype(object) if values.dtype.kind in "UT" else values


def as_text(label: object) -> str:
    """Return a label as text, with 12.0 as 12: a gap in a sheet turns whole numbers into floats."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto"))
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def coords_along(x: xr.DataArray, dims: Sequence[Dim]) -> dict[Hashable, xr.DataArray]:
    """Return the coordinates that vary along some of ``dims``, and along no other."""
    return {name: one for name, one in x.coords.items() if one.dims and set(one.dims) <= set(dims)}


def has_coordinate(x: xr.DataArray, name: object) -> bool:
    """Return whether ``name`` is that of a coordinate, as it is or as a store holds it."""
    return isinstance(name, str) and (name in x.coords or coordinate_name(name) in x.coords)


def without_version(ids: "pd.Series[Any]") -> "pd.Series[Any]":
    """Return the IDs without their versions, so that ENSG00000141510.17 is ENSG00000141510.

    GENCODE marks a copy on the Y chromosome after the version, and that mark goes too.
    """
    return ids.str.replace(r"(?<=\w)\.\d+(_PAR_Y)?$", "", regex=True)


def coordinate_name(column: str) -> str:
    """Return a column's name as a store can hold it: without spaces or slashes, and not one of
    ours.
    """
    name = re.sub(r"[\s/\\]+", "_", column.strip()).lstrip("._") or "column"
    return f"{name}_" if name in ("sample", "feature", "data", "zarr.json") else name


def warn_of_dates(labels: Sequence[Any] | Array, where: object) -> None:
    """Warn of labels that a spreadsheet turned into dates, as it turns MARCH1 into 1-Mar.

    Which gene it was cannot be told, so the label is not mended.
    """
    short = (text for text in labels if isinstance(text, str) and ("-" in text or " " in text))
    dates = list(dict.fromkeys(filter(_DATE.fullmatch, short)))
    if dates and not all(isinstance(text, str) and _DATE.fullmatch(text) for text in labels):
        warn(
            f"{where}: {listing(dates)} look like gene names that a spreadsheet turned into dates. "
            "They are kept as they are; restore the names from the source."
        )


def find_dims(
    x: xr.DataArray, sample_dim: Dim | None, feature_dim: Dims | None
) -> tuple[Dim, tuple[Dim, ...]]:
    if x.ndim < 2:
        raise InputError(f"The data have {x.ndim} dim(s); the test needs samples by features.")
    given: Any = feature_dim if is_list(feature_dim) else [feature_dim]
    features = tuple(_dim(x, "feature_dim", name) for name in given if name is not None)
    sample = None if sample_dim is None else _dim(x, "sample_dim", sample_dim)
    usual = x.attrs.get(SAMPLE_DIM, "sample")
    if sample is None and usual in x.dims and usual not in features:
        sample = usual
    if not features and "feature" in x.dims and sample != "feature":
        features = ("feature",)
    rest = [dim for dim in x.dims if dim != sample and dim not in features]
    if len(rest) == 1 and sample is None and features:
        sample = rest[0]
    elif len(rest) == 1 and not features:
        features = (rest[0],)
    if sample is None or not features:
        lacking = ["sample_dim"] * (sample is None) + ["feature_dim"] * (not features)
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in lacking)
        raise InputError(
            f"Say which dims hold the samples and the features: give {' and '.join(lacking)} "
            f"({flags}). The dims are {listing(x.dims)}."
        )
    if len({sample, *features}) <= len(features):
        raise InputError(
            f"sample_dim and feature_dim name a dim twice: {listing([sample, *features])}."
        )
    return sample, features


def _dim(x: xr.DataArray, role: str, name: Any) -> Dim:
    """Return the dim that is meant by a name, by an axis number, or by a name such as ``dim_1``."""
    if name in x.dims:
        return x.dims[x.dims.index(name)]
    number = str(name).removeprefix("dim_")
    if number.removeprefix("-").isdecimal() and -x.ndim <= int(number) < x.ndim:
        return x.dims[int(number)]
    raise unknown(role, name, x.dims)
