import numpy as np
import pytest

import hdsign_dask as hd
from tests import reference
from tests.helpers import ROUTES, assert_matches, assert_same, heavy, on_route, stored

SCALES = ["diagonal", "leave_two_out"]


@pytest.mark.parametrize("name", ["t12x30.csv", "t40x400.csv", "flu hour 12"])
@pytest.mark.parametrize("chunked", [False, True])
def test_leave_two_out_matches_hdelliptical(data, expected, name, chunked):
    if name.endswith(".csv"):
        x = np.loadtxt(data / name, delimiter=",")
    else:
        x = hd.open_cohort(data / "flu_change.zarr").sel(hour=12).values
    result = hd.sign_test(stored(x, (7, x.shape[1] // 4)) if chunked else x, scale="leave_two_out")
    assert_matches(result, expected["HDElliptical"][name]["leave_two_out"], rtol=1e-7)


@pytest.mark.parametrize("weight", ["optimal", "sign", "mean", 0.5])
def test_leave_two_out_matches_a_loop_over_pairs(weight):
    x = heavy(9, 300, shift=0.3) * np.linspace(1, 9, 300)
    x[4] = 0
    assert_matches(
        hd.sign_test(x, weight=weight, scale="leave_two_out"),
        reference.leave_two_out(x, weight),
        rtol=1e-7,
    )


@pytest.mark.parametrize("route", ROUTES)
def test_diagonal_is_the_plain_test_on_scaled_data(route):
    x = heavy(12, 20, shift=0.3) * np.linspace(1, 9, 20)
    scaled = x / np.sqrt(reference.diagonal_scales(x))
    result = on_route(route, stored(x, (5, 6)), scale="diagonal", memory=300_000)
    assert_matches(result, reference.double_loop(scaled), rtol=1e-8)
    assert result.pvalue == reference.all_flips_pvalue(scaled)


@pytest.mark.parametrize(
    ("scale", "n"), [("diagonal", 30), ("diagonal", 400), ("leave_two_out", 30)]
)
def test_the_units_of_features_do_not_matter(scale, n):
    x = heavy(n, 50, shift=2 / n**0.5)
    plain, mixed = (hd.sign_test(x * units, scale=scale) for units in (1, np.logspace(-6, 6, 50)))
    assert plain.status == "ok"
    assert_same(mixed, plain, rtol=1e-6)


@pytest.mark.parametrize(
    ("scale", "n"), [("diagonal", 12), ("diagonal", 300), ("leave_two_out", 12)]
)
@pytest.mark.parametrize("streamed", [False, True])
def test_a_screen_fits_within_each_set(scale, n, streamed):
    x = heavy(n, 60, shift=0.2) * np.linspace(1, 9, 60)
    x[3, 0], x[:, 59] = np.nan, 4
    sets, options = {"a": range(30), "b": range(20, 60)}, {"scale": scale, "nan_policy": "omit"}
    route = ("wide" if n < 256 else "tall") if streamed else None
    result = on_route(route, stored(x, (n, 7)), sets, **options)
    assert result.n_constant.values.tolist() == [0, 1]
    assert_same(
        result.sel(set="a"), hd.sign_test(np.delete(x, 3, 0)[:, :30], scale=scale), rtol=1e-7
    )
    assert_same(result.sel(set="b"), hd.sign_test(x[:, 20:59], scale=scale), rtol=1e-7)


@pytest.mark.parametrize(
    ("scale", "shape"),
    [("diagonal", (10, 20_000)), ("diagonal", (9000, 20)), ("leave_two_out", (10, 20_000))],
)
def test_data_that_fit_are_read_once_and_others_once_a_round(scale, shape):
    x, chunks = heavy(*shape), tuple(min(size, 500) for size in shape)
    held, streamed = stored(x, chunks), stored(x, chunks)
    options = {"scale": scale, "calibration": "normal"}
    assert_same(
        on_route(None, streamed, memory=3_200_000 if shape[0] > 10 else 1_500_000, **options),
        on_route(None, held, **options),
        rtol=1e-7,
    )
    assert set(held.store.reads.values()) == {1}
    assert 3 < min(streamed.store.reads.values()) == max(streamed.store.reads.values()) < 40


def test_a_feature_that_varies_in_only_two_samples_has_no_spread_without_them():
    x = heavy(10, 30)
    x[2:, 0] = 0
    result = hd.sign_test(x, scale="leave_two_out")
    assert (result.n_features, result.n_constant) == (29, 1)
    assert_same(result, hd.sign_test(x[:, 1:], scale="leave_two_out"))


@pytest.mark.parametrize("route", ROUTES)
def test_a_fit_that_cannot_converge_gives_no_number(route):
    x = heavy(10, 4)
    x[1:, :3] = 0  # One sample would have to carry three quarters of all the weight.
    result = on_route(route, x, scale="diagonal")
    assert result.status == "not_converged"
    assert np.isnan([result.statistic, result.z, result.pvalue]).all()


def test_leave_two_out_that_collapses_on_a_sample_gives_no_number():
    result = hd.screen(
        heavy(9, 30), {"one": [0], "many": range(30)}, min_size=1, scale="leave_two_out"
    )
    assert result.status.values.tolist() == ["not_converged", "ok"]
    assert result.pvalue_adjusted.isnull().values.tolist() == [True, False]


@pytest.mark.parametrize("scale", SCALES)
def test_refusals(scale):
    with pytest.raises(hd.InputError, match="every one has no spread"):
        hd.sign_test(np.ones((8, 5)), scale=scale)
    with pytest.raises(hd.InputError, match="Underflow at feature 2"):
        hd.sign_test(heavy(8, 4) * [1, 1, 1e-200, 1], scale=scale)


def test_leave_two_out_has_limits_on_n():
    array = stored(heavy(301, 5), (301, 5))
    with pytest.raises(hd.InputError, match=r"at most 300 samples.*'diagonal'"):
        hd.sign_test(array, scale="leave_two_out")
    assert not array.store.reads
    with pytest.raises(hd.InputError, match="at least 4 samples"):
        hd.sign_test(heavy(3, 9), scale="leave_two_out")
