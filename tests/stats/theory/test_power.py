import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hdsign_dask as hd
from hdsign_dask.analysis import study
from hdsign_dask.stats.theory import scenarios
from hdsign_dask.stats.theory.power import autoregressive_trace
from tests.helpers import heavy

T3 = hd.Population.t(3, n_features=400, correlation=0.5)


def test_table_1_but_for_its_misprinted_column():
    table = study.efficiency_table()
    misprinted = table.sel(population="MN(0.2, 3)")
    np.testing.assert_allclose(misprinted.computed, [1.95, 2.14, 1.09], atol=0.005)
    rest = table.drop_sel(population="MN(0.2, 3)")
    np.testing.assert_allclose(
        rest.computed, rest.published, atol=0.01
    )  # The paper cuts some digits.


def test_power_is_the_papers_formula():
    sigma = 0.5 ** np.abs(np.subtract.outer(np.arange(400), np.arange(400)))
    assert autoregressive_trace(400, 0.5) == pytest.approx(np.sum(sigma**2))
    theta = np.linspace(0, 0.1, 400)
    signal = 40 * theta @ theta / np.sqrt(2 * np.sum(sigma**2))  # p E(r^-2) is 1 for every t law.
    assert hd.power(T3, 40, shift=theta, alpha=0.01) == pytest.approx(
        stats.norm.cdf(signal - stats.norm.isf(0.01))
    )
    assert hd.power(T3, 40, shift=0) == pytest.approx(0.05)


@pytest.mark.parametrize("exponent", [-2, -1, 0, 0.5])
def test_a_weight_function_agrees_with_the_closed_form(exponent):
    assert hd.relative_efficiency(T3, lambda r: r**exponent, exponent) == pytest.approx(1, rel=1e-6)
    assert hd.relative_efficiency(T3, exponent, "optimal") <= 1


def test_sample_size_is_the_first_with_that_power():
    n = hd.sample_size(T3, 0.9, shift=0.05, weight="sign")
    assert (
        hd.power(T3, n - 1, shift=0.05, weight="sign")
        < 0.9
        <= hd.power(T3, n, shift=0.05, weight="sign")
    )
    assert hd.sample_size(T3, shift=100, alpha=1e-6) == 21


def test_the_mean_has_no_power_without_a_variance():
    cauchy = hd.Population.t(1)
    assert hd.relative_efficiency(cauchy) == np.inf
    with pytest.raises(hd.InputError, match="No number of samples"):
        hd.sample_size(cauchy, shift=1, weight="mean")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hd.power(T3, 40), "shift must be"),
        (lambda: hd.power(T3, 40, shift=[1, 2]), "each of 400"),
        (lambda: hd.power(T3, 40, shift=1, weight="adaptive"), "no power formula"),
        (lambda: hd.sample_size(T3, 80, shift=1), "between 0 and 1"),
        (lambda: hd.Population.mixture(2, 3), "kappa"),
        (lambda: hd.pilot(heavy(4, 50)), "at least 5"),
        (lambda: hd.pilot(np.tile(heavy(4, 50), (2, 1))), "equal"),
        (
            lambda: hd.pilot(xr.DataArray(np.ones((2, 6, 9)), dims=("day", "sample", "feature"))),
            "one label of 'day'",
        ),
    ],
)
def test_errors(call, words):
    with pytest.raises(hd.InputError, match=words):
        call()


@pytest.mark.parametrize("shift", [0.2, 50])
def test_a_pilot_recovers_its_population_wherever_its_centre_is(shift):
    scales = np.resize([1, 1, 1, 1, 10], (60, 1))
    found = hd.pilot(
        scenarios.noise("I", 800, 2, np.random.default_rng(0)).reshape(80, 800)[:60] * scales
        + shift
    )
    truth = hd.Population.mixture(0.2, 10, n_features=800, correlation=0.5)
    assert found.observed_shift == pytest.approx(shift, rel=0.1)
    assert found.cosine_variance == pytest.approx(truth.cosine_variance, rel=0.1)
    for weight in ("optimal", "sign", "mean"):
        assert found.efficacy(weight) == pytest.approx(truth.efficacy(weight), rel=0.1)


def test_a_small_study_is_reproducible_and_near_the_paper():
    table, curves = study.power_tables(400, 0, ["II", "V", "VII"], [200])
    assert abs(table.simulated - table.published).mean() < 3.5  # Noise alone gives about 1.6.
    assert (
        table.simulated.sel(scenario=["II", "V"], pattern="dense").idxmax("weight") == "optimal"
    ).all()
    xr.testing.assert_equal(
        curves.simulated.sel(signal=1, drop=True), table.simulated.sel(pattern="dense", drop=True)
    )
    xr.testing.assert_equal(study.power_tables(400, 0, ["V"], [200])[0], table.sel(scenario=["V"]))


def test_predicted_power_is_reached_in_the_limit():
    n, p, shift, runs = 100, 2000, 0.027, 200
    rejected = [
        hd.sign_test(heavy(n, p, seed, shift), calibration="normal").pvalue < 0.05
        for seed in range(runs)
    ]
    predicted = hd.power(hd.Population.t(3, n_features=p), n, shift=shift)
    assert 0.5 < predicted < 0.9
    assert np.mean(rejected) == pytest.approx(predicted, abs=3 * np.sqrt(0.25 / runs))
