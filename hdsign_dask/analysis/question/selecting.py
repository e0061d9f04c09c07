"""Pick labels as people type them: text, numbers, dates, and ranges of the last two."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.analysis.cohort import refuse_varying
from hdsign_dask.errors import InputError, as_spoken, unknown
from hdsign_dask.io.geography import coordinates_of
from hdsign_dask.io.labels import as_text, coordinate_name, plain, several_names
from hdsign_dask.io.spelling import check_spellings
from hdsign_dask.stats import Array

_ISO = re.compile(
    r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d))?)?)?)?)?"
)
_DAY_OR_MONTH_FIRST = re.compile(r"(0?[1-9]|1[0-2])[-/.](?!0?\1\b)(0?[1-9]|1[0-2])[-/.]\d+")
_ROUNDING = 5e-7
"""A few steps of single precision, in which many grids were made or stored."""
_FIELDS = {"Y": 1, "M": 2, "D": 3, "h": 4, "min": 5}


def select(x: xr.DataArray, selection: Mapping[str, Any]) -> xr.DataArray:
    """Return the data at the chosen labels. One label of a dim drops the dim; anything else
    filters.
    """
    for given, wanted in selection.items():
        name = selectable(x, given)
        (dim,), values = x[name].dims, plain(x[name].values)
        places, one_label = find(
            values, wanted, name, _is_longitude(x[name]), dim == "feature" and name != dim
        )
        x = x.isel({dim: places[0] if name == dim and one_label and len(places) == 1 else places})
    return x


def _is_longitude(coord: xr.DataArray) -> bool:
    units = str(coord.attrs.get("units", "")).lower()
    is_marked = coordinates_of("longitude", {coord.name: coord})
    in_degrees = coord.dtype.kind in "iuf" and not units.startswith(("rad", "m", "km"))
    return bool(is_marked and in_degrees and not (np.abs(coord.values) > 720).any())


def selectable(x: xr.DataArray, given: str) -> str:
    name = given if given in x.coords or given in x.dims else coordinate_name(given)
    known = dict.fromkeys([*x.dims, *(key for key, c in x.coords.items() if c.ndim == 1)])
    if name not in known:
        refuse_varying(x, name)
        raise unknown("dim or coordinate to select on:", given, known)
    return name


def find(
    values: Array, wanted: Any, name: str, wraps: bool = False, by_names: bool = False
) -> tuple[Array, bool]:
    """Return the places of a label, a range or a list of them, and whether it was one label.

    A coordinate that ``wraps`` is a longitude. With ``by_names``, a label that has several names
    is found by each.
    """
    if isinstance(wanted, str) and "," in wanted and not len(find_label(values, wanted)):
        wanted = [label.strip() for label in wanted.split(",")]
    found, one_label = [], not isinstance(wanted, list)
    for label in wanted if isinstance(wanted, list) else [wanted]:
        places = find_label(values, label)
        if by_names and values.dtype.kind == "O":
            names = several_names(pd.Series(values).dropna().map(as_text).astype(object))
            places = np.union1d(places, names.index[names == str(label)]).astype(int)
        if (
            len(places) == 0
            and wraps
            and (same := _round_the_globe(values, label, label)) is not None
        ):
            places = same
        if len(places) == 0 and (within := _in_range(values, str(label), wraps)) is not None:
            places, one_label = within, False
        if len(places) == 0:
            raise unknown(name, label, map(as_text, pd.unique(values)))
        found.append(places)
    places = np.unique(np.concatenate(found))
    if values.dtype.kind == "O":
        spoken = {as_spoken(str(label)) for label in pd.unique(values[places])}
        check_spellings(name, (one for one in pd.unique(values) if as_spoken(str(one)) in spoken))
    return places, one_label


def find_label(values: Array, label: Any) -> Array:
    """Return the positions of ``label``, which may be the text of a number or a date.

    A date such as 2001-03 stands for all of its span.
    """
    if values.dtype.kind not in "iufMm":
        same = np.flatnonzero(values.astype(str) == str(label))
        if not len(same) and str(label).lower() in ("true", "false"):
            same = np.flatnonzero(np.char.lower(values.astype(str)) == str(label).lower())
        if len(same):
            return same
    within = _between(values, label, label)
    return np.zeros(0, int) if within is None else within


def _in_range(values: Array, text: str, wraps: bool) -> Array | None:
    """Return the places within FIRST:LAST or FIRST..LAST, both ends included, or None for other
    text.

    Either end may be left out.
    """
    for mark in re.finditer(r"\.\.", text) if ".." in text else re.finditer(":", text):
        low, high = text[: mark.start()].strip() or None, text[mark.end() :].strip() or None
        between = _round_the_globe if wraps and low and high else _between
        if (low or high) and (within := between(values, low, high)) is not None:
            return within
    return None


def _round_the_globe(values: Array, west: Any, east: Any) -> Array | None:
    """Return the places of the longitudes from ``west`` eastwards to ``east``."""
    try:
        west, east = float(west), float(east)
    except (TypeError, ValueError):
        return None
    if not np.isfinite(east - west):
        return _between(values, west, east)
    slack = _slack(values, 360.0)
    width = east - west if east >= west else (east - west) % 360
    return np.flatnonzero((values.astype(float) - west + slack) % 360 <= width + 2 * slack)


def _slack(values: Array, end: float) -> float:
    """Return how far a value may lie from an end, and still be that end but for rounding."""
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    if values.dtype.kind != "f" or len(distinct) == 0:
        return 0.0
    steps = np.diff(distinct)
    # A grid that was made by sums has the error of its largest value everywhere, also at 0.
    is_grid = len(steps) > 1 and steps.max() < 1.01 * steps.min()
    size = max(abs(end), np.abs(distinct).max() * is_grid)
    return float(min(_ROUNDING * size, 0.01 * steps.min(initial=np.inf)))


def _between(values: Array, low: Any, high: Any) -> Array | None:
    """Return the places of the values between two ends, or None if the ends are of another kind."""
    dates = None if values.dtype.kind in "iufmb" else _dates(values)
    inside = np.ones(len(values), bool)
    for end, keeps, outwards in ((low, np.greater_equal, -1), (high, np.less_equal, 1)):
        if end is None:
            continue
        if dates is not None and (fields := _typed_date(end)):
            step = 100 ** (6 - len(fields))
            inside &= keeps(dates // step, _number(fields)) & (dates >= 0)
        elif (number := _typed_number(end, values.dtype)) is not None:
            if values.dtype.kind == "f" and np.isfinite(number):
                number = np.float64(number) + outwards * _slack(values, float(number))
            inside &= keeps(values, number)
        else:
            return None
    return np.flatnonzero(inside)


def _typed_number(label: Any, dtype: np.dtype[Any]) -> Any:
    with suppress(TypeError, ValueError):
        if dtype.kind == "m":
            return pd.Timedelta(label).to_numpy()
        if dtype.kind in "iuf":
            return dtype.type(float(label)) if dtype.kind == "f" else float(label)
    return None


def _number(fields: list[int]) -> int:
    return sum(field * 100**at for at, field in enumerate(reversed(fields)))


def _dates(values: Array) -> Array | None:
    """Return dates of any calendar as numbers such as 20010305120000, or None if there is no date.

    A missing date is -1.
    """
    texts = np.datetime_as_string(values, "s") if values.dtype.kind == "M" else map(str, values)
    found = []
    for text in texts:
        match = _ISO.fullmatch(text.partition(".")[0])
        if match is None and text not in ("", "NaT", "nan", "None"):
            return None
        found.append(_number([int(one or 0) for one in match.groups()]) if match else -1)
    return np.array(found)


def _typed_date(label: Any) -> list[int]:
    """Return the year, the month and so on, as far as they are given."""
    text = str(label).strip()
    if match := _ISO.fullmatch(re.sub(r"(?<=:\d\d)(\.\d+)?Z?$", "", text)):
        return [int(one) for one in match.groups() if one]
    if _DAY_OR_MONTH_FIRST.fullmatch(text):
        raise InputError(f"The date {text!r} can be read in two ways. Write it as year-month-day.")
    if re.search(r"\d{4}", text) and not re.search(r"\.\.|\d{4}\s*:|:\s*\d{4}|^:|:$|,", text):
        with suppress(ValueError):
            span = pd.Period(text)
            fields = [span.year, span.month, span.day, span.hour, span.minute, span.second]
            if span.freqstr[0] not in "QW":
                return fields[: _FIELDS.get(span.freqstr.partition("-")[0], 6)]
    return []
