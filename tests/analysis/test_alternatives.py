"""The sparse and directional tests against their definitions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import hdsign_dask as hd
from hdsign_dask.stats.features.tails import tails
from tests.helpers import ROUTES, assert_same, heavy, on_route, stored, two_groups
from tests.reference_comparison import Comparison, hat

OTHERS = ("sparse", "directional")


def patterns(n):
    return np.array(list(itertools.product([1.0, -1.0], repeat=n)))


def vectors_of(x, alternative):
    v = x / np.sum(x * x, axis=1, keepdims=True)
    return v if alternative == "sparse" else v.sum(axis=1, keepdims=True)


def largest(signs, v):
    return np.max((signs @ v) ** 2 / np.sum(v * v, axis=0), axis=1)


def compared(x, groups, covariates, alternative, signs):
    """The statistic under each pattern."""
    one = Comparison(x, groups, covariates)
    lengths = one.s * one.r
    b = hat(one.z, 1 / one.r) * one.u / np.outer(lengths, lengths)
    y = one.y if alternative == "sparse" else one.y.sum(axis=1, keepdims=True)
    squares, divisor = 0, 0
    for c in one.basis(one.g).T:
        squares += (signs @ (np.diag(c) + 2 * b @ np.diag(c / one.r)) @ y) ** 2
        divisor += np.sum(((signs * c) @ one.p) ** 2, axis=1) / one.g.shape[1]
    return np.max(squares / np.sum(y * y, axis=0), axis=1) / divisor


@pytest.mark.parametrize("alternative", OTHERS)
@pytest.mark.parametrize("rounded", [False, True])
def test_few_samples_take_every_pattern(alternative, rounded):
    x = heavy(11, 20, shift=0.2)
    x = np.sign(x) if rounded else x
    scores = largest(patterns(11), vectors_of(x, alternative))
    result = hd.sign_test(x, alternative=alternative)
    assert result.statistic.item() == pytest.approx(scores[0])
    assert result.pvalue.item() == np.mean(scores >= scores[0] * (1 - 1e-9))
    assert (result.pvalue_method.item(), result.status.item()) == ("exact", "ok")
    assert result.mean_shift == hd.sign_test(x).mean_shift


@pytest.mark.parametrize(
    ("alternative", "groups"), [("sparse", "ab"), ("directional", "ab"), ("sparse", "abc")]
)
def test_a_comparison_flips_each_samples_influence(alternative, groups):
    groups, age = np.array(list(groups * 6)[:12]), np.random.default_rng(1).normal(size=12)
    x = heavy(12, 9, factor=0.5) + (groups == "b")[:, None]
    scores = compared(x, groups, [age], alternative, patterns(12))
    design = {"compare": groups, "covariates": {"age": age}, "calibration": "flip"}
    result = hd.sign_test(x, alternative=alternative, **design)
    assert result.pvalue.item() == np.mean(scores >= scores[0] * (1 - 1e-9))


@pytest.mark.parametrize("alternative", OTHERS)
def test_small_groups_are_relabelled(alternative):
    x, groups = heavy(10, 9) + np.repeat([0, 1], [4, 6])[:, None], two_groups(10, 4)
    one = Comparison(x, groups)
    y = one.y if alternative == "sparse" else one.y.sum(axis=1, keepdims=True)
    chosen = [np.isin(range(10), some) for some in itertools.combinations(range(10), 4)]
    scores = largest(np.hstack([one.basis(1.0 * g[:, None]) for g in chosen]).T, y)
    result = hd.sign_test(x, compare=groups, alternative=alternative)
    assert result.pvalue.item() == pytest.approx(np.mean(scores >= scores[0] * (1 - 1e-9)))
    assert result.pvalue_method.item() == "permutation"


@pytest.mark.parametrize("alternative", OTHERS)
@pytest.mark.parametrize("n", [40, 300])
@pytest.mark.parametrize("compare", [False, True])
def test_random_flips_agree_with_a_plain_simulation(alternative, n, compare):
    groups = two_groups(n, n // 3)
    moved = (groups == "a")[:, None] * 2 if compare else 1
    x = heavy(n, 12, factor=0.5) + moved * 0.8 / n**0.5
    signs = np.random.default_rng(5).choice([-1.0, 1.0], (20_000, n))
    signs[0] = 1
    scores = (
        compared(x, groups, [], alternative, signs)
        if compare
        else largest(signs, vectors_of(x, alternative))
    )
    result = hd.sign_test(x, compare=groups if compare else None, alternative=alternative)
    hits = np.sum(scores >= scores[0])
    error = np.sqrt(1 / hits + 1 / min(hits / 2, 200))  # Of both counts together.
    assert result.pvalue.item() == pytest.approx(hits / len(signs), rel=3 * error)


@pytest.mark.parametrize("shift", [1.6, 2.2, 50])
@pytest.mark.filterwarnings("ignore:The samples all point")
def test_the_sparse_tail_is_a_close_upper_bound(shift):
    x = np.random.default_rng(3).standard_normal((19, 6))
    x[:, 0] += shift
    scores = largest(patterns(19), vectors_of(x, "sparse"))
    result = hd.sign_test(x, alternative="sparse")
    assert 1 - 1e-3 <= result.pvalue.item() / np.mean(scores >= scores[0] * (1 - 1e-9)) < 5


@pytest.mark.parametrize("agree", [60, 75, 90, 99, 100])
def test_tails_of_equal_terms_are_binomial(agree):
    found = tails(np.ones((1, 100, 1)), (2 * agree - 100) * (1 - 1e-9))[0]
    assert 0.99 <= found / (2 * binom.sf(agree - 1, 100, 0.5)) < 1.5


def test_the_tail_of_several_groups_is_a_bound():
    v = np.random.default_rng(0).standard_normal((2, 16, 1))
    lengths = np.linalg.norm(patterns(16) @ v[:, :, 0].T, axis=1)
    for share in (0.01, 0.001):
        assert share <= tails(v, np.quantile(lengths, 1 - share))[0] < 1


@pytest.mark.parametrize("alternative", OTHERS)
@pytest.mark.parametrize("compare", [None, two_groups(100)])
@pytest.mark.filterwarnings("ignore:The samples all point")
def test_p_values_reach_far_into_the_tail(alternative, compare):
    x = heavy(100, 30)
    x[: 100 if compare is None else 50, : 1 if alternative == "sparse" else 30] += 5
    assert 2.0**-100 < hd.sign_test(x, compare=compare, alternative=alternative).pvalue < 1e-10


@pytest.mark.parametrize("compare", [None, two_groups(300, 120)])
def test_every_route_and_chunking_agrees(compare):
    x, sets = heavy(300, 40, factor=0.3), {"null": range(10, 40), "moved": range(15)}
    x[:120, 2] += 1.5
    x[9, 12] = np.nan
    options = {
        "compare": compare,
        "nan_policy": "omit",
        "leading": 3,
        "weight": ["optimal", "mean"],
    }
    for alternative in OTHERS:
        gathered = on_route(None, x, sets, alternative=alternative, **options)
        assert gathered.attrs["route"] == "gather"
        for route in ROUTES:
            found = on_route(route, stored(x, (70, 7)), sets, alternative=alternative, **options)
            assert_same(found, gathered, rtol=1e-6)
            assert found.leading_up.equals(gathered.leading_up)


def test_any_is_simes_over_the_three_and_adaptive_over_the_weights():
    x = heavy(25, 60)
    x[:, 3] += 1.2
    names, weights = ("dense", *OTHERS), ["optimal", "sign", "mean", "adaptive"]
    each = [hd.sign_test(x, alternative=name, weight=weights) for name in names]
    pvalues = np.array([one.pvalue.values[:3] for one in each])
    simes = np.min(np.sort(pvalues, axis=0) * [[3], [1.5], [1]], axis=0)
    result = hd.sign_test(x, alternative="any", weight=weights, compute=False).compute()
    np.testing.assert_allclose(result.pvalue, [*simes, np.min(np.sort(simes) * [3, 1.5, 1])])
    for weight, best in enumerate(pvalues.argmin(axis=0)):
        assert result.best_alternative.values[weight] == names[best]
        assert result.statistic.values[weight] == each[best].statistic.values[weight]
    winner = weights.index(result.best_weight.values[3])
    assert result.r_squared.values[3] == result.r_squared.values[winner]
    assert "best_alternative" not in each[1]


def test_three_groups_have_any_of_two():
    x, groups = heavy(30, 20), list("abc") * 10
    low, high = sorted(
        hd.sign_test(x, compare=groups, alternative=name).pvalue.item()
        for name in ("dense", "sparse")
    )
    assert hd.sign_test(x, compare=groups, alternative="any").pvalue.item() == min(2 * low, high)


@pytest.mark.parametrize("alternative", OTHERS)
def test_maxt_gains_on_holm_where_sets_repeat(alternative):
    x = heavy(30, 12, shift=0.3)
    sets = dict.fromkeys(range(8), range(12))
    result = hd.screen(x, sets, alternative=alternative, adjust="maxt")
    np.testing.assert_allclose(result.pvalue_adjusted, result.pvalue, rtol=0.3, atol=1e-3)


def test_centred_samples_have_no_direction():
    x = heavy(30, 50)
    assert hd.sign_test(x - x.mean(axis=1, keepdims=True), alternative="directional").pvalue == 1


def test_untestable_cells_keep_their_status():
    x = heavy(20, 12)
    x[2:, 0] = np.nan
    sets = {"holed": range(6), "whole": range(6, 12), "tiny": [7]}
    result = hd.screen(x, sets, alternative="any", leading=2, nan_policy="omit")
    assert result.status.values.tolist() == ["too_few_samples", "ok", "too_small"]
    assert pd.isna(result.pvalue.values).tolist() == [True, False, True]
    assert set(result.best_alternative.values[::2]) == set(result.leading_up.values[::2]) == {""}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alternative": "sparce"}, "sparse"),
        ({"alternative": "sparse", "scale": "leave_two_out"}, "'sparse'.*'leave_two_out'"),
        ({"alternative": "any", "calibration": "saddlepoint"}, "'any'.*'saddlepoint'"),
        ({"alternative": "any", "adjust": "maxt"}, "'maxt'.*'any'"),
        ({"alternative": "directional", "compare": list("abc") * 4}, "'directional'.*3 groups"),
        ({"leading": -1}, "leading"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, words):
    with pytest.raises(hd.InputError, match=words):
        hd.screen(heavy(12, 6), {"all": range(6)}, **options)
