"""The comparison's numbers and p-values, against literal and published ones."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import hdsign_dask as hd
from tests.helpers import heavy, two_groups
from tests.reference_comparison import Comparison, chen_qin

WEIGHTS = ["optimal", "sign", "mean"]


def test_the_reference_values(data):
    expected = json.loads((data / "expected_compare.json").read_text())
    probes = pd.read_csv(data / "leukaemia_expression.csv.gz", index_col=0).T
    sheet = pd.read_csv(data / "leukaemia_samples.csv", index_col=0)
    aged, t = probes[sheet.age.notna()], np.loadtxt(data / "t40x400.csv", delimiter=",")
    cases = [
        (probes, sheet.group, None),
        (aged, sheet.group, sheet[["age", "sex"]]),
        (aged, sheet.age, None),
        (t[:18, :20], two_groups(18, 8), None),
        (t[:20], np.resize(["even", "odd"], 20), [np.arange(20)]),
        (t, np.resize(list("abc"), 40), None),
        (t[:12, :20], two_groups(12, 4), None),
    ]
    for (x, compare, covariates), by_weight in zip(cases, expected.values(), strict=True):
        result = hd.sign_test(x, compare=compare, covariates=covariates, weight=WEIGHTS)
        for weight, numbers in by_weight.items():
            for name, value in numbers.items():
                found = result["pvalue" if name.startswith("pvalue") else name].sel(weight=weight)
                assert found.item() == pytest.approx(value, rel=1e-8)


def test_the_mean_weight_gives_chen_and_qin():
    x = heavy(23, 40)
    found = hd.sign_test(x, compare=two_groups(23, 9), weight="mean").statistic.item()
    assert found == pytest.approx(chen_qin(x[:9], x[9:]), rel=1e-10)


@pytest.mark.parametrize("weight", [*WEIGHTS, -0.5])
@pytest.mark.parametrize(
    "tested", [two_groups(14), np.resize(list("abc"), 14), np.arange(14.0) ** 2]
)
def test_flips_are_those_of_the_literal_pair_matrix(weight, tested):
    x, age = heavy(14, 9, factor=1.0), heavy(14, 1, seed=1)[:, 0]
    found = hd.sign_test(x, compare=tested, covariates=[age], weight=weight, calibration="flip")
    assert found.pvalue_method.item() == "exact"
    assert found.pvalue.item() == Comparison(x, tested, [age], weight).flip_pvalue()


def within(strata):
    """Every order of the samples that keeps each in its stratum."""
    places = [np.flatnonzero(strata == one) for one in np.unique(strata)]
    for parts in itertools.product(*map(itertools.permutations, places)):
        order = np.empty(len(strata), int)
        order[np.concatenate(places)] = np.concatenate(parts)
        yield order


@pytest.mark.filterwarnings("ignore:The groups are too small")
@pytest.mark.parametrize("tested", [list("aabbabab"), list("abcaabcb"), [0.5, 1, 1, 3, 2, 7, 1, 2]])
@pytest.mark.parametrize("numeric", [False, True])
def test_permutations_stay_within_categories(tested, numeric):
    x, batch, age = heavy(8, 9), np.repeat(["u", "v"], 4), heavy(8, 1, seed=1)[:, 0]
    covariates = [batch, age][: 1 + numeric]
    literal = Comparison(x, tested, covariates)
    g = literal.g - numeric * literal.z @ np.linalg.lstsq(literal.z, literal.g)[0]
    found = hd.sign_test(x, compare=tested, covariates=covariates)
    assert found.pvalue_method.item() == "permutation"
    assert found.pvalue.item() == pytest.approx(literal.permutation_pvalue(within(batch), g))


def test_random_labellings_agree_with_all_of_them_and_tails_are_listed():
    x, groups = heavy(22, 10), two_groups(22, 6)  # 74,613 labellings
    moved = x + 0.5 * (groups == "a")[:, None]
    drawn, listed = (hd.sign_test(moved, compare=groups, n_resamples=n) for n in (9999, 10**5))
    assert 0.005 < listed.pvalue < 0.5
    assert listed.pvalue.item() * 74_613 == pytest.approx(round(listed.pvalue.item() * 74_613))
    assert drawn.pvalue.item() == pytest.approx(listed.pvalue.item(), rel=0.3)
    assert drawn.pvalue != listed.pvalue
    far = hd.sign_test(x + 50 * (groups == "a")[:, None], compare=groups)
    assert far.pvalue.item() * 74_613 == pytest.approx(round(far.pvalue.item() * 74_613))
    assert far.pvalue < 20 / 9999


@pytest.mark.parametrize("calibration", ["auto", "flip", "saddlepoint"])
@pytest.mark.parametrize(
    ("labels", "least"), [("aaabbb", 2 / 20), ("aabbb", 1 / 10), ("aabbcc", 6 / 90)]
)
@pytest.mark.filterwarnings("ignore:A few samples carry")
def test_no_pvalue_is_below_the_share_of_equal_labellings(calibration, labels, least):
    x = heavy(len(labels), 50) + 30 * pd.factorize(np.array(list(labels)))[0][:, None]
    with pytest.warns(hd.HdsignWarning, match=f"too small .* 0.05: the smallest is {least:.2g}"):
        pvalue = hd.sign_test(x, compare=list(labels), calibration=calibration).pvalue.item()
    assert pvalue >= least - 1e-12


@pytest.mark.parametrize(
    ("tested", "method"),
    [
        (two_groups(30, 7), "permutation"),
        (two_groups(30, 8), "flip"),
        (np.arange(30) < 7, "permutation"),
        ((np.arange(30) < 7) * 2.5, "permutation"),
        (np.linspace(0, 1, 30), "flip"),
    ],
)
def test_auto_permutes_small_groups(tested, method):
    assert hd.sign_test(heavy(30, 20), compare=tested).pvalue_method.item() == method


def test_pairs_as_a_covariate_make_the_centring_singular():
    x, pairs = heavy(24, 30), np.repeat(list("abcdefghijkl"), 2)
    tested = np.resize(["before", "after"], 24)
    found = hd.sign_test(x, compare=tested, covariates=[pairs])
    for name, value in Comparison(x, tested, [pairs]).numbers().items():
        assert found[name].item() == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize(
    ("sizes", "spread", "calibration", "most"),
    [((12, 12), 1, "flip", 0.065), ((10, 30), 3, "flip", 0.1), ((4, 10), 1, "permutation", 0.065)],
)
def test_the_level_holds(sizes, spread, calibration, most):
    """Each cell is a fresh cohort; 3,000 of them put 0.065 over three standard errors from 0.05."""
    n, rng = sum(sizes), np.random.default_rng(5)
    groups = two_groups(n, sizes[0])
    age = rng.standard_normal(n) + (groups == "a")
    x = rng.standard_normal((3000, n, 20)) + 0.5 * rng.standard_normal((3000, n, 1))
    x *= np.where(groups == "a", spread, 1)[:, None] / np.sqrt(rng.chisquare(3, (3000, n, 1)))
    options = {"compare": groups, "covariates": [age], "calibration": calibration}
    result = hd.sign_test(x + age[:, None], sample_dim=1, feature_dim=2, n_resamples=499, **options)
    assert 0.025 < (result.pvalue <= 0.05).mean() < most
