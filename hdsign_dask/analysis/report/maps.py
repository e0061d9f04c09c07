"""A map of the shift, where the features or the tests lie on latitudes and longitudes."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from hdsign_dask.io.geography import coordinates_of
from hdsign_dask.stats import Array

_MOST_LINES, _MOST_POINTS = 400, 160_000


class Field(NamedTuple):
    """A value at each of some places. The arrays are flat, and of one length."""

    latitudes: Array
    longitudes: Array
    values: Array

    @staticmethod
    def of(values: xr.DataArray) -> "Field":
        """Return the field of an array whose dims are all spanned by its `places`."""
        flat = (
            values[name].variable.set_dims(dict(values.sizes)) for name in places(values.coords)
        )
        return Field(*(np.asarray(one, float).ravel() for one in (*flat, values)))

    def thinned(self) -> "Field":
        """Return no more places than a picture can show. A grid stays a grid."""
        kept = np.ones(len(self.values), bool)
        lines = [np.unique(axis, return_inverse=True)[1] for axis in self[:2]]
        if _is_grid(*lines):
            for line in lines:
                kept &= line % (line.max() // _MOST_LINES + 1) == 0
        else:
            kept = np.arange(len(kept)) % (len(kept) // _MOST_POINTS + 1) == 0
        return Field(*(one[kept] for one in self))


def places(coords: Mapping[Hashable, xr.DataArray]) -> list[Hashable]:
    """Return the names of the latitude and the longitude, or none unless there is one of each."""
    numbers = {name: one for name, one in coords.items() if one.dims and one.dtype.kind in "iuf"}
    found = [coordinates_of(kind, numbers) for kind in ("latitude", "longitude")]
    return [name for (name,) in found] if all(len(one) == 1 for one in found) else []


def other_dims(values: xr.DataArray) -> list[Hashable]:
    """Return the dims along which the array has several values for one place."""
    spanned = {dim for name in places(values.coords) for dim in values[name].dims}
    return [dim for dim, size in values.sizes.items() if dim not in spanned and size > 1]


def _is_grid(rows: Array, columns: Array) -> bool:
    return bool((rows.max() + 1) * (columns.max() + 1) <= 4 * len(rows))


def _unbroken(longitudes: Array) -> Array:
    """Return the longitudes in the convention that keeps a region in one piece."""
    distinct = np.unique(longitudes)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    if gaps[-1] >= 0.6 * gaps.max() or np.ptp(distinct) >= 360:
        return longitudes
    after = longitudes > distinct[np.argmax(gaps)]
    return np.asarray(longitudes - 360 * after + 360 * (distinct[-1] <= 180))


def draw(axes: Axes, field: Field, words: str, hits: Array | None = None) -> None:
    """Draw the field in a scale about 0, in grey where it has no value. A dot marks a hit."""
    placed = np.isfinite(field.latitudes + field.longitudes)
    y, x, values = (
        field.latitudes[placed],
        _unbroken(field.longitudes[placed]),
        field.values[placed],
    )
    (ys, rows), (xs, columns) = (np.unique(axis, return_inverse=True) for axis in (y, x))
    most = np.nanmax(np.abs(values), initial=0) or 1.0
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad="#bbb")
    drawn: mpl.cm.ScalarMappable
    if _is_grid(rows, columns) and min(len(ys), len(xs)) > 1:
        table = np.full((len(ys), len(xs)), np.nan)
        table[rows, columns] = values
        drawn = axes.pcolormesh(xs, ys, table, cmap=colours, vmin=-most, vmax=most, rasterized=True)
    else:
        size = np.clip(60_000 / len(x), 1, 40)
        drawn = axes.scatter(x, y, size, values, cmap=colours, vmin=-most, vmax=most, linewidths=0)
    if hits is not None:
        axes.scatter(x[hits[placed]], y[hits[placed]], 3, "black", linewidths=0)
    axes.set(xlabel="longitude" + " (a dot marks a hit)" * (hits is not None), ylabel="latitude")
    axes.figure.colorbar(drawn, ax=axes, pad=0.02).set_label(words, parse_math=False)
