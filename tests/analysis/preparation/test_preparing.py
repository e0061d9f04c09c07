"""Select, average and pair, in that order."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdsign_dask as hd
from hdsign_dask.analysis.question.selecting import select
from tests.helpers import heavy, read_json, stored

PAIRED = ("--subject", "who", "--visit", "day", "--baseline", 0)
LEVELS = heavy(96, 10).reshape(8, 2, 3, 2, 10)  # Subject, tissue, day and replicate.


@pytest.fixture
def x():
    index = pd.MultiIndex.from_product([list("abcdefgh"), ["blood", "skin"], [0, 1, 7], [1, 2]])
    names = ("who", "tissue", "day", "replicate")
    coords = {
        name: ("sample", np.array(index.get_level_values(at).tolist()))
        for at, name in enumerate(names)
    }
    coords |= {
        "sample": [f"s{at}" for at in range(96)],
        "arm": ("sample", np.repeat(["x", "y"], 48)),
    }
    ordered = xr.DataArray(LEVELS.reshape(96, 10), coords, ("sample", "feature"), "data")
    return ordered[np.random.default_rng(0).permutation(96)]


@pytest.mark.parametrize("chunks", [None, {"feature": 4}, {"sample": 20, "feature": 7}])
def test_replicates_become_their_mean(x, chunks):
    x = x.where((x.sample != "s0") | (x.feature != 3))
    found = hd.average_samples((x if chunks is None else x.chunk(chunks)).T, over=["who", "tissue"])
    values = LEVELS.copy()
    values[0, 0, 0, 0, 3] = np.nan
    np.testing.assert_allclose(found.T, np.nanmean(values, axis=(2, 3)).reshape(16, 10))
    assert found.sample.values[:2].tolist() == ["a blood", "a skin"]
    assert found.arm.values.tolist() == ["x"] * 8 + ["y"] * 8
    with pytest.raises(hd.InputError, match="'day' differs between the samples of subject"):
        hd.sign_test(found, compare="day")


def test_averaging_is_lazy_and_keeps_missed_visits(x):
    array = stored(x.values, (96, 5))
    means = hd.average_samples(x.copy(data=da.from_zarr(array)), over="who")
    assert not array.store.reads
    assert hd.sign_test(means).n_samples == 8
    assert set(array.store.reads.values()) == {1}
    one = x[(x.replicate == 1) & ((x.who != "a") | (x.day != 7))]
    with pytest.warns(hd.HdsignWarning, match="2 missed"):
        change = hd.paired_differences(one, subject="who", visit="day", baseline=0, by="tissue")
    assert hd.sign_test(hd.average_samples(change, over="who")).n_samples.values.tolist() == [8, 7]


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_a_factorial_design_on_the_command_line(hdsign, x):
    x.drop_vars("sample").astype(float).to_dataset().assign_coords(
        sample=x.sample.values.astype(object)
    ).to_netcdf("c.nc")
    assert "--average" in hdsign("test", "c.nc", *PAIRED, "--by", "tissue", code=2).err
    means = LEVELS.mean(axis=3)
    expected = [hd.sign_test(means[:, at, 2] - means[:, at, 0]).z.item() for at in (0, 1)]
    flags = ("test", "c.nc", *PAIRED, "--average", "who", "--sel", "day=7", "--json")
    rows = read_json(hdsign(*flags, "--by", "tissue").out)
    assert [row["z"] for row in rows] == pytest.approx(expected)
    (row,) = read_json(hdsign(*flags, "--sel", "tissue=skin").out)
    assert (row["day"], row["z"]) == (7, pytest.approx(expected[1]))
    (row,) = read_json(hdsign(*flags, "--sel", "tissue=skin", "--sel", "sample=a,b,c,d,e,f").out)
    assert row["n_samples"] == 6
    assert "goes with counts" in hdsign("test", "c.nc", "--min-count", 3, code=2).err


def test_a_column_that_is_filled_once_selects_the_whole_subject(hdsign, x):
    x = x[(x.replicate == 1) & (x.tissue == "skin")]
    x.assign_coords(arm=x.arm.where(x.day == 0, "")).to_netcdf("c.nc")
    rows = read_json(hdsign("test", "c.nc", *PAIRED, "--sel", "arm=x", "--json").out)
    assert [row["n_samples"] for row in rows] == [4, 4]


@pytest.mark.parametrize(("subjects", "first"), [(1000, 0), (1000, None), (8, None)])
def test_visits_that_are_each_subjects_own_date_are_refused(subjects, first):
    days = np.random.default_rng(0).permutation(2 * subjects).reshape(-1, 2) + 1
    days[:, 0] = days[:, 0] if first is None else first
    coords = {"who": ("sample", np.arange(subjects).repeat(2)), "day": ("sample", days.ravel())}
    x = xr.DataArray(np.ones((2 * subjects, 3)), coords, ("sample", "feature"))
    with pytest.raises(hd.InputError, match="each subject's own date"):
        hd.paired_differences(x, subject="who", visit="day", baseline=days[0, 0])


MONTHS = pd.date_range("2000-01-16 12:00", periods=36, freq=pd.DateOffset(months=1))


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    ("wanted", "places"),
    [
        ("2000-03-16", [2]),
        ("16 March 2000", [2]),
        ("Mar 2000", [2]),
        ("2000-03-16 12:00", [2]),
        ("2001", range(12, 24)),
        ("2000-11:2001-02", range(10, 14)),
        ("2000-11-17..2001", range(11, 24)),
        ("2000-02-16T12:00:2000-03", [1, 2]),
        (":2000-02,2002-12:", [0, 1, 35]),
    ],
)
def test_dates_as_people_type_them(wanted, places, as_text):
    x = xr.DataArray(np.arange(36), {"time": MONTHS.astype(str) if as_text else MONTHS})
    assert select(x, {"time": wanted}).values.ravel().tolist() == list(places)


def test_ranges_of_numbers_and_the_errors():
    x = xr.DataArray(np.arange(5), {"lat": np.float32([30.1, 10, 0, -10, -30])})
    assert select(x, {"lat": "-10:30.1"}).values.tolist() == [0, 1, 2, 3]
    assert select(x, {"lat": "5..15"}).dims == ("lat",)
    months = xr.DataArray(np.arange(36), {"time": MONTHS})
    for given, selection, words in [
        (x, {"lat": "40:50"}, "Unknown lat"),
        (months, {"time": "1999"}, "'2000-01-16T12:00'"),
        (months, {"time": "03/04/2001"}, "two ways"),
    ]:
        with pytest.raises(hd.InputError, match=words):
            select(given, selection)
