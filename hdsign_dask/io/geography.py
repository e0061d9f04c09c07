"""Tell latitudes and longitudes, by CF's attributes or else by their names."""

import re
from collections.abc import Hashable, Mapping

import xarray as xr

_NAMES = {
    "latitude": re.compile("(nav_|geo|[xtu])?lat(s|itudes?)?", re.I),
    "longitude": re.compile("(nav_|geo|[xtu])?lon(s|g|gitudes?)?", re.I),
}
_UNITS = {
    "latitude": re.compile("degrees?_?n(orth)?", re.I),
    "longitude": re.compile("degrees?_?e(ast)?", re.I),
}


def coordinates_of(kind: str, coords: Mapping[Hashable, xr.DataArray]) -> list[Hashable]:
    """Return the names of the coordinates that are a ``"latitude"``, or a ``"longitude"``."""
    marked = [
        name
        for name, coord in coords.items()
        if coord.attrs.get("standard_name") == kind
        or _UNITS[kind].fullmatch(str(coord.attrs.get("units", "")))
    ]
    return marked or [name for name in coords if _NAMES[kind].fullmatch(str(name))]
