"""The figures of a report, as pictures that can stand in a page."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hdsign_dask.analysis.report import hits, maps, plots

_PIXELS_AN_INCH = 100
_FEWEST_TO_SCATTER, _ROWS = 4, 20


class Picture(NamedTuple):
    title: str
    source: str
    width: int


def pictures(result: xr.Dataset, alpha: float, notes: dict[str, Any]) -> list[Picture]:
    """Return the figures that apply to a result and its `notes`."""
    samples, shifts = notes["samples"], notes.get("map")
    many = result["pvalue"].count() >= _FEWEST_TO_SCATTER
    others = " and ".join(hits.label_dims(result)[1:])
    kinds: list[tuple[plots.Kind, bool, str]] = [
        ("map", True, "Map of the mean shift"),
        ("top", result["pvalue"].count().item() > 1, "The strongest tests"),
        ("volcano", bool(many), "Effect against significance; hits in colour"),
        ("heatmap", True, f"Heat map of the strongest sets over {others}"),
        ("manhattan", plots.has_windows(result), "Manhattan plot over the windows"),
        ("qq", bool(many), "QQ plot: p-values against those of a true null"),
    ]
    style: Any = {
        "text.parse_math": False,
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
    }
    with mpl.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # Names are written out in full in the table.
        made = [
            _picture(
                partial(plots.plot, result, kind, alpha=alpha, top=_ROWS),
                title,
                plots.size(result, kind, _ROWS),
            )
            for kind, wanted, title in kinds
            if wanted and not plots.obstacle(result, kind)
        ]
        if shifts:
            field = maps.Field(*(np.array(shifts[name], float) for name in maps.Field._fields))
            draw = partial(maps.draw, field=field, words=plots.shift_words(result, "shift"))
            title = "Map of each cell's shift" + f", for {shifts['of']}" * bool(shifts["of"])
            made.insert(0, _picture(lambda ax: draw(ax), title, plots.size(result, "map", 0)))
        if samples:
            of, small = hits.row_labels(result)[samples["row"]], plots.size(result, "qq", 0)
            made += [
                _picture(
                    partial(_sign_axes, samples), f"Samples on two sign axes, for {of}", small
                ),
                _picture(partial(_radii, samples), f"Sample radii for {of}", small),
            ]
        return made


def _picture(draw: Callable[..., Any], title: str, inches: tuple[float, float]) -> Picture:
    figure, buffer = Figure(inches, layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(buffer, format="png", dpi=1.4 * _PIXELS_AN_INCH)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Picture(title, f"data:image/png;base64,{encoded}", round(inches[0] * _PIXELS_AN_INCH))


def _sign_axes(samples: dict[str, Any], ax: Axes) -> None:
    (x, y), groups = np.transpose(samples["axes"]), pd.Series(samples["group"])
    for line in (ax.axhline, ax.axvline):
        line(0, color="black", linewidth=0.5)
    if groups.dtype.kind == "f":
        bar = ax.figure.colorbar(
            ax.scatter(x, y, 16, groups), label=plots.short(samples["trend"], 30)
        )
        if samples["are_dates"]:
            bar.locator = locator = dates.AutoDateLocator(minticks=3, maxticks=7)
            bar.formatter = dates.ConciseDateFormatter(locator, show_offset=False)
        else:  # Years are shown whole, and not as offsets from 2000.
            bar.locator = ticker.MaxNLocator(6, integer=bool(np.all(groups % 1 == 0)))
            bar.formatter = ticker.StrMethodFormatter("{x:.10g}")
    else:
        names = sorted(set(groups))
        dots = [ax.scatter(x[groups == name], y[groups == name], 16) for name in names]
        if names != [""]:
            ax.legend(dots[:10], [plots.short(name, 16) for name in names[:10]], fontsize="small")
    ax.set(xlabel="first sign axis", ylabel="second sign axis")


def _radii(samples: dict[str, Any], ax: Axes) -> None:
    ordered = pd.Series(samples["radius"], samples["name"]).sort_values()
    ax.plot(np.arange(len(ordered)), ordered.to_numpy(), "o", color=plots.GREY, markersize=3)
    for at, side, offset in ((0, "left", (0, 14)), (len(ordered) - 1, "right", (-6, 0))):
        label, place = plots.short(ordered.index[at], 24), (at, ordered.iloc[at])
        ax.annotate(label, place, offset, textcoords="offset points", ha=side, va="center")
    ax.set(xlabel="samples, in order", ylabel="distance from the centre", ylim=(0, None))
