"""The figures of a report, as pictures that can stand in a page."""

import base64
import io
import warnings
from typing import Any, NamedTuple, cast

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hdsign_dask.stats import Array

HIT, OTHER = "#c2410c", "#64748b"
_SETS_IN_HEAT_MAP = 25
_FEWEST_TO_PLOT = 3


class Picture(NamedTuple):
    title: str
    source: str
    wide: bool


def pictures(
    result: xr.Dataset, is_hit: Array, radii: dict[str, float], radii_of: str
) -> list[Picture]:
    """Those that apply. ``is_hit`` has a flag for each row of the result."""
    style: Any = {
        "text.parse_math": False,
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
    }
    with mpl.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # Names are written out in full in the table.
        strength = result["pvalue"].copy(data=-np.log10(result["pvalue"].values))
        made = []
        if strength.count() > _FEWEST_TO_PLOT:
            made += [
                _quantiles(strength.values.ravel()),
                _effects(result, strength.values.ravel(), is_hit),
            ]
        if radii:
            made.append(_radii(radii, radii_of))
        if "set" in result.dims and strength.count() > 0:
            by_set = strength.transpose("set", ...)
            if "start" in result.coords and result["start"].dims == ("set",):
                hit = strength.copy(data=is_hit.reshape(strength.shape)).transpose("set", ...)
                tables = (one.values.reshape(len(one), -1) for one in (by_set, hit))
                made.append(_manhattan(result, *tables))
            if by_set.size > len(by_set):
                made.append(_heat_map(by_set))
        return made


def _axes(wide: bool = False, height: float = 3.0) -> Axes:
    return Figure((11 if wide else 3.6, height), layout="constrained").subplots()


def _done(axes: Axes, title: str, wide: bool = False) -> Picture:
    buffer = io.BytesIO()
    cast(Figure, axes.figure).savefig(buffer, format="png", dpi=130)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Picture(title, f"data:image/png;base64,{encoded}", wide)


def _dots(axes: Axes, x: Array, y: Array, colour: str) -> None:
    axes.plot(x, y, ".", color=colour, markersize=8 if len(x) < 100 else 5, markeredgewidth=0)


def _quantiles(strength: Array) -> Picture:
    observed = np.sort(strength[~np.isnan(strength)])[::-1]
    axes = _axes()
    expected = -np.log10((np.arange(len(observed)) + 0.5) / len(observed))
    axes.plot([0, expected[0]], [0, expected[0]], color="black", linewidth=0.7)
    _dots(axes, expected, observed, OTHER)
    axes.set(xlabel="expected -log10 p", ylabel="observed -log10 p")
    return _done(axes, "QQ plot: p-values against those of a true null")


def _effects(result: xr.Dataset, strength: Array, is_hit: Array) -> Picture:
    # W has another unit for every set and weight. z grows as n, so z / n is a unitless effect.
    effect = (result["z"] / result["n_samples"].clip(1)).values.ravel()
    axes = _axes()
    for chosen, colour in ((~is_hit, OTHER), (is_hit, HIT)):
        _dots(axes, effect[chosen], strength[chosen], colour)
    axes.set(xlabel="standardised effect, z / n", ylabel="-log10 p")
    return _done(axes, "Effect against significance; hits in orange")


def _radii(radii: dict[str, float], of: str) -> Picture:
    ordered, axes = pd.Series(radii).sort_values(), _axes()
    axes.plot(np.arange(len(ordered)), ordered.to_numpy(), "o", color=OTHER, markersize=3)
    for at, side, offset in ((0, "left", (0, 14)), (len(ordered) - 1, "right", (-6, 0))):
        label, place = _short(ordered.index[at], 24), (at, ordered.iloc[at])
        axes.annotate(label, place, offset, textcoords="offset points", ha=side, va="center")
    axes.set(xlabel="samples, in order", ylabel="distance from the centre", ylim=(0, None))
    return _done(axes, f"Sample radii for {of}")


def _manhattan(result: xr.Dataset, strength: Array, is_hit: Array) -> Picture:
    names = (
        result["chromosome"].values if "chromosome" in result.coords else np.full(len(strength), "")
    )
    middles = (result["start"].values + result["end"].values) / 2
    axes = _axes(wide=True, height=2.6)
    codes, labels = pd.factorize(names)
    offset, ticks = 0.0, []
    for code in range(len(labels)):
        own = codes == code
        places = np.broadcast_to((middles[own] + offset)[:, None], strength[own].shape)
        _dots(axes, places.ravel(), strength[own].ravel(), (OTHER, "#a8b3c2")[code % 2])
        _dots(axes, places[is_hit[own]], strength[own][is_hit[own]], HIT)
        ticks.append(places.mean())
        offset += result["end"].values[own].max()
    if "chromosome" in result.coords:
        axes.set_xticks(ticks[:60], [_short(label, 8) for label in labels[:60]])
    axes.set(xlabel="window", ylabel="-log10 p")
    return _done(axes, "Manhattan plot over the windows; hits in orange", wide=True)


def _heat_map(by_set: xr.DataArray) -> Picture:
    table = by_set.values.reshape(len(by_set), -1)
    dims = by_set.dims[1:]
    filled = np.nan_to_num(table, nan=-1)
    top = np.lexsort((-filled.mean(axis=1), -filled.max(axis=1)))[:_SETS_IN_HEAT_MAP]
    top = top[filled[top].max(axis=1) >= 0]
    columns = [
        " ".join(map(str, one))
        for one in pd.MultiIndex.from_product([by_set[d].values for d in dims])
    ]
    axes = _axes(wide=True, height=1.4 + 0.16 * len(top))
    step = len(columns) // 45 + 1
    colours = mpl.colormaps["YlOrBr"].with_extremes(bad="#ddd")
    image = axes.imshow(table[top], aspect="auto", cmap=colours, vmin=0, interpolation="nearest")
    axes.set_yticks(range(len(top)), [_short(name, 50) for name in by_set["set"].values[top]])
    names, title = [_short(name, 16) for name in columns[::step]], " and ".join(map(str, dims))
    axes.set_xticks(range(0, len(columns), step), names, rotation=90 * (len(columns) > 16))
    axes.set_xlabel(title)
    axes.figure.colorbar(image, label="-log10 p")
    return _done(axes, f"Heat map of the leading sets over {title}", wide=True)


def _short(label: object, most: int) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(label))
    return text if len(text) <= most else f"{text[: most - 1]}…"
