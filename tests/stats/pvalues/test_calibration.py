"""P-values against enumeration, exact laws and simulation."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import hdsign_dask as hd
from hdsign_dask.stats.one_sample.gram import from_grams
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues import flips, spectrum
from hdsign_dask.stats.pvalues.annealing import annealed_pvalue
from hdsign_dask.stats.pvalues.saddlepoint import saddlepoint_pvalue
from hdsign_dask.stats.pvalues.splitting import splitting_pvalue
from tests import reference
from tests.helpers import heavy, stored


@pytest.mark.parametrize("n", [1, 2, 5, 12])
def test_enumeration_counts_every_pattern(n):
    x = np.round(heavy(n, 3, seed=n, shift=0.4))  # Whole numbers make ties.
    pairs = reference.pair_matrix(x, "mean")
    assert flips.exact_pvalue(pairs, pairs.sum() - 1e-9) == reference.all_flips_pvalue(x, "mean")


def test_ties_count_where_the_observed_value_is_zero():
    x = np.array([[0.1, 0.2], [0.2, -0.1], [0.3, 0.6], [0.6, -0.3]] * 2)
    x[6:] *= -1
    assert hd.sign_test(x, weight="sign").pvalue == reference.all_flips_pvalue(
        np.round(10 * x), "sign"
    )


def test_a_samples_flips_depend_on_its_position_alone():
    everyone = flips.signs(3, 1, np.arange(400))
    for positions in ([0, 1, 2], [5, 9, 200], [250, 399]):
        np.testing.assert_array_equal(flips.signs(3, 1, np.array(positions)), everyone[positions])
    assert abs(everyone.mean()) < 0.01
    assert abs(np.mean(everyone * flips.signs(3, 2, np.arange(400)))) < 0.01


@pytest.mark.parametrize("factor", [0, 1])
def test_default_pvalue_is_within_a_factor_of_one_and_a_half_of_enumeration(factor):
    smallest = 1.0
    for seed, shift in enumerate(np.linspace(0.2, 1.0, 8) * (1 + 2 * factor)):
        x = heavy(24, 10, seed, shift, factor)
        pairs = reference.pair_matrix(x)
        exact = flips.exact_pvalue(pairs, pairs.sum() - 1e-10 * np.linalg.norm(pairs))
        assert 1 / 1.5 <= hd.sign_test(x).pvalue / exact <= 1.5
        smallest = min(smallest, exact)
    assert smallest < 1e-6


@pytest.mark.parametrize("agreeing", [70, 80, 88])
def test_splitting_on_a_law_full_of_ties(agreeing):
    signs = np.where(np.arange(100) < agreeing, 1.0, -1.0)
    pairs = np.outer(signs, signs) - np.eye(100)
    pvalue, bound = splitting_pvalue(pairs, pairs.sum() - 1e-8, 1e-8, seed=0)
    assert not bound
    assert 0.5 < pvalue / (2 * stats.binom.sf(agreeing - 1, 100, 0.5)) < 2


@pytest.mark.parametrize(
    ("n", "agreeing"), [(100, 66), (100, 88), (100, 99), (300, 200), (300, 280)]
)
def test_annealing_gives_the_binomial_tail_of_one_direction(n, agreeing):
    signs = np.where(np.arange(n) < agreeing, 1.0, -1.0)
    found = [annealed_pvalue(np.outer(signs, signs) - np.eye(n), seed) for seed in range(5)]
    ratios = np.array(found) / (2 * stats.binom.sf(agreeing - 1, n, 0.5))
    assert 1 / 1.5 < np.median(ratios) < 1.5
    assert np.all(np.abs(np.log(ratios)) < np.log(3))


@pytest.mark.filterwarnings("ignore:A few samples carry")
def test_splitting_steps_in_where_two_samples_dwarf_the_others():
    x = heavy(24, 10, shift=1.5)
    x[:2] *= 1e-7
    pairs, result = reference.pair_matrix(x), hd.sign_test(x)
    exact = flips.exact_pvalue(pairs, pairs.sum() - flips.TIE * np.linalg.norm(pairs))
    assert result.pvalue_method == "splitting"
    assert 1 / 1.5 < result.pvalue / exact < 1.5


def test_flips_stop_early_only_where_they_will_not_reach_the_value():
    drawn = []

    def batches(hits):
        for _ in range(40):
            drawn.append(hits)
            yield (np.arange(250) < hits).astype(float)

    assert flips.sequential_pvalue(batches(0), 0.5, 9999, wanted=20)[1] == 0
    assert flips.sequential_pvalue(batches(2), 0.5, 9999, wanted=20) == (81 / 10_001, 80)
    assert (drawn.count(0), drawn.count(2)) == (1, 40)


@pytest.mark.parametrize(
    ("n", "calibration", "pvalue", "method"),
    [
        (20, "auto", 2**-19, "exact"),
        (100, "auto", 2**-99, "annealing"),
        (100, "flip", 1e-20, "splitting (upper bound)"),
        (300, "flip", 1e-4, "flip (upper bound)"),
        (3000, "auto", 1e-300, "saddlepoint (upper bound)"),
        (100, "normal", 1e-300, "normal (upper bound)"),
    ],
)
def test_the_smallest_pvalue_of_each_method(n, calibration, pvalue, method):
    result = hd.sign_test(heavy(n, 40) + np.resize([3, -3], 40), calibration=calibration)
    assert result.pvalue_method == method
    assert pvalue <= result.pvalue <= pvalue * (1.5 if method == "annealing" else 1)


@pytest.mark.parametrize(("n", "calibration"), [(22, "auto"), (30, "flip"), (8, "saddlepoint")])
@pytest.mark.filterwarnings("ignore:The samples all point")
def test_never_below_the_share_of_one_pattern(n, calibration):
    for seed in range(4):
        x = heavy(n, 40, seed) + np.resize([3, -3], 40)
        assert hd.sign_test(x, calibration=calibration, rng=seed).pvalue >= 2.0 ** (1 - n)


def test_says_when_no_pvalue_can_reach_five_percent():
    with pytest.warns(hd.HdsignWarning, match="with 5 the smallest is 0.0625"):
        hd.sign_test(heavy(5, 9))
    hd.sign_test(heavy(6, 9))


@pytest.mark.parametrize(("shift", "method"), [(0.05, "flip"), (0.4, "annealing")])
def test_the_seed_alone_decides_the_draws(shift, method):
    x = heavy(50, 60, shift=shift)
    first = hd.sign_test(x, rng=7)
    assert first.pvalue_method == method
    for chunks, memory in (((50, 7), None), ((9, 60), "400kB")):
        assert hd.sign_test(stored(x, chunks), rng=7, memory=memory).pvalue == first.pvalue
    assert hd.sign_test(x, rng=8).pvalue != first.pvalue


@pytest.mark.parametrize("df", [1, 5, 200])
@pytest.mark.parametrize("tail", [0.9, 0.5, 0.05, 1e-12])
def test_saddlepoint_on_a_chi_square(df, tail):
    law = spectrum.Spectrum(np.full(df, 3.0), np.ones(df), 0.0)
    assert saddlepoint_pvalue(law, 3 * (stats.chi2.isf(tail, df) - df)) == pytest.approx(
        tail, rel=0.06
    )


def test_saddlepoint_at_and_beyond_its_limits():
    law = spectrum.Spectrum(np.ones(1), np.array([8.0]), 0.0)
    for x in (-1e-3, 0, 1e-3):
        assert saddlepoint_pvalue(law, x) == pytest.approx(stats.chi2.sf(8 + x, 8), rel=0.002)
    assert saddlepoint_pvalue(law, -9) == 1
    assert saddlepoint_pvalue(spectrum.Spectrum(np.zeros(0), np.zeros(0), 4.0), 6) == pytest.approx(
        stats.norm.sf(3)
    )


@pytest.mark.parametrize(("p", "factor"), [(5, 0), (150, 0), (3000, 0), (3000, 0.2)])
def test_the_sketch_gives_the_tail_of_the_full_spectrum(p, factor):
    pairs = reference.pair_matrix(heavy(1100, p, factor=factor))
    squares = np.sum(pairs**2)
    full = spectrum.with_remainder(np.linalg.eigvalsh(pairs), squares)
    far = 4 * np.sqrt(2 * squares)
    assert saddlepoint_pvalue(spectrum.of_pairs(pairs, squares), far) == pytest.approx(
        saddlepoint_pvalue(full, far), rel=0.1
    )


@pytest.mark.parametrize(("n", "runs"), [(17, 2000), (40, 2000), (300, 600)])
def test_the_default_holds_its_level_on_correlated_data_and_the_normal_does_not(n, runs):
    outcomes = []
    for seed in range(runs):
        x = heavy(n, 20, seed, factor=1.5)
        outcomes.append(
            from_grams(
                (x @ x.T)[None], np.array([20]), np.arange(n), Options.parse(rng=seed)
            ).records[0, 0]
        )
    outcomes = np.array(outcomes)
    for level in (0.05, 0.001):
        assert np.sum(outcomes["pvalue"] <= level) <= stats.binom.isf(0.001, runs, level)
    assert np.sum(outcomes["pvalue"] <= 0.05) >= stats.binom.ppf(0.001, runs, 0.05)
    assert np.sum(outcomes["pvalue_normal"] <= 0.001) > stats.binom.isf(0.001, runs, 0.001)


def test_adaptive_is_simes_rule_and_names_the_winner():
    x = np.random.default_rng(0).standard_normal((18, 100))
    x[:7] += 1.2
    result = hd.sign_test(x, weight=["optimal", "sign", "mean", "adaptive"])
    plain, adaptive = result.isel(weight=slice(3)), result.sel(weight="adaptive")
    low, middle, high = np.sort(plain.pvalue)
    assert adaptive.pvalue == min(3 * low, 1.5 * middle, high)
    assert adaptive.best_weight == plain.pvalue.idxmin() == "mean"
    assert adaptive.statistic == plain.statistic.sel(weight="mean")


def test_compiled_code_works_where_no_cache_can_be_written():
    script = (
        "import hdsign_dask as hd, tests.helpers as h; print(hd.sign_test(h.heavy(30, 20, "
        "shift=1), calibration='flip').pvalue_method.item())"
    )
    # A locator that applies only in IPython stands for an install and a home that are read-only.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.stdout.startswith("splitting"), done.stderr
