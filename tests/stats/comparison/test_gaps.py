"""Comparisons with missing values, in which each feature is fitted on its own samples."""

import itertools

import numpy as np
import pandas as pd
import pytest

import hdsign_dask as hd
from hdsign_dask.stats.comparison import f_test
from tests.helpers import ROUTES, assert_same, heavy, on_route, stored, two_groups, with_peak
from tests.reference_comparison import WithGaps, columns

GAPS = {"nan_policy": "omit_values"}
MANY = {"sample_dim": 1, "feature_dim": 2, **GAPS}


def holed(x, first, shares, seed=0):
    """The ``first`` samples lose one share of their values, and the others another."""
    chances = np.where(np.arange(x.shape[-2]) < first, *shares)[:, None]
    return np.where(np.random.default_rng(seed).random(x.shape) < chances, np.nan, x)


def test_the_reference_values(data, expected_designs, monkeypatch):
    expected = expected_designs["gaps"]
    table = pd.read_csv(data / "leukaemia_expression.csv.gz", index_col=0, nrows=30)
    i, j = np.ogrid[:20, :30]
    x = table.to_numpy().T[:20] + 0.2 * (i < 8)
    x[(3 * i + 7 * j) % 10 < np.where(i < 8, 4, 1)] = np.nan
    inner = []
    monkeypatch.setattr(f_test, "improve", lambda *given: inner.append(3 * min(given[1:3])))
    found = hd.sign_test(x, compare=two_groups(20, 8), **GAPS)
    assert found.z.item() == pytest.approx(expected["z"], rel=1e-8)
    assert found.pvalue.item() == pytest.approx(expected["pvalue_over_all_patterns"], rel=1e-8)
    assert inner == pytest.approx([expected["f_test_of_part_1"]], rel=0.05)


@pytest.mark.filterwarnings("ignore:The groups are too small")
def test_spiked_proteins_are_found_between_the_lowest_levels(data):
    x = pd.read_csv(data / "cptac" / "log2_normalised.csv", index_col=0).T
    sheet = pd.read_csv(data / "cptac" / "samples.csv", index_col=0).query("spike in ['A', 'B']")
    proteins = pd.read_csv(data / "cptac" / "peptides.csv").groupby("protein").Sequence.agg(list)
    options = {"compare": sheet.spike, "covariates": sheet[["lab"]], **GAPS}
    found = hd.screen(x.loc[sheet.index], proteins.to_dict(), **options)
    is_spiked = proteins.index[found.pvalue_adjusted.values <= 0.05].str.contains("ups")
    assert is_spiked.sum() >= 5
    assert (~is_spiked).sum() <= 3


@pytest.mark.parametrize("route", [*ROUTES, None])
@pytest.mark.parametrize(("n", "kind"), [(40, "two"), (280, "three"), (280, "trend")])
def test_z_is_the_literal_one_on_every_route(route, n, kind):
    rng = np.random.default_rng(0)
    tested = {
        "two": two_groups(n),
        "three": np.repeat(list("abcc"), n // 4),
        "trend": rng.random(n),
    }
    covariates = [rng.normal(size=n), np.resize(list("uvw"), n)]
    x = holed(heavy(n, 7, factor=1) + covariates[0][:, None], n // 2, (0.5, 0.1))
    x[: n // 4 * 2, 0] = x[::3, 1] = np.nan  # One feature lacks a group, and another a batch.
    x[:, 2], x[np.isnan(x).all(axis=1), 3] = np.nan, 1.0
    x[np.isnan(x[:, 3:]).all(axis=1), 3] = 1.0
    options = {"compare": tested[kind], "covariates": covariates, "calibration": "normal", **GAPS}
    levels = stored(x + 1e4, (150, 4))
    found = on_route(route, levels, {"all": range(7)}, weight=["optimal", 0.5], **options)
    for weight, z in zip(["optimal", 0.5], found.z.values[0], strict=True):
        assert z == pytest.approx(WithGaps(x, tested[kind], covariates, weight).z_of(), rel=1e-7)


def test_a_sample_without_any_value_leaves_a_set_without_gaps():
    x, groups = heavy(30, 8), two_groups(30)
    x[3] = np.nan
    assert_same(*(hd.sign_test(x, compare=groups, nan_policy=p) for p in ("omit_values", "omit")))


@pytest.mark.parametrize("labels", ["aaaabbbbbb", "aaabbbccc"])
@pytest.mark.filterwarnings("ignore:The groups are too small")
def test_small_groups_are_relabelled_with_each_features_own_contrast(labels):
    tested = np.array(list(labels))
    x, batch = holed(heavy(len(tested), 4), 4, (0.3, 0.1), seed=3), np.resize([0, 1], len(tested))
    literal = WithGaps(x, tested, [batch])
    options = [
        {tuple(order) for order in itertools.permutations(tested[batch == one])} for one in (0, 1)
    ]
    drawn = []
    for parts in itertools.product(*options):
        relabelled = tested.copy()
        relabelled[batch == 0], relabelled[batch == 1] = parts
        drawn.append(literal.relabelled(columns(relabelled)))
    found = hd.sign_test(x, compare=tested, covariates=[batch > 0], **GAPS)
    assert found.pvalue_method.item() == "permutation"
    share = np.mean(np.array(drawn) >= literal.relabelled(literal.g) - 1e-9)
    assert found.pvalue.item() == pytest.approx(share)


@pytest.mark.parametrize(
    ("first", "options", "routes"),
    [
        (100, {}, ROUTES[1:]),
        (100, {"calibration": "flip", "adjust": "maxt"}, ROUTES[1:]),
        (6, {"adjust": "maxt"}, ["tiled"]),
        (100, {"alternative": "any", "leading": 3}, ROUTES[1:]),
    ],
)
def test_pvalues_agree_between_routes(first, options, routes):
    x = heavy(300, 12) + 0.3 * (np.arange(300) < first)[:, None]
    x, sets = holed(x, first, (0.4, 0.1)), {"a": range(8), "b": range(4, 12)}
    options = options | GAPS | {"compare": two_groups(300, first), "n_resamples": 1499}
    wide = on_route(None, x, sets, **options)
    for route in "wide", *routes:
        found = on_route(route, stored(x, (200, 5)), sets, **options)
        # Where nothing is drawn, the routes differ in how they find the saddlepoint's eigenvalues.
        rtol = 1e-7 if "adjust" in options else 0.03
        assert_same(found, wide, rtol, ["z", "pvalue", "pvalue_adjusted", "mean_shift"])


@pytest.mark.parametrize(
    ("sizes", "shares", "alternative"),
    [
        ((12, 26), (0.1, 0.5), "dense"),
        ((12, 26), (0.6, 0.0), "dense"),
        ((5, 15), (0.0, 0.5), "dense"),
        ((12, 26), (0.6, 0.0), "sparse"),
        ((12, 26), (0.1, 0.5), "directional"),
    ],
)
@pytest.mark.filterwarnings("ignore:The groups are too small")
def test_gaps_in_one_group_keep_the_level(sizes, shares, alternative):
    """400 null sets put 0.015 and 0.09 over three standard errors from 0.05."""
    n, options = sum(sizes), {"alternative": alternative, "n_resamples": 199}
    x = holed(np.random.default_rng(0).normal(size=(n, 400 * 25)), sizes[0], shares)
    strata = {"covariates": [np.arange(n) % 2 > 0]} if sizes[0] < 8 else {}  # Fewer labellings.
    found = hd.screen(
        x, hd.Windows(25), compare=two_groups(n, sizes[0]), **options, **strata, **GAPS
    )
    assert 0.015 < (found.pvalue <= 0.05).mean() < 0.09


def test_many_features_do_not_build_up_a_bias():
    x = holed(np.random.default_rng(0).normal(size=(20, 10_000)), 10, (0, 0.4))
    null, moved = (
        hd.sign_test(x + shift * (np.arange(20) >= 10)[:, None], compare=two_groups(20), **GAPS)
        for shift in (0, 0.3)
    )
    assert abs(null.z) < 3
    assert moved.pvalue < 1e-4
    assert moved.statistic.item() == pytest.approx(10_000 * 0.3**2, rel=0.15)


@pytest.mark.filterwarnings("ignore:The groups are too small")
def test_the_mean_shift_uses_only_the_values_seen():
    rng = np.random.default_rng(0)
    x = rng.normal(20, 3, (300, 1, 20)) + rng.normal(0, 0.3, (300, 18, 20))
    x[:, 9:] += 4
    found = hd.sign_test(
        holed(x, 9, (0.8, 0)), compare=two_groups(18), calibration="normal", **MANY
    )
    assert found.mean_shift.mean() == pytest.approx(4, abs=0.015)
    assert 0.91 < ((found.mean_shift_low < 4) & (found.mean_shift_high > 4)).mean() < 0.99


@pytest.mark.parametrize("compares", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_diagonal_scales_come_from_the_values_seen(route, compares):
    moved = np.arange(40) >= 20 * compares
    x = np.random.default_rng(0).normal(size=(40, 50)) + moved[:, None]
    x[20:, :24] = x[3:, 30] = np.nan
    options = GAPS | {"compare": moved if compares else None, "calibration": "normal"}
    scaled = on_route(route, x * np.logspace(-3, 3, 50), scale="diagonal", **options)
    assert scaled.status == "ok"
    assert scaled.z.item() == pytest.approx(on_route(route, x, **options).z.item(), rel=0.15)


def test_leading_features_and_contributions_follow_each_features_own_fit():
    x, groups = holed(heavy(30, 12), 15, (0.5, 0.0)), two_groups(30)
    x[15:, 4] += 6
    x[15:, 9] -= 5
    x[:15, 0] = np.nan
    found = hd.contributions(x, compare=groups, weight="mean", **GAPS).compute()
    means = pd.DataFrame(x).groupby(groups).mean()
    np.testing.assert_allclose(found["shift"], means.loc["b"] - means.loc["a"])
    shares = [one.sum() - one.trace() for one in WithGaps(x, groups, weight="mean").shares()]
    ratios = found.contribution / found.contribution.sum()
    np.testing.assert_allclose(ratios, shares / np.sum(shares), atol=1e-12)
    named = hd.sign_test(x, compare=groups, leading=2, alternative="sparse", **GAPS)
    assert (named.leading_up, named.leading_down) == ("4", "9")
    assert named.pvalue < 1e-3


@pytest.mark.parametrize(("shape", "route"), [((20_000, 60), "tall"), ((1500, 900), "tiled")])
def test_the_budget_is_kept(shape, route):
    x, budget = holed(heavy(*shape), 100, (0.5, 0.2)), {"tall": 35, "tiled": 25}[route] * 10**6
    options = GAPS | {"compare": two_groups(len(x)), "calibration": "normal"}
    array = stored(x, (500, 100), compressors=None)
    on_route(route, x[::10, :5][:300], **options | {"compare": two_groups(len(x[::10][:300]))})
    found, peak = with_peak(on_route, None, array, memory=budget, **options)
    assert found.attrs["route"] == route
    assert peak < budget
