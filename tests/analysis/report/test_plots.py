import io
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import hdsign_dask as hd
from tests.helpers import heavy

SETS = {"still": range(5), r"$\frac$ up": range(5, 10), "far down": range(10, 15), "tiny": [0]}
SETS |= {"both": range(15, 21)}


@pytest.fixture(scope="module")
def result():
    x = heavy(24, 21).reshape(2, 12, 21)
    x[1] += np.repeat([0, 20, -40, 30, -30], [5, 5, 5, 3, 3])
    return hd.screen(xr.DataArray(x, {"day": [1, 7]}, ("day", "sample", "feature")), SETS)


def drawn(result, kind, **options):
    axes = Figure().subplots()
    assert hd.plot(result, kind, ax=axes, **options) is axes
    return axes


@pytest.mark.parametrize("kind", ["volcano", "top", "qq", "heatmap", "manhattan"])
def test_each_kind_is_labelled_vector_art(result, kind):
    axes, svg = hd.plot(result, kind=kind), io.BytesIO()
    axes.figure.savefig(svg, format="svg")
    axes.figure.savefig(io.BytesIO(), format="pdf")
    pyplot.close(axes.figure)
    assert axes.get_xlabel()
    assert svg.getvalue().count(b"<image") <= (kind == "heatmap")  # Its colour bar.


def test_the_volcano_has_each_hit_on_its_side(result):
    lines = {line.get_label(): line.get_xdata() for line in drawn(result, "volcano").lines}
    found = [lines[f"{way} (1)"][0] for way in ("up", "down", "mixed")]
    np.testing.assert_array_equal(found, result.mean_shift.sel(day=7)[[1, 2, 4]])


def test_ties_in_p_go_by_effect(result):
    assert len(set(result.pvalue.sel(day=7).values[[1, 2, 4]])) == 1
    labels = [one.get_text() for one in drawn(result, "top", top=3).get_yticklabels()]
    assert labels == ["far down, day 7", r"$\frac$ up, day 7", "both, day 7"]


def test_the_heat_map_is_signed_and_starts_with_the_top_hit(result):
    axes = drawn(result.transpose("set", "day"), "heatmap", top=2)
    assert [one.get_text() for one in axes.get_yticklabels()] == ["far down", r"$\frac$ up"]
    mesh = axes.collections[0]
    np.testing.assert_array_equal(mesh.get_array(), result.mean_shift.values.T[[2, 1]])
    assert mesh.norm.vmin == -mesh.norm.vmax
    assert mesh.colorbar.ax.get_ylabel() == "mean shift"


def test_windows_lie_along_their_chromosomes():
    coords = {"chr": ("feature", np.repeat(["1", "X"], 20)), "at": ("feature", [*range(20)] * 2)}
    x = xr.DataArray(heavy(12, 40), coords, ("sample", "feature"))
    axes = drawn(hd.screen(x, hd.Windows(10, position="at", chromosome="chr")), "manhattan")
    assert [one.get_text() for one in axes.get_xticklabels()] == ["1", "X"]
    places = np.sort(np.concatenate([line.get_xdata() for line in axes.lines]))
    np.testing.assert_allclose(np.diff(places), 10)


def test_three_groups_are_drawn_by_r_squared():
    result = hd.screen(heavy(24, 21), SETS, compare=list("abc") * 8)
    assert "r²" in drawn(result, "volcano").get_xlabel() == drawn(result, "top").get_xlabel()


def test_what_cannot_be_drawn_says_why(result):
    for given, kind, words in [
        (result, "volcan", "volcano"),
        (result.pvalue, "qq", "Dataset"),
        (result.sel(day=7), "heatmap", "visits or groups"),
        (result.isel(set=0), "manhattan", "screen"),
        (result.sel(set="tiny"), "qq", "no test has a p-value"),
        (result.drop_vars("r_squared"), "top", "run the analysis again"),
    ]:
        with pytest.raises(hd.InputError, match=words):
            hd.plot(given, kind)


def on_a_grid():
    axes = {"year": range(1990, 2010), "lat": [-10, 0, 10], "lon": [0, 20, 320, 340]}
    x = xr.DataArray(0.1 * heavy(20, 12).reshape(20, 3, 4), axes)
    return x + (x.year - 2000) * (x.lat == 10) * (x.lon == 340)


def test_a_map_has_each_cells_shift_in_its_place():
    how = {"compare": "year", "sample_dim": "year", "feature_dim": ("lat", "lon")}
    cells = hd.contributions(on_a_grid(), **how)
    axes = hd.plot(cells, "map", ax=Figure().subplots())
    drawn = axes.collections[0].get_array()
    np.testing.assert_allclose(drawn, cells["shift"].sel(lon=[320, 340, 0, 20]))
    assert (drawn[2, 1], axes.get_xlim()) == (pytest.approx(1, abs=0.05), (-50, 30))
    assert axes.figure.axes[1].get_ylabel() == "shift per year"
    with pytest.raises(hd.InputError, match=r"plot\(contributions"):
        hd.plot(hd.sign_test(on_a_grid(), weight="mean", **how), "map")


def test_a_map_of_tests_has_their_mean_shifts():
    x = xr.concat(
        [on_a_grid(), 0.1 * on_a_grid()[::-1].drop_vars("year")], "month", join="override"
    )
    result = hd.sign_test(x, sample_dim="year", feature_dim="month", weight=["sign", "mean"])
    with pytest.raises(hd.InputError, match="select one label of 'weight'"):
        hd.plot(result, "map")
    axes = hd.plot(result.sel(weight="sign"), "map", ax=Figure().subplots())
    np.testing.assert_allclose(
        axes.collections[0].get_array(), result.mean_shift[:, [2, 3, 0, 1], 0]
    )


@pytest.mark.parametrize("dated", [False, True])
def test_the_report_of_a_grid_has_its_map_the_trends_unit_and_years(hdsign, dated, monkeypatch):
    x, figures = on_a_grid(), []
    x["year"] = (
        xr.date_range("1990", periods=20, freq="YS", calendar="360_day") if dated else x.year
    )
    x.to_dataset(name="v").to_netcdf("x.nc")
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    dims = "--sample-dim", "year", "--feature-dim", "lat,lon"
    hdsign("test", "x.nc", *dims, "--compare", "year", "--report", "r.html")
    unit = "day" if dated else "year"
    assert f"mean_shift is a change per {unit}." in Path("r.html").read_text("utf-8")
    drawn = figures[0].axes[0].collections[0].get_array()
    assert drawn[2, 1] == pytest.approx(1 / 360 if dated else 1, rel=0.05)
    figures[1].draw_without_rendering()
    labels = {int(one.get_text()) for one in figures[1].axes[1].get_yticklabels()}
    assert len(labels) > 2
    assert labels <= set(range(1985, 2015))
