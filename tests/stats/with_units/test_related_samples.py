"""Tests with `unit` agree with the literal formulas, on every route."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hdsign_dask as hd
from hdsign_dask.engine.planning.planner import make_plan
from hdsign_dask.engine.runtime.resources import Resources
from tests import reference_comparison as literal
from tests.helpers import ROUTES, analysis_of, assert_same, on_route, related, stored

SIZES = [2, 3, 1, 4, 2, 2, 3, 5, 2, 1, 3, 2]


def question(kind, units, seed=0):
    """The tested column and the covariates of a design."""
    rng = np.random.default_rng(seed)
    visit = pd.Series(units).groupby(units).cumcount().to_numpy()
    return {
        "between": (np.where(units % 2, "a", "b"), [rng.normal(size=len(units))]),
        "within": (np.where(visit % 2, "a", "b"), []),
        "both": (rng.normal(size=len(units)) + units % 3, [np.where(units % 2, "f", "m")]),
        "three groups": (np.array(list("abc"))[(units + visit // 2) % 3], []),
        "unit as covariate": (np.where(visit % 2, "a", "b"), [units.astype(str)]),
    }[kind]


KINDS = ["between", "within", "both", "three groups"]


@pytest.mark.parametrize("weight", ["optimal", "mean"])
@pytest.mark.parametrize("kind", [*KINDS, "unit as covariate"])
def test_the_numbers_and_the_flips_are_those_of_the_formulas(kind, weight):
    x, units = related(np.maximum(SIZES, 1 + (kind == "unit as covariate")), 15)
    tested, covariates = question(kind, units)
    expected = literal.WithUnits(x, tested, units, covariates, weight)
    result = hd.sign_test(
        x, compare=tested, covariates=covariates, unit=units, weight=weight, calibration="flip"
    )
    for name, value in expected.numbers().items():
        assert result[name].item() == pytest.approx(value, rel=1e-8), name
    assert result.pvalue.item() == pytest.approx(expected.flip_pvalue())
    assert (result.n_units.item(), result.n_samples.item()) == (len(SIZES), len(x))


def test_the_influenza_study_gives_the_reference_values(data, expected_designs):
    expected = expected_designs["unit"]
    sheet = pd.read_csv(data / "flu_samples.csv", index_col=0).query("Hours in (0, 36, 60)")
    x = pd.read_csv(data / "flu_expression.csv.gz", index_col=0, nrows=100)[sheet.index].T
    result = hd.sign_test(x, compare=sheet.Condition, covariates=sheet.Hours, unit=sheet.Subject)
    assert result.z.item() == pytest.approx(expected["z"], rel=1e-8)
    assert result.pvalue.item() == pytest.approx(expected["pvalue_over_all_patterns"], rel=0.05)


@pytest.mark.parametrize("route", ROUTES)
def test_one_sample_flips_each_units_sum_of_weighted_signs(route):
    x, units = related(SIZES, 9)
    x += 0.3
    signs = x / np.sum(x**2, axis=1, keepdims=True)
    vectors = np.array([signs[units == one].sum(axis=0) for one in range(len(SIZES))])
    pairs = vectors @ vectors.T * (1 - np.eye(len(SIZES)))
    flips = np.array(list(itertools.product([1, -1], repeat=len(SIZES))))
    result = on_route(route, x, unit=units)
    assert result.statistic.item() == pytest.approx(pairs.sum() / np.sum(units != units[:, None]))
    assert result.z.item() == pytest.approx(pairs.sum() / np.sqrt(2 * np.sum(pairs**2)))
    assert result.pvalue.item() == np.mean(np.sum(flips @ pairs * flips, 1) >= pairs.sum() - 1e-12)


@pytest.mark.parametrize("compare", [None, np.arange(24) < 10, np.arange(24) < 5])
def test_with_one_sample_a_unit_nothing_changes(compare):
    x, units = related([1] * 24, 20)
    options = {"compare": compare, "alternative": "any", "leading": 3}
    plain, result = hd.sign_test(x, **options), hd.sign_test(x, unit=units, **options)
    assert result.drop_vars("n_units").equals(plain)
    assert result.n_units.item() == 24


def test_few_units_are_relabelled_whole_by_their_weighted_means():
    x, units = related(SIZES[:9], 12)
    groups = np.where(units < 4, "a", "b")
    x[groups == "a"] += 0.5
    full = literal.Comparison(x, groups)
    precisions = np.bincount(units, full.s**2)
    means = np.array([(full.s[:, None] * full.y)[units == one].sum(axis=0) for one in range(9)])
    expected = literal.Comparison(means, np.arange(9) < 4, weight="mean")
    expected.s = np.sqrt(precisions)
    expected.p = np.eye(9) - np.outer(expected.s, expected.s) / precisions.sum()
    y = expected.p @ (means / expected.s[:, None])
    expected.u = expected.centre(y @ y.T)
    orders = [
        np.argsort([*chosen, *sorted(set(range(9)) - set(chosen))])
        for chosen in itertools.combinations(range(9), 4)
    ]
    result = hd.sign_test(x, compare=groups, unit=units, calibration="permutation")
    assert result.pvalue.item() == pytest.approx(expected.permutation_pvalue(orders))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", [*KINDS, "few units", None])
def test_many_samples_give_the_same_on_every_route(kind, gaps):
    x, units = related([40, 25, 30] * 3 if kind == "few units" else SIZES * 10, 8, alike=0.5)
    tested, covariates = (
        question(kind.replace("few units", "between"), units) if kind else (None, [])
    )
    x[np.random.default_rng(1).random(x.shape) < 0.1 * gaps] = np.nan
    options = {
        "compare": tested,
        "covariates": covariates,
        "unit": units,
        "nan_policy": "omit_values",
    }
    wide = on_route("wide", x, **options)
    for route in ROUTES[1:]:
        other = on_route(route, stored(x, (100, 3)), **options)
        names = "statistic", "z", "effective_samples", "r_squared", "mean_shift_low", "n_units"
        assert_same(other, wide, 1e-8, names)
        assert other.pvalue.item() == pytest.approx(wide.pvalue.item(), rel=0.1)


@pytest.mark.parametrize("calibration", ["auto", "flip"])
@pytest.mark.parametrize("kind", ["between", "three groups", None])
def test_many_units_give_the_same_whole_as_vectors_and_in_bands(kind, calibration):
    x, units = related([1, 2, 1] * 210, 6)
    tested, covariates = question(kind, units) if kind else (None, [])
    x += 0.1 * (True if tested is None else (tested == "a")[:, None])
    options = {
        "compare": tested,
        "covariates": covariates,
        "unit": units,
        "calibration": calibration,
        "n_resamples": 999,
    }
    wide, analysis = on_route("wide", x, **options), analysis_of(x, **options)
    banded = replace(analysis.problem, options=replace(analysis.problem.options, bands=3))
    in_bands = analysis.run_plan(make_plan(banded, Resources(10**9, 2), route="tiled"))
    for other in on_route("tall", x, **options), in_bands:
        assert_same(other, wide, 1e-8, ("statistic", "z"))
        assert other.pvalue.item() == pytest.approx(wide.pvalue.item(), rel=0.1)


def test_a_small_budget_takes_bands():
    x = stored(np.zeros((6000, 4000), np.int8), (6000, 100))
    problem = analysis_of(x, unit=np.arange(6000) // 2).problem
    plan = make_plan(problem, Resources(200_000_000, 1))
    assert plan.routes == ["tiled"]
    assert plan.problem.options.bands > 1
    assert plan.peak <= 200_000_000


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("repeats", [2, 10])
@pytest.mark.parametrize("kind", ["between", "three groups", None])
def test_the_contributions_add_up_to_the_statistic(kind, repeats, gaps):
    x, units = related(SIZES * repeats, 7)
    x[np.random.default_rng(1).random(x.shape) < 0.1 * gaps] = np.nan
    tested, covariates = question(kind, units) if kind else (None, [])
    options = {
        "compare": tested,
        "covariates": covariates,
        "unit": units,
        "nan_policy": "omit_values",
    }
    shares = hd.contributions(x, **options).contribution
    assert shares.values.sum() == pytest.approx(hd.sign_test(x, **options).statistic.item())


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("alternative", ["dense", "sparse", "directional"])
@pytest.mark.parametrize("sizes", [(5, 25), (8, 24), (9, 110)])
def test_a_large_effect_in_unequal_groups_of_units_does_not_stall(sizes, alternative, gaps):
    x, units = related([2, 3, 4] * (sum(sizes) // 3) + [2] * (sum(sizes) % 3), 20)
    x[units < sizes[0]] += 8
    x[np.random.default_rng(1).random(x.shape) < 0.1 * gaps] = np.nan
    result = hd.sign_test(
        x, compare=units < sizes[0], unit=units, alternative=alternative, nan_policy="omit_values"
    )
    assert result.pvalue.item() < 2.0 ** (1 - sizes[0]) / 20  # Flips would stall at the former.


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("between", {}),
        ("within", {}),
        ("both", {"alternative": "sparse"}),
        ("between", {"alternative": "directional", "nan_policy": "omit_values"}),
        (None, {}),
    ],
)
def test_related_samples_keep_the_level(kind, options):
    rng, count = np.random.default_rng(0), 400
    units = np.repeat(np.arange(16), rng.integers(2, 11, 16))
    x = rng.standard_normal((len(units), 5 * count)) + rng.standard_normal((16, 5 * count))[units]
    x[rng.random(x.shape) < 0.1 * ("nan_policy" in options)] = np.nan
    tested, covariates = question(kind, units) if kind else (None, [])
    sets = {at: range(5 * at, 5 * at + 5) for at in range(count)}
    result = hd.screen(
        x, sets, compare=tested, covariates=covariates, unit=units, n_resamples=499, **options
    )
    assert 0.02 < np.mean(result.pvalue <= 0.05) < 0.085  # Three standard errors either side.


@pytest.mark.parametrize("nan_policy", ["omit", "omit_features"])
@pytest.mark.parametrize("compares", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_omitting_equals_never_having_had_them(route, compares, nan_policy):
    x, units = related(SIZES * 10, 8)
    rows, columns = np.ones(len(x), bool), np.ones(8, bool)
    (rows if nan_policy == "omit" else columns)[[5, 6]] = False
    tested = units % 2 == 0
    options = {"calibration": "saddlepoint", "scale": "diagonal"}
    expected = on_route(
        route,
        x[rows][:, columns],
        compare=tested[rows] if compares else None,
        unit=units[rows],
        **options,
    )
    x[[5, 6], [5, 6]] = np.nan
    result = on_route(
        route, x, compare=tested if compares else None, unit=units, nan_policy=nan_policy, **options
    )
    assert_same(result, expected, 1e-6)


def test_by_equals_a_test_of_each_group_and_maxt_is_no_smaller():
    x, units = related([4] * 18, 30)
    x[units % 2 == 0, :10] += 1.2
    half, sets = np.arange(len(x)) % 2, {"a": range(10), "b": range(10, 30)}
    result = hd.screen(x, sets, compare=units % 2 == 0, unit=units, by=half, adjust="maxt")
    for label in (0, 1):
        own = half == label
        alone = hd.screen(x[own], sets, compare=units[own] % 2 == 0, unit=units[own])
        assert_same(result.sel(group=label), alone)
    assert (result.pvalue_adjusted >= result.pvalue).all()
    assert (result.pvalue_adjusted.sel(set="a") < 0.05).all()


def test_rare_features_are_tested_by_the_means_of_the_units():
    units, rng = np.arange(120) // 3, np.random.default_rng(0)
    x = (rng.random((40, 6)) < 0.04).astype(float)
    options = {"alternative": "any", "leading": 2}
    expected = hd.sign_test(x, compare=np.arange(40) < 10, **options)
    result = hd.sign_test(x[units], compare=units < 10, unit=units, **options)
    assert result.pvalue.item() == expected.pvalue.item()
    assert result.leading_up.item() == expected.leading_up.item()
    assert (result.n_samples.item(), result.n_units.item()) == (120, 40)
    with pytest.warns(hd.HdsignWarning, match="varies within them"):
        hd.sign_test(x[units], compare=np.arange(120) % 3 == 0, unit=units)


@pytest.mark.parametrize(("compare", "smallest"), [(None, "0.062"), (np.arange(30) < 12, "0.1")])
def test_too_few_units_are_named(compare, smallest):
    x = related([6] * 5, 10)[0]
    with pytest.warns(hd.HdsignWarning, match=f"Too few units .* the smallest is {smallest}"):
        hd.sign_test(x, compare=compare, unit=np.arange(30) // 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibration": "rotation"}, "cannot go with unit"),
        ({"scale": "leave_two_out"}, "unit does not work with scale"),
        ({"unit": np.arange(30) // 15}, "at least 3 units, and 'unit' has 2"),
        ({"compare": np.arange(30) < 3}, "'True' of 'group' lies in a single unit"),
        ({"compare": np.arange(30) % 3 == 0, "calibration": "permutation"}, "varies within some"),
        ({"unit": [None, *range(29)]}, "1 without 'unit'"),
        ({"unit": "subject"}, "for unit"),
    ],
)
def test_what_cannot_be_tested_is_refused(options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.sign_test(related([3] * 10, 10)[0], **{"unit": np.arange(30) // 3} | options)
