"""What CF's attributes mean here: codes for missing values, and time, which is only a label."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

_DEFAULT_FILLS = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{f"i{size}": 1 - 2 ** (8 * size - 1) + (size == 8) for size in (2, 4, 8)},
    **{f"u{size}": 2 ** (8 * size) - 1 - (size == 8) for size in (2, 4, 8)},
}
"""The values that NetCDF leaves where nothing was written. Bytes have none."""


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """Return the dataset with its CF attributes applied and no indexes. Only coordinates can be
    dates.
    """
    variables, attrs, names = xr.conventions.decode_cf_variables(
        raw.variables, raw.attrs, decode_times=False, decode_timedelta=False
    )
    variables = dict(variables)
    coords = {
        name: _dated(variables.pop(name)) for name in {*names, *raw.coords} if name in variables
    }
    return xr.Dataset(
        variables, xr.Coordinates(dict(sorted(coords.items(), key=str)), indexes={}), attrs
    )


def _dated(variable: xr.Variable) -> xr.Variable:
    """Return times as NumPy's dates, as text in another calendar, or else as the stored numbers."""
    units = variable.attrs.get("units")
    if not (isinstance(units, str) and "since" in units):
        return variable
    variable, calendar = variable.compute(), variable.attrs.get("calendar")
    # No reader of a result must try to decode these again.
    attrs = {"long_name": f"{units}, {calendar} calendar" if calendar else units, "axis": "T"}
    with suppress(ValueError, OverflowError, TypeError), warnings.catch_warnings(action="ignore"):
        dates = xr.coders.CFDatetimeCoder().decode(variable).compute()
        if dates.dtype.kind == "M":
            return dates
        texts = [
            date.isoformat() if hasattr(date, "isoformat") else "" for date in dates.values.flat
        ]
        if all(text.endswith("T00:00:00") for text in texts):
            texts = [text.removesuffix("T00:00:00") for text in texts]
        return xr.Variable(variable.dims, np.array(texts, object).reshape(variable.shape), attrs)
    return xr.Variable(variable.dims, variable.values, attrs)


def add_default_fill(variable: xr.Variable) -> None:
    """Mark NetCDF's default fill value as missing, in a variable that is not yet decoded."""
    fill = _DEFAULT_FILLS.get(variable.dtype.str[1:])
    if fill is not None and "_FillValue" not in variable.attrs:
        codes = [*np.ravel(variable.attrs.get("missing_value", [])), fill]
        variable.attrs["missing_value"] = np.array(codes, variable.dtype.newbyteorder("="))


def within_valid_range(x: xr.DataArray) -> xr.DataArray:
    """Return ``x`` with the values outside its valid range made missing.

    The limits apply to the packed values if they have the type of those.
    """
    low, high = np.resize(x.attrs.get("valid_range", np.array([None, None])), 2)
    limits: list[Any] = [x.attrs.get("valid_min", low), x.attrs.get("valid_max", high)]
    stored = np.dtype(x.encoding.get("dtype", x.dtype))
    scale, offset = x.encoding.get("scale_factor", 1), x.encoding.get("add_offset", 0)
    for side, limit in zip((-1, 1), limits, strict=True):
        if limit is None or np.asarray(limit).dtype.kind not in "iuf":
            continue
        if stored.kind in "iu" and np.asarray(limit).dtype.kind in "iu":
            if str(x.encoding.get("_Unsigned")).lower() == "true":
                limit = int(limit) % 256**stored.itemsize
            limit, side = (float(limit) + side / 2) * scale + offset, side * np.sign(scale)
        elif x.dtype.kind == "f":
            limit = x.dtype.type(limit)
        x = x.where(x <= limit if side > 0 else x >= limit)
    return x
