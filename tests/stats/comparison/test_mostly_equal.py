"""Sets in which most samples are equal, such as the rare variants of a gene."""

import itertools

import numpy as np
import pytest
from scipy import stats

import hdsign_dask as hd
from hdsign_dask.stats import differences
from hdsign_dask.stats.results import SHIFTS
from tests.helpers import NUMBERS, ROUTES, assert_same, on_route, stored, two_groups


def variants(n, p, seed=0, frequency=0.006):
    return np.random.default_rng(seed).binomial(2, frequency, (n, p)).astype(float)


def carriers(cases, controls, n_cases=24, n=400):
    """One variant, so that the permutation p-value is a hypergeometric tail."""
    x = np.zeros((n, 5))
    x[:cases, 0] = x[n_cases : n_cases + controls, 0] = 1
    return x


@pytest.mark.parametrize("alternative", ["dense", "sparse", "directional"])
@pytest.mark.parametrize(("cases", "controls"), [(3, 17), (7, 13), (11, 9)])
def test_the_pvalue_is_fishers_far_into_the_tail(cases, controls, alternative):
    options = {"compare": two_groups(400, 24), "alternative": alternative}
    found = hd.sign_test(carriers(cases, controls), **options)
    exact = stats.hypergeom.sf(cases - 1, 400, 24, cases + controls)
    assert found.pvalue_method.item() == ("permutation" if exact > 0.01 else "splitting")
    assert abs(np.log(found.pvalue.item() / exact)) < np.log(1.25 if exact > 0.01 else 2)


def test_a_group_without_a_carrier_is_no_hit():
    x = variants(400, 10)
    x[:24] = 0
    assert hd.sign_test(x, compare=two_groups(400, 24)).pvalue > 0.05


@pytest.mark.parametrize("n_resamples", [9999, 100_000])
def test_labels_move_within_strata_whether_they_are_drawn_or_listed(n_resamples):
    batch, tested = np.repeat([0, 1], 11), np.resize([1, 1, 0, 0, 0, 1, 0, 0, 0, 1, 0], 22)
    x = np.zeros((22, 3))
    x[[0, 1, 2, 11, 16, 17], [0, 0, 1, 2, 0, 1]] = [1, 2, 1, 1, 1, 2]
    y = x - np.array([x[batch == one].mean(axis=0) for one in (0, 1)])[batch]
    each = [
        [y[batch == b][list(c)].sum(0) for c in itertools.combinations(range(11), 4)]
        for b in (0, 1)
    ]
    drawn = np.sum((np.array(each[0])[:, None] + each[1]) ** 2, axis=2)
    exact = np.mean(drawn >= np.sum((tested @ y) ** 2) - 1e-9)
    found = hd.sign_test(
        x, compare=tested > 0, covariates=[batch > 0], n_resamples=n_resamples + 9000
    )
    assert found.pvalue.item() == pytest.approx(exact, rel=0.2 if n_resamples < 10**5 else 1e-9)


def test_the_mean_shift_is_the_difference_of_the_means():
    x, groups = variants(160, 10, frequency=0.002), two_groups(160)
    x[80:] = variants(80, 10, seed=1, frequency=0.015)
    welch = stats.ttest_ind(x[80:].mean(axis=1), x[:80].mean(axis=1), equal_var=False)
    for calibration in "auto", "flip":
        found = hd.sign_test(x, compare=groups, calibration=calibration)
        assert found.mean_shift.item() == pytest.approx(x[80:].mean() - x[:80].mean())
        ends = [found.mean_shift_low.item(), found.mean_shift_high.item()]
        assert ends == pytest.approx(list(welch.confidence_interval()), rel=0.02)


@pytest.mark.parametrize("route", [*ROUTES, None])
@pytest.mark.parametrize(
    "options",
    [
        {"alternative": "any", "leading": 2, "weight": ["optimal", "mean"]},
        {"scale": "diagonal", "feature_weights": np.arange(12) % 3, "adjust": "maxt"},
        {"nan_policy": "omit"},
        {"nan_policy": "omit_values"},
    ],
)
def test_every_route_agrees_at_any_common_level(route, options):
    rng, x = np.random.default_rng(0), variants(300, 12, frequency=0.01)
    x[:40] += variants(40, 12, seed=1, frequency=0.01)
    x[[5, 70, 200], [1, 1, 8]] = np.nan if "nan_policy" in options else 1.0
    options = options | {"compare": two_groups(300, 40), "covariates": [rng.normal(size=300)]}
    sets = {"a": range(7), "b": range(5, 12)}
    wide = on_route("wide", x, sets, **options)
    assert set(wide.pvalue_method.values.flat) <= {"permutation", "splitting"}
    found = on_route(route, stored(x + np.arange(12.0), (110, 5)), sets, **options)
    assert_same(found, wide, 1e-7, [*NUMBERS, *SHIFTS, "r_squared", "pvalue_adjusted"])


@pytest.mark.parametrize("scale", ["none", "diagonal"])
def test_contributions_add_up_and_name_the_variant(scale):
    x, options = variants(400, 10), {"compare": two_groups(400, 24), "scale": scale}
    x[:8, 3] = 1
    found = hd.sign_test(x, leading=1, reference="b", **options)
    shares = hd.contributions(x, **options).contribution
    assert shares.sum().values == pytest.approx(found.statistic.item())
    assert found.leading_up == "3"


@pytest.mark.parametrize("adjusted", [False, True])
def test_the_level_holds(adjusted):
    """1,000 null genes put 0.025 and 0.072 over three standard errors from 0.05."""
    covariates = np.random.default_rng(1).normal(size=(400, 2)) if adjusted else None
    options = {"compare": two_groups(400, 24), "covariates": covariates}
    found = hd.screen(variants(400, 10_000), hd.Windows(10), **options).pvalue
    assert 0.025 < (found <= 0.05).mean() < 0.072
    assert (found <= 0.001).sum() <= 5


def test_one_sample_keeps_its_flips():
    x = variants(60, 10, frequency=0.015) * np.random.default_rng(0).choice([-1, 1], (60, 1))
    found = hd.sign_test(x)
    assert found.pvalue_method.item() == "exact"
    assert found.mean_shift.item() == pytest.approx(x.mean())


def test_too_many_differences_are_said(monkeypatch):
    monkeypatch.setattr(differences, "MOST_ENTRIES", 10)
    with pytest.warns(hd.HdsignWarning, match="most samples are equal, but"):
        hd.sign_test(variants(400, 10), compare=two_groups(400, 100), weight="sign")
