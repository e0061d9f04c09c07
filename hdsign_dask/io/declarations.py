"""What a source declares about a column beyond its values, kept in the coordinate's attributes."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hdsign_dask.io.conventions import CALENDAR
from hdsign_dask.io.labels import as_text, coordinate_name

CATEGORY, ORDER = "hdsign_category", "hdsign_order"
"""The attributes that mark numbers as a category, and list the levels of an ordered one."""

Notes = dict[str, dict[str, Any]]
"""The attributes of some coordinates, by name."""

_MOST_LEVELS = 1000


def declared(dtype: Any) -> dict[str, Any]:
    """Return the attributes that record a pandas type."""
    if not isinstance(dtype, pd.CategoricalDtype):
        return {}
    levels = dtype.categories
    notes: dict[str, Any] = {CATEGORY: 1} if levels.dtype.kind in "iuf" else {}
    if dtype.ordered and len(levels) <= _MOST_LEVELS:
        notes[ORDER] = list(map(as_text, levels))
    return notes


def of_frame(frame: pd.DataFrame) -> Notes:
    return {coordinate_name(str(name)): declared(dtype) for name, dtype in frame.dtypes.items()}


def lasting(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that still hold for a coordinate once it is flattened or paired."""
    kept = {name: attrs[name] for name in (CATEGORY, ORDER, CALENDAR) if name in attrs}
    texts = {name: one for name, one in attrs.items() if isinstance(one, str)}
    # xarray would decode a unit of time anew when the store is opened.
    is_angle = texts.get("units", "").lower().startswith(("deg", "rad"))
    names = "standard_name", "long_name", "axis", *["units"] * is_angle
    return kept | {name: texts[name] for name in names if name in texts}
