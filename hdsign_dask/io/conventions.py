"""What CF's attributes mean here: codes for missing values, and time, which is only a label."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

CALENDAR = "hdsign_calendar"
"""The attribute that names the calendar of dates that are kept as text."""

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
    for variable in raw.variables.values():
        _store_codes(variable)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has multiple fill values")
        variables, attrs, names = xr.conventions.decode_cf_variables(
            raw.variables, raw.attrs, decode_times=False, decode_timedelta=False
        )
    # The edges of a grid's cells are no data.
    edges = [
        str(one.attrs.get(key))
        for one in raw.variables.values()
        for key in ("bounds", "climatology")
    ]
    variables = {name: one for name, one in variables.items() if name not in edges}
    coords = {
        name: _dated(variables.pop(name)) for name in {*names, *raw.coords} if name in variables
    }
    return xr.Dataset(
        variables, xr.Coordinates(dict(sorted(coords.items(), key=str)), indexes={}), attrs
    )


def _store_codes(variable: xr.Variable) -> None:
    """Give the codes for a missing value the type of the stored values, as CF asks for.

    A code that this type cannot hold marks nothing.
    """
    given, dtype = np.ravel(variable.attrs.get("missing_value", [])), variable.dtype
    if len(given) == 0 or given.dtype.kind not in "iuf" or dtype.kind not in "iuf":
        return
    codes = given.tolist()
    if dtype.kind in "iu":
        span, sign = 256**dtype.itemsize, str(variable.attrs.get("_Unsigned")).lower()
        codes = [int(code) for code in codes if code % 1 == 0]
        if sign in ("true", "false"):  # They are compared once the values have changed their type.
            dtype = np.dtype(f"{'u' if sign == 'true' else 'i'}{dtype.itemsize}")
            least = np.iinfo(dtype).min
            codes = [(code - least) % span + least for code in codes if -span / 2 <= code < span]
        codes = [code for code in codes if np.iinfo(dtype).min <= code <= np.iinfo(dtype).max]
    del variable.attrs["missing_value"]
    with np.errstate(over="ignore"):
        stored = np.array(codes, dtype.newbyteorder("="))
    if len(stored):
        variable.attrs["missing_value"] = stored if len(stored) > 1 else stored[0]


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
        attrs[CALENDAR] = str(calendar or "standard")
        return xr.Variable(variable.dims, np.array(texts, object).reshape(variable.shape), attrs)
    return xr.Variable(variable.dims, variable.values, attrs)


def add_default_fill(variable: xr.Variable) -> None:
    """Mark NetCDF's default fill value as missing, in a variable that is not yet decoded."""
    fill = _DEFAULT_FILLS.get(variable.dtype.str[1:])
    if fill is not None and "_FillValue" not in variable.attrs:
        _store_codes(variable)
        given = np.ravel(variable.attrs.get("missing_value", []))
        is_unsigned = str(variable.attrs.get("_Unsigned")).lower() == "true"
        codes = [*given.tolist() * (given.dtype.kind in "iuf"), *[fill] * (not is_unsigned)]
        variable.attrs["missing_value"] = codes


def within_valid_range(x: xr.DataArray) -> xr.DataArray:
    """Return ``x`` with the values outside its valid range made missing.

    The limits apply to the packed values if they have the type of those.
    """
    ends: Any = x.attrs.get("valid_range", ())
    low, high = ends if np.shape(ends) == (2,) else (None, None)
    limits: list[Any] = [x.attrs.get("valid_min", low), x.attrs.get("valid_max", high)]
    stored, encoding = np.dtype(x.encoding.get("dtype", x.dtype)), x.encoding
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    attrs = {name: one for name, one in x.attrs.items() if not str(name).startswith("valid_")}
    for side, limit in zip((-1, 1), limits, strict=True):
        kind = np.asarray(limit).dtype
        if kind.kind not in "iuf" or np.size(limit) != 1:
            continue
        has_type = isinstance(limit, np.generic | np.ndarray)  # Zarr's JSON has none.
        limit = np.ravel(limit)[0].item()
        if stored.kind in "iu" and kind.kind in "iu":
            if str(encoding.get("_Unsigned")).lower() == "true":
                limit = limit % 256**stored.itemsize
            limit, side = (limit + side / 2) * scale + offset, side * np.sign(scale)
        elif x.dtype.kind == "f":
            if stored.kind == "f" and (kind.itemsize == stored.itemsize or not has_type):
                unpacked = np.array([limit], stored).astype(x.dtype)
                unpacked *= scale  # In the steps by which the values were unpacked.
                unpacked += offset
                limit, side = unpacked[0], side * np.sign(scale)
            limit = x.dtype.type(limit)
        x = x.where(x <= limit if side > 0 else x >= limit)
    return x.drop_attrs(deep=False).assign_attrs(attrs)
