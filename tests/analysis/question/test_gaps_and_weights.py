"""Single missing values, and weights of the features."""

import numpy as np
import pytest
import xarray as xr

import hdsign_dask as hd
from hdsign_dask.stats.results import SHIFTS
from tests.helpers import NUMBERS, ROUTES, assert_same, heavy, on_route, stored, two_groups

ALL = (*NUMBERS, *SHIFTS, "r_squared")
GAPS = {"nan_policy": "omit_values"}
SETS = {"few": range(3), "many": range(2, 14)}


def design(n, compares):
    age = np.random.default_rng(1).normal(size=n)
    return {"compare": two_groups(n, n // 3), "covariates": {"age": age}} if compares else {}


def holed(x, share):
    return np.where(np.random.default_rng(2).random(x.shape) < share, np.nan, x)


def test_gaps_are_mu_and_stretch_the_radius():
    x = holed(heavy(12, 9, shift=1.5), 0.3)
    x[4] = np.nan
    rest = np.delete(x, 4, axis=0) - 1
    filled, seen = np.nan_to_num(rest), np.isfinite(rest).sum(axis=1, keepdims=True)
    v = filled / (np.sum(filled**2, axis=1, keepdims=True) * 9 / seen)
    result = hd.sign_test(x, mu=1, **GAPS)
    assert result.n_samples == 11
    assert result.statistic.item() == pytest.approx((np.sum(v @ v.T) - np.sum(v * v)) / 110)
    means = np.nanmean(rest, axis=1, keepdims=True)
    assert result.mean_shift.item() == pytest.approx(
        hd.sign_test(means, weight="sign").mean_shift.item()
    )


@pytest.mark.parametrize("compares", [False, True])
@pytest.mark.parametrize("scale", ["none", "diagonal"])
def test_every_route_agrees_with_gaps_and_weights(compares, scale):
    x = holed(heavy(300, 14, shift=0.05), 0.3)
    options = design(300, compares) | GAPS | {"scale": scale, "calibration": "normal", "leading": 2}
    options["feature_weights"] = np.linspace(0.5, 2, 14)
    wide = on_route("wide", x, SETS, **options)
    assert wide.n_samples[0] < wide.n_samples[1]
    for route in (*ROUTES, None):
        found = on_route(route, stored(x, (90, 5)), SETS, **options)
        assert_same(found, wide, 1e-6, ALL)
        assert found.leading_up.equals(wide.leading_up)


@pytest.mark.parametrize("compares", [False, True])
@pytest.mark.parametrize("route", [*ROUTES, None])
def test_without_gaps_no_number_changes(route, compares):
    x, options = heavy(300, 14), design(300, compares)
    assert_same(*(on_route(route, x, SETS, **options, **one) for one in (GAPS, {})), 1e-13, ALL)


def test_the_tall_saddlepoint_takes_gaps():
    x = holed(heavy(700, 14, shift=0.05), 0.4)
    wide, tall = (on_route(route, x, **GAPS).pvalue.item() for route in ("wide", "tall"))
    assert np.log(tall) == pytest.approx(np.log(wide), rel=0.03)


def test_losing_features_to_gaps_is_said():
    with pytest.warns(hd.HdsignWarning, match="left 1 of 1 tests with fewer than min_size"):
        hd.screen(holed(heavy(20, 8), 0.05), {"a": range(8)}, nan_policy="omit_features")


@pytest.mark.parametrize("compares", [False, True])
@pytest.mark.parametrize("route", [*ROUTES, None])
def test_a_weight_of_two_is_two_copies(route, compares):
    x, copies = heavy(300, 6, shift=0.05), np.array([2, 1, 0, 3, 1, 1])
    for alternative in ("dense", "directional", "sparse"):
        options = design(300, compares) | {"alternative": alternative}
        weighted = on_route(route, x, {"a": range(6)}, feature_weights=copies, **options)
        repeated = on_route(route, x.repeat(copies, axis=1), {"a": range(8)}, **options)
        for name in ("statistic", "z", *SHIFTS, "r_squared"):
            np.testing.assert_allclose(weighted[name], repeated[name], rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("scale", ["diagonal", "leave_two_out"])
def test_weights_act_after_the_scale(scale):
    x, weights = heavy(15, 30, shift=0.3), np.linspace(0.1, 3, 30)
    plain, even, first, second = (
        hd.sign_test(one, scale=scale, feature_weights=w).z.item()
        for one, w in [(x, None), (x, [4] * 30), (x, weights), (x * weights**3, weights)]
    )
    assert (even, second) == pytest.approx((plain, first))
    assert abs(first - plain) > 0.01


def test_contributions_add_up_with_both():
    x, options = holed(heavy(20, 9, shift=0.3), 0.2), GAPS | {"feature_weights": np.arange(9)}
    for more in ({}, design(20, True)):
        total = hd.contributions(x, **options, **more).contribution.sum().values
        assert total == pytest.approx(hd.sign_test(x, **options, **more).statistic.item())


@pytest.mark.parametrize(
    ("name", "attrs"),
    [("Latitude", {}), ("y", {"units": "degrees_north"}), ("y", {"standard_name": "latitude"})],
)
def test_cos_lat_finds_the_latitude(name, attrs):
    lat = xr.DataArray([-60.0, 0.0, 80.0], dims=name, attrs=attrs)
    x = xr.DataArray(heavy(12, 12).reshape(12, 4, 3), {name: lat}, ("sample", "lon", name))
    found = hd.sign_test(x, feature_dim=["lon", name], feature_weights="cos_lat")
    by_hand = hd.sign_test(x * np.cos(np.radians(lat)) ** 0.5, feature_dim=["lon", name])
    assert found.z.item() == pytest.approx(by_hand.z.item())
    assert found.attrs["feature_weights"] == "cos_lat"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"feature_weights": "cos_lat"}, "needs one latitude"),
        ({"feature_weights": "area"}, "Unknown coordinate"),
        ({"feature_weights": [1, -1, 1]}, "-1 at feature 1"),
        ({"feature_weights": [0, 0, 0]}, "all 0"),
        ({"feature_weights": [1, 1]}, "shape"),
        (GAPS | {"scale": "leave_two_out"}, "'omit_values'.*'leave_two_out'"),
    ],
)
def test_bad_weights_and_policies_are_named(options, words):
    with pytest.raises(hd.InputError, match=words):
        hd.sign_test(heavy(8, 3), **options)
