"""The size and direction of a shift."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import hdsign_dask as hd
from hdsign_dask.stats.design import ONE_SAMPLE, Design
from hdsign_dask.stats.effects import mean_shifts
from hdsign_dask.stats.results import SHIFTS
from hdsign_dask.stats.terms import Term
from tests.helpers import ROUTES, heavy, on_route, stored, two_groups


def huber(x, *columns):
    design = np.column_stack([np.ones(len(x)), *columns])
    fit = sm.RLM(x.mean(axis=1), design, sm.robust.norms.HuberT(1.345))
    return fit.fit(conv="coefs", tol=1e-13, maxiter=500).params[-1]


def study(n):
    groups, age = two_groups(n, n // 3), np.random.default_rng(1).normal(50, 10, n)
    x = heavy(n, 12, shift=0.2) + 0.4 * (groups == "b")[:, None] + 0.02 * age[:, None]
    return x, {"compare": groups, "covariates": pd.DataFrame({"age": age})}, (age, groups == "b")


@pytest.mark.parametrize("route", [*ROUTES, None])
@pytest.mark.parametrize("scale", ["none", "diagonal"])
def test_mean_shift_is_hubers_regression_on_every_route(route, scale):
    x, design, (age, group) = study(300)
    x[7, 3] = np.nan
    sets, kept = {"holed": range(6), "whole": range(4, 12)}, np.arange(300) != 7
    options = {"scale": scale, "nan_policy": "omit", "calibration": "normal"}
    one = on_route(route, stored(x, (100, 5)), sets, mu=0.5, **options)
    expected = [huber(x[kept, :6] - 0.5), huber(x[:, 4:] - 0.5)]
    np.testing.assert_allclose(one.mean_shift, expected, rtol=1e-7)
    two = on_route(route, stored(x, (100, 5)), sets, **design, **options)
    expected = [huber(x[kept, :6], age[kept], group[kept]), huber(x[:, 4:], age, group)]
    np.testing.assert_allclose(two.mean_shift, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"scale": "leave_two_out", "nan_policy": "omit_features"},
        {"scale": "diagonal", "nan_policy": "omit_features"},
    ],
)
def test_features_that_are_left_out_are_not_averaged(options):
    x = heavy(20, 30, shift=0.5)
    more = np.column_stack([x, np.full(20, 9.0), np.r_[np.nan, np.arange(19.0)]])
    assert hd.sign_test(more, **options).mean_shift.item() == pytest.approx(huber(x), rel=1e-7)


def test_small_sets_and_single_precision():
    x, design, columns = study(30)
    x, sets = x.astype("f4"), {"a": range(5), "b": range(3, 12)}
    parts = x[:, :5].astype(float), x[:, 3:].astype(float)
    np.testing.assert_allclose(hd.screen(x, sets).mean_shift, list(map(huber, parts)), rtol=1e-7)
    expected = [huber(part, *columns) for part in parts]
    np.testing.assert_allclose(hd.screen(x, sets, **design).mean_shift, expected, rtol=1e-7)
    x = heavy(30, 500, shift=0.1).astype("f4")
    assert hd.sign_test(x, precision="single").mean_shift.item() == pytest.approx(huber(x), 1e-5)


def test_a_trend_is_per_unit_and_three_groups_have_no_shift():
    x, _, (age, _) = study(30)
    assert hd.sign_test(x, compare=age).mean_shift.item() == pytest.approx(huber(x, age), rel=1e-7)
    three = hd.sign_test(x, compare=list("abc") * 10)
    assert three[list(SHIFTS)].to_dataarray().isnull().all()
    assert np.isfinite(three.r_squared)


@pytest.mark.parametrize(("n", "covariates"), [(17, None), (16, 0), (40, 3)])
def test_the_interval_covers(n, covariates):
    rng, group = np.random.default_rng(0), np.arange(n) % 2.0
    others = rng.standard_normal((covariates or 0, n)) + group
    design = Design(Term("g", group, ("a", "b")), tuple(Term("z", one) for one in others))
    means = rng.standard_t(3, (3000, n)) + (2 if covariates is None else 2 * group + others.sum(0))
    _, low, high = mean_shifts(means, np.arange(n), ONE_SAMPLE if covariates is None else design).T
    assert 0.93 <= np.mean((low <= 2) & (high >= 2)) <= 0.97


@pytest.mark.parametrize(("n", "groups"), [(4, 1), (5, 1), (6, 1), (6, 2), (8, 2)])
def test_the_interval_covers_with_very_few_samples(n, groups):
    design = ONE_SAMPLE if groups == 1 else Design(Term("g", np.arange(n) % 2.0, ("a", "b")))
    means = np.random.default_rng(0).standard_normal((10_000, n))
    _, low, high = mean_shifts(means, np.arange(n), design).T
    assert 0.94 <= np.mean((low <= 0) & (high >= 0)) <= 0.97


@pytest.mark.parametrize("tested", ["one sample", "between", "within"])
def test_the_interval_covers_with_units(tested):
    rng = np.random.default_rng(0)
    units = np.repeat(np.arange(12), rng.integers(2, 11, 12))
    means = rng.standard_normal((3000, len(units))) + rng.standard_normal((3000, 12))[:, units]
    g = Term("g", (units if tested == "between" else np.arange(len(units))) % 2.0, ("a", "b"))
    design = Design(g, compares=tested != "one sample", unit=Term("", 1.0 * units), related=True)
    _, low, high = mean_shifts(means, np.arange(len(units)), design).T
    assert 0.93 <= np.mean((low <= 0) & (high >= 0)) <= 0.97


def test_plain_means_are_used_where_most_samples_are_equal():
    x = np.zeros((20, 6))
    x[:5] = heavy(5, 6, shift=1)
    result = hd.sign_test(x)
    assert result.mean_shift.item() == pytest.approx(x.mean())
    interval = stats.ttest_1samp(x.mean(axis=1), 0).confidence_interval()
    assert [result.mean_shift_low, result.mean_shift_high] == pytest.approx(list(interval))


@pytest.mark.parametrize("unit", [1e-120, 1.0, 1e120])
@pytest.mark.parametrize(("weight", "power"), [("optimal", -2), ("sign", -1), ("mean", 0)])
def test_r_squared_of_one_sample(weight, power, unit):
    x = heavy(15, 8, shift=0.5)
    w, gram = np.linalg.norm(x, axis=1) ** power, x @ x.T
    pairs = sum(w[i] * w[j] * gram[i, j] for i in range(15) for j in range(15) if i != j)
    result = hd.sign_test(x * unit, weight=weight)
    assert result.r_squared.item() == pytest.approx(pairs / w.sum() / (w @ gram.diagonal()))
    assert result.mean_shift.item() / unit == pytest.approx(huber(x), rel=1e-7)
