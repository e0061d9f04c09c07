import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hdsign_dask as hd
from tests.helpers import ROUTES, assert_same, heavy, on_route, stored

GENES = [f"G{i}" for i in range(12)]


@pytest.fixture
def x():
    coords = {
        "feature": GENES,
        "region": ("feature", [*list("bbbbbaaaaaa"), ""]),
        "chrom": ("feature", ["1"] * 7 + ["2"] * 5),
        "pos": ("feature", [5, 10, 12, 19, 3, 95, 99, 0, 1, 2, 10, 11]),
    }
    return xr.DataArray(heavy(10, 12, shift=0.3), coords, ("sample", "feature"))


def assert_rows(result, x, members, **options):
    assert result.sizes["set"] == len(members)
    for at, own in enumerate(members):
        assert_same(result.isel(set=at), hd.sign_test(x[:, list(own)], **options))


@pytest.mark.filterwarnings("ignore::hdsign_dask.HdsignWarning")
@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([9, 30, 290]),
    chunks=st.tuples(st.integers(5, 290), st.integers(4, 60)),
    members=st.lists(
        st.lists(st.integers(0, 59), min_size=3, max_size=40, unique=True), min_size=1, max_size=5
    ),
    budget=st.sampled_from([1, 2, 1000]),
    threads=st.integers(1, 3),
    policy=st.sampled_from(["omit", "omit_features"]),
    wrap=st.sampled_from([stored, da.from_array]),
)
def test_a_row_is_the_test_of_its_subset_whatever_the_order_chunks_batches_and_workers(
    seed, n, chunks, members, budget, threads, policy, wrap
):
    x, mu = heavy(n, 60, seed, shift=0.2), np.linspace(-0.1, 0.1, 60)
    x[[1, 4], [7, 30]] = np.nan
    order = np.random.default_rng(seed).permutation(len(members)).tolist()
    memory = budget * threads * (300_000 if n < 256 else 1_500_000)
    result = on_route(
        None,
        wrap(x, chunks),
        {at: members[at] for at in order},
        mu=mu,
        nan_policy=policy,
        memory=memory,
        threads=threads,
    )
    assert result.set.values.tolist() == order
    assert_rows(result.sortby("set"), x - mu, members, nan_policy=policy)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("n", [14, 600])
def test_streamed_sets_equal_gathered_ones_on_a_grid(route, n):
    values = heavy(n, 96, shift=0.1).reshape(n, 2, 6, 8)
    values[2, 1, 1, 1] = np.nan
    x = xr.DataArray(values, dims=("sample", "day", "lat", "lon"))
    masks = np.random.default_rng(0).random((3, 6, 8)) < 0.3
    masks[:, 4:, 3:6], masks[:, 1, 1] = False, True
    options = {
        "dims": ("sample", ("lat", "lon")),
        "mu": heavy(6, 8) / 20,
        "by": np.arange(n) % 2,
        "nan_policy": "omit_features",
        "calibration": "flip",
        "adjust": "maxt",
        "n_resamples": 300,
    }
    streamed, gathered = (
        on_route(route, x.chunk(sample=250, lat=2, lon=3), masks, **options),
        on_route(None, x, masks, **options),
    )
    assert gathered.attrs["route"] == "gather"
    assert_same(streamed, gathered)
    np.testing.assert_allclose(streamed.pvalue_adjusted, gathered.pvalue_adjusted)


def test_groups_of_unlike_size_take_unlike_routes():
    x, by = heavy(320, 3000, shift=0.02), np.arange(320) < 20
    sets = {"large": range(2800), "small": range(30)}
    result = hd.screen(x, sets, by=by, calibration="normal")
    assert_rows(result, x, sets.values(), by=by, calibration="normal")


def test_every_set_has_a_row_and_a_status(x):
    x[2:, 11] = np.nan
    sets = {
        "fine": ["G1", "G2", "G2", "G3", "absent"],
        "small": ["G1"],
        "large": GENES[:9],
        "none": ["absent"],
        "empty": [],
        "holed": GENES[9:],
    }
    result = hd.screen(x, sets, min_size=3, max_size=8, nan_policy="omit")
    assert result.set.values.tolist() == list(sets)
    assert result.status.values.tolist() == [
        "ok",
        "too_small",
        "too_large",
        "no_match",
        "no_match",
        "too_few_samples",
    ]
    assert result.n_listed.values.tolist() == [4, 1, 9, 1, 0, 3]
    assert result.n_matched.values.tolist() == [3, 1, 9, 0, 0, 3]
    np.testing.assert_array_equal(result.pvalue_adjusted, result.pvalue)
    assert_rows(result.isel(set=[0]), x, [[1, 2, 3]])


def test_a_missing_value_outside_every_set_does_no_harm_and_one_inside_is_named(x):
    x[3, 11] = np.nan
    assert hd.screen(x, {"a": GENES[:5]}).status == "ok"
    with pytest.raises(hd.InputError, match="sample 3, feature 'G11'"):
        hd.screen(x, {"a": GENES[:5], "b": GENES[6:]})


def test_no_testable_set_is_a_warning(x):
    with pytest.warns(hd.HdsignWarning, match="No set is tested"):
        assert hd.screen(x, {"a": ["G1"]}, adjust="maxt", compute=False).status == "too_small"


@pytest.mark.parametrize(
    "form",
    [
        lambda x: "region",
        lambda x: x.region[::-1],
        lambda x: {"a": set(GENES[5:11]), "b": np.array(GENES[:5])},
        lambda x: {"a": x.region[::-1] == "a", "b": iter(GENES[:5])},
        lambda x: {"a": (x.region == "a").values, "b": list((x.region == "b").values)},
        lambda x: x.region == xr.DataArray(["a", "b"], {"name": ["a", "b"]}),
        lambda x: pd.DataFrame({name: (x.region == name).to_series() for name in "ab"})[::-1],
        lambda x: pd.DataFrame({"set": list("aaaaaabbbbb"), "gene": GENES[5:11] + GENES[:5]}),
    ],
)
def test_every_way_to_give_sets(x, form):
    result = x.to_dataset(name="v").hdsign.screen("v", form(x), compute=False).compute()
    assert result.set.values.tolist() == ["a", "b"]
    assert_rows(result, x, [range(5, 11), range(5)])


def test_regions_and_cells_of_a_grid():
    values = heavy(10, 12, shift=0.3)
    coords = {"lat": [-10, 0, 10], "lon": [0.5, 1.5, 2.5, 3.5], "band": ("lat", [2.0, np.nan, 1.0])}
    x = xr.DataArray(values.reshape(10, 3, 4), coords, ("sample", "lat", "lon"))
    options = {"feature_dim": ("lat", "lon"), "min_size": 2}
    assert_rows(hd.screen(x, "band", **options), values, [range(8, 12), range(4)])
    assert_rows(
        hd.screen(x, {"cells": [(0, 1.5), (10, 3.5), (5, 0.5)]}, **options), values, [[5, 11]]
    )


@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        (
            hd.Windows(4, 2),
            {
                "1:0-4": [0, 1, 2, 3],
                "1:2-6": [2, 3, 4, 5],
                "1:4-7": [4, 5, 6],
                "2:0-4": [7, 8, 9, 10],
                "2:2-5": [9, 10, 11],
            },
        ),
        (
            hd.Windows(10, position="pos"),
            {
                "1:0-10": [0, 4],
                "1:10-20": [1, 2, 3],
                "1:90-100": [5, 6],
                "2:0-10": [7, 8, 9],
                "2:10-20": [10, 11],
            },
        ),
        (
            hd.Windows(90, 45, "pos", "chrom"),
            {"1:0-90": range(5), "1:45-135": [5, 6], "1:90-180": [5, 6], "2:0-90": range(7, 12)},
        ),
    ],
)
def test_windows_never_cross_chromosomes(x, windows, expected):
    result = hd.screen(x, windows, min_size=1)
    assert [
        f"{c}:{a}-{b}"
        for c, a, b in zip(*(result[k].values for k in ("chromosome", "start", "end")), strict=True)
    ] == list(expected)
    assert result.set.values.tolist() == list(expected)
    assert_rows(result, x, expected.values())


def test_matching_by_case_and_by_kind_of_id(x):
    lower = {"a": [gene.lower() for gene in GENES[:6]]}
    with pytest.raises(hd.InputError, match=r"No set member.*'g0'.*'G0'.*would match 6"):
        hd.screen(x, lower)
    with pytest.warns(hd.HdsignWarning, match=r"5 of 11 .*\(45%\).*would match 11"):
        hd.screen(x, lower | {"b": GENES[6:11]})
    result = hd.screen(x, {"a": [*lower["a"], "G0"]}, ignore_case=True)
    assert result.n_listed == 6
    assert_rows(result, x, [range(6)])
    entrez = x.assign_coords(feature=np.arange(100, 112))
    assert_rows(hd.screen(entrez, {"a": [str(i) for i in range(100, 106)]}), x, [range(6)])
    assert hd.screen(x.values, {"a": [-1, 0, 1, 2, 3, 4, 12]}).n_features == 5


@pytest.mark.parametrize(
    ("sets", "options", "words"),
    [
        ({}, {}, "empty"),
        ({"a": "G1"}, {}, "must be a list"),
        ([GENES], {}, "must be a mapping"),
        ("regoin", {}, "Did you mean 'region'"),
        ({"a": np.ones(5, bool)}, {}, "mask of set 'a' has shape"),
        ("region", {"adjust": "fdr"}, "'bh'"),
        ("region", {"min_size": 9, "max_size": 3}, "below min_size"),
    ],
)
def test_bad_sets(x, sets, options, words):
    with pytest.raises(hd.InputError, match=words):
        hd.screen(x, sets, **options)


def test_a_member_with_two_features_is_an_error(x):
    x = x.assign_coords(feature=[*GENES[:11], "G10"])
    assert hd.screen(x, {"a": GENES[:6]}).status == "ok"
    with pytest.raises(hd.InputError, match="label 'G10'"):
        hd.screen(x, {"a": GENES[5:11]})


def test_the_family_is_stated_and_can_be_all_tests():
    x = xr.DataArray(heavy(12, 90, shift=0.3).reshape(12, 3, 30), dims=("sample", "day", "feature"))
    within, together = (hd.screen(x, hd.Windows(5), adjust_over=over) for over in ("set", "all"))
    assert within.attrs["adjust_family"] == "the tested sets, separately for each day"
    np.testing.assert_allclose(
        within.pvalue_adjusted, stats.false_discovery_control(within.pvalue, axis=1)
    )
    np.testing.assert_allclose(
        together.pvalue_adjusted.values.ravel(),
        stats.false_discovery_control(within.pvalue, axis=None),
    )


def test_maxt_pays_nothing_for_copies_of_a_set_even_where_they_omit_samples():
    x = heavy(30, 21, shift=0.25)
    x[0], x[0, 20], x[1:, 20] = 0, np.nan, 0
    alone = hd.screen(x, {"a": range(20)}, adjust="maxt", nan_policy="omit")
    copies = hd.screen(
        x, {"a": range(20), "b": range(21), "c": range(20)}, adjust="maxt", nan_policy="omit"
    )
    assert copies.n_samples.values.tolist() == [30, 29, 30]
    np.testing.assert_allclose(copies.pvalue_adjusted, alone.pvalue_adjusted.item())


@pytest.mark.parametrize("adjust", ["bh", "by", "holm", "maxt"])
def test_error_rates_hold_and_planted_sets_are_found(adjust):
    runs, n, rng = 300, 14, np.random.default_rng(0)
    values = rng.standard_normal((runs, n, 120)) + rng.standard_normal((runs, n, 1))
    values += np.repeat(rng.standard_normal((runs, n, 12)), 10, axis=2)
    values /= np.sqrt(rng.chisquare(3, (runs, n, 1)) / 3)
    values[:, :, :20] += np.resize([2.5, -2.5], 20)
    x = xr.DataArray(values, dims=("run", "sample", "feature"))
    found = (
        hd.screen(x, hd.Windows(20, 10), adjust=adjust, n_resamples=999).pvalue_adjusted.values
        <= 0.05
    )
    false = found[:, 2:].sum(axis=1)
    errors = false / np.maximum(found.sum(axis=1), 1) if adjust in ("bh", "by") else false > 0
    assert errors.mean() <= 0.05 + 2 * errors.std() / np.sqrt(runs)
    assert found[:, 0].mean() > 0.9


@pytest.mark.parametrize("stray", [None, 7, b"h", float("nan"), ("g9",)])
@pytest.mark.parametrize("last_label", ["g9", 9])
def test_a_stray_member_of_another_type_leaves_the_rest_matched(stray, last_label):
    labels = np.array([*(f"g{at}" for at in range(9)), last_label], object)
    x = xr.DataArray(heavy(8, 10), dims=("sample", "feature"))
    x = x.assign_coords(feature=pd.Index(labels, dtype=object))
    result = hd.screen(x, {"plain": list(labels[:6]), "mixed": [*labels[:6], stray]})
    assert (result.n_matched.values.tolist(), result.n_listed.values.tolist()) == ([6, 6], [6, 7])
    assert_same(result.sel(set="mixed"), hd.sign_test(x[:, :6]))
