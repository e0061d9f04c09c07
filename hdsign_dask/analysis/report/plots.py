"""The figures of a result, on Matplotlib's Axes."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from hdsign_dask.analysis.report import hits, maps
from hdsign_dask.errors import InputError, listing, one_of
from hdsign_dask.io.labels import as_text
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import whole_number

Kind = Literal["volcano", "top", "qq", "heatmap", "manhattan", "map"]

GREY = "#8d99ab"
COLOURS = {"": GREY, "hit": "#c2410c", "mixed": "#0f766e", "down": "#1d4ed8", "up": "#c2410c"}
_STRENGTH = "−log₁₀ p"
_MOST_VECTOR_DOTS = 5000


def plot(
    result: xr.Dataset,
    kind: Kind = "volcano",
    *,
    ax: Axes | None = None,
    alpha: float = 0.05,
    top: int = 20,
) -> Axes:
    """Draw the result of a test or a screen.

    Parameters
    ----------
    result : xarray.Dataset
        From `sign_test` or `screen`, or a selection from one. A map also takes `contributions`.
    kind : {"volcano", "top", "qq", "heatmap", "manhattan", "map"}
        ``mean_shift`` against the p-value; the strongest tests' shifts with their intervals; the
        p-values against those of a true null; the strongest sets' shifts over visits or groups; or
        the p-values along the windows, or along the sets in their order. Three or more groups have
        no one shift, so ``r_squared`` is drawn instead. A map shows the ``shift`` of each cell
        from `contributions`, or ``mean_shift`` where each place has a test of its own.
    ax : matplotlib.axes.Axes
        Where to draw; by default in a new pyplot figure of a fitting size.
    alpha : float
        A hit has an adjusted p-value, or in a test a p-value, of at most this.
    top : int
        The most rows of ``"top"`` and ``"heatmap"``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from hdsign_dask import screen
    >>> x = np.random.default_rng(1).standard_t(3, size=(15, 40)) + np.repeat([1, 0], 20)
    >>> axes = plot(screen(x, {"still": range(20, 40), "moved": range(20)}), kind="top")
    >>> [label.get_text() for label in axes.get_yticklabels()]
    ['moved', 'still']
    """
    one_of("kind", kind, get_args(Kind))
    whole_number("top", top, least=1)
    given = set(result.data_vars) if isinstance(result, xr.Dataset) else set()
    if kind == "map" and "shift" in given:
        result = result[["shift"]]
    elif not {"pvalue", "status"} <= given:
        raise InputError(
            "plot takes the Dataset that sign_test or screen returns, and for kind 'map' also that "
            "of contributions."
        )
    if not 0 < alpha <= 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    result = result.compute()
    if reason := obstacle(result, kind):
        raise InputError(f"Cannot draw kind {kind!r}: {reason}.")
    if ax is None:
        from matplotlib import pyplot  # It picks a screen, which a report must not need.

        ax = pyplot.subplots(figsize=size(result, kind, top), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    if kind == "map":
        _map(ax, result, alpha)
    else:
        _DRAW[kind](ax, result, hits.table(result, alpha), top)
    return ax


def obstacle(result: xr.Dataset, kind: str) -> str | None:
    if kind == "map":
        return _obstacle_to_map(result)
    dims = result["status"].dims
    if not result["pvalue"].count():
        return "no test has a p-value"
    if kind in ("volcano", "top", "heatmap") and "r_squared" not in result:
        return "the result has no mean_shift and r_squared; run the analysis again"
    if kind in ("heatmap", "manhattan") and "set" not in dims:
        return "it needs a screen, with its dim set"
    if kind == "heatmap" and len(dims) == 1:
        return "it needs a dim beside the sets, such as visits or groups; try kind 'top'"
    return None


def _obstacle_to_map(result: xr.Dataset) -> str | None:
    values = result.get("shift", result.get("mean_shift"))
    if values is None or not maps.places(values.coords):
        return (
            "the result has no latitude and longitude. Where those are the features, draw the "
            "shift of each cell, as in plot(contributions(x, ...), 'map')"
        )
    if others := maps.other_dims(values):
        return f"select one label of {listing(others)} first"
    return None if values.count() else "there is no one shift, as with three or more groups"


def size(result: xr.Dataset, kind: str, top: int) -> tuple[float, float]:
    """Return the width and the height of a figure, in inches."""
    if kind == "top":
        return 7.0, 1.0 + 0.2 * min(top, int(result["pvalue"].count()))
    if kind == "heatmap":
        tested = result["pvalue"].notnull().any(set(result["status"].dims) - {"set"})
        columns = result["status"].size // tested.size
        return min(5.5 + 0.35 * columns, 11.0), max(1.0 + 0.19 * min(top, int(tested.sum())), 2.0)
    return {"manhattan": (7.0, 2.6), "map": (7.0, 3.6)}.get(kind, (3.6, 3.2))


def short(label: object, most: int) -> str:
    """Return a user's text as a label, with its end, where names that start alike differ."""
    text = "".join(c if c.isprintable() else " " for c in str(label))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _dots(axes: Axes, x: Any, y: Any, colour: str, label: str | None = None) -> None:
    style = {"markersize": 8 if len(x) < 100 else 5, "rasterized": len(x) > _MOST_VECTOR_DOTS}
    axes.plot(x, y, ".", color=colour, markeredgewidth=0, label=label, **style)  # type: ignore[arg-type]


def _by_direction(axes: Axes, rows: pd.DataFrame, x: pd.Series) -> None:
    for direction, colour in COLOURS.items():
        if (own := rows["direction"] == direction).any():
            label = f"{direction} ({own.sum():,})" if direction else None
            _dots(axes, x[own], -np.log10(rows["pvalue"][own]), colour, label)
    axes.set_ylabel(_STRENGTH)
    _legend(axes)


def _legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        above: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderpad": 0, "ncols": 3}
        axes.legend(frameon=False, fontsize="small", handletextpad=0, columnspacing=0.5, **above)


def shift_words(result: xr.Dataset, what: str = "mean shift") -> str:
    """Return what a shift is called on an axis, with the unit of a trend."""
    return f"{what} {short(result.attrs.get('shift_unit', ''), 40)}".strip().replace("$", "")


def _effect(result: xr.Dataset, rows: pd.DataFrame) -> tuple[str, str]:
    signed = rows["mean_shift"].notna().any()
    return ("mean_shift", shift_words(result)) if signed else ("r_squared", "share explained, r²")


def _map(axes: Axes, result: xr.Dataset, alpha: float) -> None:
    if "shift" in result:
        maps.draw(axes, maps.Field.of(result["shift"]), shift_words(result, "shift"))
    else:
        is_hit = result[hits.deciding_pvalue(result)].values.ravel() <= alpha
        maps.draw(axes, maps.Field.of(result["mean_shift"]), shift_words(result), is_hit)


def _volcano(axes: Axes, result: xr.Dataset, rows: pd.DataFrame, _top: int) -> None:
    name, words = _effect(result, rows)
    axes.axvline(0, color="black", linewidth=0.5)
    _by_direction(axes, rows, rows[name])
    axes.set_xlabel(words)


def _top(axes: Axes, result: xr.Dataset, rows: pd.DataFrame, top: int) -> None:
    rows = rows.dropna(subset="pvalue").head(top)
    (name, words), places = _effect(result, rows), np.arange(len(rows))
    axes.axvline(0, color="black", linewidth=0.5)
    colours = rows["direction"].map(COLOURS).tolist()
    axes.hlines(places, rows["mean_shift_low"], rows["mean_shift_high"], colours, linewidth=1.2)
    axes.scatter(rows[name], places, 18, colours, zorder=3)
    labels = [short(label, 56) for label in hits.row_labels(result)[rows.index]]
    axes.set_yticks(places, labels, parse_math=False, fontsize="small")
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.set_xlabel(words + ", with its 95% interval" * (name == "mean_shift"))


def _quantiles(axes: Axes, _result: xr.Dataset, rows: pd.DataFrame, _top: int) -> None:
    observed = -np.log10(np.sort(rows["pvalue"].dropna()))
    expected = -np.log10((np.arange(len(observed)) + 0.5) / len(observed))
    axes.plot([0, expected[0]], [0, expected[0]], color="black", linewidth=0.7)
    _dots(axes, expected, observed, GREY)
    axes.set(xlabel=f"expected {_STRENGTH}", ylabel=f"observed {_STRENGTH}")


def _by_set(result: xr.Dataset, values: Array) -> Array:
    """Return a value for each row of the result as a table of (sets, the other labels)."""
    status = result["status"]
    table = np.moveaxis(values.reshape(status.shape), status.dims.index("set"), 0)
    return table.reshape(len(table), -1)


def _heat_map(axes: Axes, result: xr.Dataset, rows: pd.DataFrame, top: int) -> None:
    (name, words), in_place = _effect(result, rows), rows.sort_index()
    ranks = np.where(in_place["pvalue"].isna(), np.inf, np.argsort(rows.index))
    best = _by_set(result, ranks).min(axis=1)
    chosen = np.argsort(best)[: min(top, np.isfinite(best).sum())]
    values, is_hit = (_by_set(result, in_place[one].to_numpy())[chosen] for one in (name, "hit"))
    most, signed = np.nanmax(np.abs(values), initial=0) or 1.0, name == "mean_shift"
    colours = mpl.colormaps["RdBu_r" if signed else "YlOrBr"].with_extremes(bad="#bbb")
    edges = (np.arange(count + 1) - 0.5 for count in values.shape[::-1])
    mesh = axes.pcolormesh(*edges, values, cmap=colours, vmin=-most * signed, vmax=most)
    dark = np.abs(values[is_hit]) > 0.6 * most
    down, across = np.nonzero(is_hit)
    axes.scatter(across, down, 5, np.where(dark, "white", "black"), linewidths=0)
    labels = [short(as_text(label), 56) for label in result["set"].values[chosen]]
    axes.set_yticks(range(len(chosen)), labels, parse_math=False, fontsize="small")
    axes.set_ylim(len(chosen) - 0.5, -0.5)
    dims = [dim for dim in result["status"].dims if dim != "set"]
    every = pd.MultiIndex.from_product([result[dim].values for dim in dims])
    step = len(every) // 45 + 1
    names = [short(" ".join(map(as_text, one)), 20) for one in every[::step]]
    turn = 90 * (max(map(len, names)) > 4 or len(names) > 20)
    axes.set_xticks(range(0, len(every), step), names, rotation=turn, parse_math=False)
    axes.set_xlabel(" and ".join(map(str, dims)) + " (a dot marks a hit)", parse_math=False)
    axes.figure.colorbar(mesh, ax=axes, label=words, pad=0.02)


def has_windows(result: xr.Dataset) -> bool:
    return all(name in result.coords and result[name].dims == ("set",) for name in ("start", "end"))


def _manhattan(axes: Axes, result: xr.Dataset, rows: pd.DataFrame, _top: int) -> None:
    places, words = np.arange(result.sizes["set"], dtype=float), "set"
    if has_windows(result):
        places, words = (result["start"].values + result["end"].values) / 2, "position"
    if has_windows(result) and "chromosome" in result.coords:
        codes, names = pd.factorize(result["chromosome"].values)
        edges = np.cumsum([0, *pd.Series(result["end"].values).groupby(codes).max()])
        places, words = places + edges[codes], "chromosome"
        for start, end in zip(edges[1::2], edges[2::2], strict=False):
            axes.axvspan(start, end, color="#eef1f5", linewidth=0, zorder=0)
        labels = [short(name, 8) for name in names[:60]]
        turn = 90 * (sum(map(len, labels)) > 60)
        middles = (edges[:-1] + edges[1:])[:60] / 2
        axes.set_xticks(middles, labels, parse_math=False, rotation=turn, fontsize="small")
    spread = xr.Variable("set", places).set_dims(dict(result["status"].sizes)).values.ravel()
    _by_direction(axes, rows, pd.Series(spread[rows.index], rows.index))
    axes.set_xlabel(words)


_DRAW: dict[str, Callable[[Axes, xr.Dataset, pd.DataFrame, int], None]] = {
    "volcano": _volcano,
    "top": _top,
    "qq": _quantiles,
    "heatmap": _heat_map,
    "manhattan": _manhattan,
}
