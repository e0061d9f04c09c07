"""The leading features of each test, and the shift of each feature."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdsign_dask as hd
from tests.helpers import heavy, stored, two_groups
from tests.reference_comparison import Comparison

SETS = {"first": [f"g{at}" for at in range(15)], "all": [f"g{at}" for at in range(40)]}


def cohort(n=24):
    x = heavy(n, 40)
    x[n // 2 :, [3, 20, 7, 30]] += [9, 6, -7, -5]
    coords = {"feature": SETS["all"], "arm": ("sample", two_groups(n))}
    return xr.DataArray(x, coords, ("sample", "feature"))


@pytest.mark.parametrize(
    "options",
    [{}, {"compare": "arm"}, {"scale": "diagonal"}, {"compare": "arm", "scale": "diagonal"}],
)
def test_they_are_the_largest_contributions_split_by_their_shift(options):
    x = cohort()
    result = hd.screen(x, SETS, leading=6, **options)
    for name, members in SETS.items():
        table = hd.contributions(x.sel(feature=members), **options)[["contribution", "shift"]]
        top = table.to_dataframe().nlargest(6, "contribution").query("contribution > 0")
        assert result.leading_up.sel(set=name) == ";".join(top.index[top["shift"] > 0])
        assert result.leading_down.sel(set=name) == ";".join(top.index[top["shift"] < 0])
    whole = hd.sign_test(x.chunk(feature=7), leading=6, **options)
    assert whole.leading_down == result.leading_down.sel(set="all")


def test_negating_or_another_reference_swaps_everything():
    x, options = cohort(), {"sets": SETS, "leading": 4}
    for first, second in [
        (hd.screen(x, **options), hd.screen(-x, **options)),
        [hd.screen(x, compare="arm", reference=one, **options) for one in "ab"],
    ]:
        assert set(first.leading_up.values[1].split(";")) == {"g3", "g20"}
        assert first.leading_up.equals(second.leading_down)
        assert first.leading_down.equals(second.leading_up)
        np.testing.assert_allclose(first.mean_shift, -second.mean_shift)
        np.testing.assert_allclose(first.mean_shift_low, -second.mean_shift_high)
        np.testing.assert_allclose(first.pvalue, second.pvalue)


def test_each_features_shift_is_its_weighted_coefficient_in_the_datas_unit():
    x = cohort()
    values, age = x.values, np.linspace(0, 1, 24) ** 2
    found = hd.contributions(x, scale="diagonal")
    weights = (found.sample_weight / found.radius).values
    np.testing.assert_allclose(found["shift"], np.average(values, axis=0, weights=weights))
    one = Comparison(values, x.arm.values, [age])
    fit = np.linalg.lstsq(one.s[:, None] * np.hstack([one.z, one.g]), one.s[:, None] * values)[0]
    found = hd.contributions(x, compare="arm", covariates={"age": age})
    np.testing.assert_allclose(found["shift"], fit[-1])
    assert hd.contributions(x, compare=list("abc") * 8)["shift"].isnull().all()


def test_several_groups_go_by_the_farthest_and_leave_two_out_has_them_too():
    x = cohort(30)
    three = hd.sign_test(x, compare=np.repeat(list("abc"), [8, 7, 15]), leading=2)
    assert (three.leading_up, three.leading_down) == ("g3", "g7")
    assert hd.sign_test(x[15:], scale="leave_two_out", leading=10**12).leading_up.item()[:2] == "g3"


@pytest.mark.filterwarnings("ignore:The samples all point")
def test_grids_and_bare_arrays_are_named_by_place():
    x = heavy(12, 6)
    x[:, 4] -= 9
    assert hd.sign_test(x, leading=1).leading_down == "4"
    grid = xr.DataArray(x.reshape(12, 2, 3), {"lat": [10.5, 20.5]}, ("sample", "lat", "lon"))
    result = hd.sign_test(grid, feature_dim=["lat", "lon"], leading=1, compute=False)
    assert (result.leading_up, result.leading_down) == ("", "lat=20.5 lon=1")


def test_a_screen_reads_once_and_a_plain_test_no_more_than_before():
    for run in (
        lambda x: hd.screen(x, {"a": range(30)}, leading=3, alternative="any"),
        hd.sign_test,
    ):
        x = stored(heavy(20, 40), (20, 10))
        assert np.isfinite(run(x).mean_shift).all()
        assert set(x.store.reads.values()) == {1}


def test_interferon_is_up_in_the_symptomatic_subjects(hdsign, data):
    hdsign(
        *("screen", data / "flu_expression.csv.gz", "--samples", data / "flu_samples.csv"),
        *("--subject", "Subject", "--visit", "Hours", "--baseline", 0, "--sets", data / "btm.gmt"),
        *("--sel", "Hours=60", "--sel", "Condition=sx", "--leading", 10, "-o", "hits.csv"),
    )
    table = pd.read_csv("hits.csv")
    assert list(table)[-8:-5] == ["status", "adjustment", "mean_shift"]
    modules = table[table["set"].str.contains("type I interferon|antiviral")]
    assert len(modules) == 3
    assert (modules["mean_shift_low"] > 0).all()
    assert {"IFIT1", "RSAD2"} <= set(";".join(modules["leading_up"]).split(";"))
