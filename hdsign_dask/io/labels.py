"""Dims and labels: which dim is which, and the form in which labels are kept."""

import re
from collections.abc import Hashable, Mapping, Sequence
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

MARKS = ("///", ";", "|")
"""What parts the names in a label that has several."""
SEVERAL = "|".join(map(re.escape, MARKS))
SEVERAL_THINGS = "///|;"
"""Of those, a bar parts the names of one thing, as in sp|P04637|P53_HUMAN, and these do not."""

_TIME = re.compile(r"(.*[_ .])?(time|date|year|month|week|day|season|datetime|timestamp)s?", re.I)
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


def is_time(coord: xr.DataArray) -> bool:
    """Return whether a coordinate holds dates or durations, or is marked or named as time."""
    dated = coord.dtype.kind in "Mm" or coord.attrs.get("axis") == "T"
    return dated or _TIME.fullmatch(str(coord.name)) is not None


def has_coordinate(x: xr.DataArray, name: object) -> bool:
    """Return whether ``name`` is that of a coordinate, as it is or as a store holds it."""
    return isinstance(name, str) and (name in x.coords or coordinate_name(name) in x.coords)


def are_row_numbers(labels: Array) -> bool:
    """Return whether the labels merely count rows, though some may be gone or out of order."""
    if labels.dtype.kind not in "iuO" or len(labels) < 3 or not str(labels[0]).isdecimal():
        return False
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    return bool(numbers.is_unique and numbers.between(0, 2 * len(labels)).all())


def id_columns(columns: Mapping[Any, Array]) -> list[str]:
    """Return the columns that could name their rows: most cells differ, and are text or IDs."""
    return [
        str(name)
        for name, values in columns.items()
        if (values.dtype.kind in "OUT" or re.search(r"id\b|entrez|gene$", str(name), re.I))
        and 2 * pd.Series(values).nunique() > len(values)
    ]


def several_names(labels: "pd.Series[Any]", marks: str = SEVERAL) -> "pd.Series[Any]":
    """Return each name in labels such as "A;B", "A /// B" or "A|7157", under its label's index."""
    names = labels.str.split(marks, regex=True).explode().str.strip()
    return names[~names.isin(["", "---"])]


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
