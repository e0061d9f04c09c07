"""What a column is taken for, and what a selection means, with no silent guess."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdsign_dask as hd
from hdsign_dask.analysis.question.selecting import select
from tests.helpers import assert_same, heavy, read_json

X = heavy(12, 8)
TABLE = pd.DataFrame(X).add_prefix("g").add_prefix("s", axis=0)
DECLARED = pd.DataFrame(
    {
        "line": pd.Categorical([101, 140, 117] * 4),
        "when": pd.Categorical(["pre", "post"] * 6, ["pre", "post"], ordered=True),
    },
    TABLE.index,
)
DAYS = np.array([0, 3, 12, 40, 41, 59, 60, 100, 200, 300, 365, 400])


def with_column(values):
    return xr.DataArray(X, {"it": ("sample", values)}, ("sample", "feature"))


@pytest.mark.parametrize("source", ["object", "h5ad", "sheet", "parquet"])
def test_a_declared_category_keeps_its_released_reading_with_a_warning(hdsign, source):
    x = anndata.AnnData(X, DECLARED.copy())
    x.write_h5ad("h5ad")
    TABLE.to_csv("sheet")
    TABLE.join(DECLARED).to_parquet("parquet")
    if source != "object":
        more = {"sheet": {"samples": DECLARED}, "parquet": {"annotations": list(DECLARED)}}
        x = hd.import_cohort(source, "c.zarr", features_in="columns", **more.get(source, {}))
    with pytest.warns(hd.HdsignWarning, match="declares 'line' a category.*--categorical line"):
        assert hd.sign_test(x, compare="line").comparison == "trend in line"
    with pytest.warns(hd.HdsignWarning, match="from 'pre' on.*--reference pre"):
        assert hd.sign_test(x, compare="when").comparison == "pre (6) against post (6)"
    hd.sign_test(x, compare="when", reference="pre", covariates="line", continuous="line")


@pytest.mark.parametrize(
    "dates",
    [
        *(
            (pd.Timestamp("2021-01-20") + pd.to_timedelta(DAYS, "D")).strftime(form).tolist()
            for form in ("%Y-%m-%d", "%Y/%m/%d 08:30", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%Y")
        ),
        *(
            xr.date_range("0850-01-01", periods=401, calendar=one, use_cftime=True)[DAYS].values
            for one in ("360_day", "noleap")
        ),
    ],
)
def test_dates_that_all_differ_are_a_trend_in_days(dates):
    found, expected = hd.sign_test(with_column(dates), compare="it"), hd.sign_test(X, compare=DAYS)
    assert_same(found, expected, names=("z", "mean_shift"))
    assert found.attrs["shift_unit"] == "per day"


def test_a_model_calendar_lasts_through_an_import(hdsign):
    time = "time", DAYS * 5, {"units": "days since 2000-01-01", "calendar": "noleap"}
    xr.Dataset({"v": (("time", "feature"), X)}, {"time": time}).to_netcdf("x.nc")
    hdsign("import", "x.nc", "c.zarr", "--sample-dim", "time")
    expected = hd.sign_test(X, compare=DAYS * 5).mean_shift.item()
    for flags in ("x.nc",), ("c.zarr",):
        (found,) = read_json(hdsign("test", *flags, "--compare", "time", "--json").out)
        assert (found["mean_shift"], found["shift_unit"]) == (pytest.approx(expected), "per day")


def test_text_is_numbers_when_it_is_called_continuous():
    repeated = with_column(["2021-01-01", "2021-01-11", "2021-03-01"] * 4)
    with pytest.warns(hd.HdsignWarning, match="3 categories.*--continuous it"):
        hd.sign_test(repeated, compare="it")
    expected = hd.sign_test(X, compare=[0.5, 10.5, 59.5] * 4)
    for x in repeated, with_column(["00", "10,0", "59"] * 4):
        assert_same(hd.sign_test(x, compare="it", continuous="it"), expected, names=["mean_shift"])
    for values, more, message in (
        (["01/02/2021", "03/04/2021"], {}, "two ways"),
        (["1", "many"], {}, "'many' is no number"),
        (["1", "2"], {"categorical": "it"}, "both categorical and continuous"),
    ):
        with pytest.raises(hd.InputError, match=message):
            hd.sign_test(with_column(values * 6), compare="it", continuous="it", **more)


def test_a_sheet_is_typed_from_the_rows_that_are_used(hdsign):
    TABLE.to_csv("x.csv")
    Path("s.csv").write_text("id,age\nID,years\n" + "".join(f"s{i},{40 + i}\n" for i in range(12)))
    hdsign("import", "x.csv", "c.zarr", "--samples", "s.csv")
    assert hd.open_cohort("c.zarr").age.values.tolist() == list(range(40, 52))


@pytest.mark.parametrize(
    ("name", "values", "wanted", "places"),
    [
        ("lat", np.float32(10 + 0.1 * np.arange(9)).astype(float), "10.2:10.6", [2, 3, 4, 5, 6]),
        ("lat", 0.1 * np.arange(9), "0.3:0.6", [3, 4, 5, 6]),
        ("lat", np.arange(-0.3, 0.35, 0.1), "0", [3]),
        ("dose", [0, 1e-3, 1000], "0.0001:", [1, 2]),
        ("lon", np.arange(0, 360, 60), "-70:60", [0, 1, 5]),
        ("lon", np.arange(0, 360, 60), "300:60", [0, 1, 5]),
        ("longitude", np.arange(-180.0, 180, 60), "120:240", [0, 1, 5]),
        ("lon", np.arange(0, 360, 60), "-180:180", range(6)),
        ("lon", np.arange(0, 360, 60), "-60", [5]),
        ("gene", ["A", "B;A", "AB", "C /// A"], "A", [0, 1, 3]),
    ],
)
def test_a_selection_keeps_what_was_meant(name, values, wanted, places):
    x = xr.DataArray(np.arange(len(values)), {name: ("feature", values)}, "feature")
    assert select(x, {name: wanted}).values.tolist() == list(places)


def test_a_flag_with_two_values_warns_and_the_last_counts(hdsign):
    hd.simulate("x.zarr", n_samples=12, n_features=50)
    done = hdsign("test", "x.zarr", "--compare", "age", "--rng=1", "--compare=group", "--rng", 1)
    assert done.err.count("takes one value") == 1
    assert "Only the last, 'group', counts" in done.err
    assert "group: b (6) against a (6)" in done.err


def test_subjects_that_are_numbered_within_arms_are_pointed_out(hdsign):
    TABLE.to_csv("x.csv")
    sheet = {"arm": [*"aaaaaabbbbbb"], "who": [1, 1, 2, 2, 3, 3] * 2, "day": [0, 1] * 6}
    pd.DataFrame(sheet, TABLE.index).to_csv("s.csv")
    flags = (
        "test",
        "x.csv",
        "--samples",
        "s.csv",
        "--subject",
        "who",
        "--visit",
        "day",
        "--baseline",
        0,
    )
    assert "They differ in 'arm'" in hdsign(*flags, code=2).err
    assert "averaged differ in 'arm'" in hdsign(*flags, "--average", "who").err
