"""P-values by rotation agree with rotations that are really carried out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import hdsign_dask as hd
from hdsign_dask.stats.pvalues.rotations import far_tail
from tests import reference_comparison as literal
from tests.helpers import assert_same, heavy, stored

ROTATION = {"calibration": "rotation"}
SETS = {"a": range(10), "b": range(10, 25)}


def effects(x, tested, covariates):
    """The whitened data in a basis that starts with c and is orthogonal to the covariates."""
    if tested is None:
        s, z, g = 1 / np.linalg.norm(x, axis=1), np.zeros((len(x), 0)), np.ones((len(x), 1))
    else:
        model = literal.Comparison(x, tested, covariates)
        s, z, g = model.s, model.z, model.g
    axes = np.linalg.qr(s[:, None] * np.hstack([z, g]), mode="complete")[0]
    return axes[:, z.shape[1] :].T @ (s[:, None] * x), g.shape[1]


DESIGNS = [(None, []), (list("aaaabbbbb"), [np.sin(np.arange(9))]), (list("aaabbbccc"), [])]


@pytest.mark.parametrize("alternative", ["dense", "sparse"])
@pytest.mark.parametrize(("tested", "covariates"), DESIGNS)
def test_the_pvalue_is_the_share_of_random_rotations(tested, covariates, alternative):
    x = heavy(9, 300)
    x[:3, :25] += 0.9
    rows, k = effects(x, tested, covariates)
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(40_000, len(rows), k)))[0]
    result = hd.screen(
        x, SETS, compare=tested, covariates=covariates, alternative=alternative, **ROTATION
    )
    for name, members in SETS.items():
        y, over = rows[:, members], np.sum if alternative == "dense" else np.max
        y = y if alternative == "dense" else y / np.linalg.norm(y, axis=0)
        drawn = over(np.sum((turns.mT @ y) ** 2, axis=1), axis=1)
        expected = np.mean(drawn >= over(np.sum(y[:k] ** 2, axis=0)))
        assert result.pvalue.sel(set=name).item() == pytest.approx(expected, rel=0.2)
    assert set(result.pvalue_method.values) == {"rotation"}


@pytest.mark.parametrize(("tested", "covariates"), DESIGNS[:2])
def test_directional_is_the_t_test_of_the_row_sums(tested, covariates):
    x = heavy(9, 300, shift=0.2)
    sums = effects(x, tested, covariates)[0][:, :10].sum(axis=1)
    expected = 2 * stats.t.sf(abs(sums[0]) / np.sqrt(np.mean(sums[1:] ** 2)), len(sums) - 1)
    result = hd.screen(
        x, SETS, compare=tested, covariates=covariates, alternative="directional", **ROTATION
    )
    assert result.pvalue.values[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("d", "k", "share"), [(8, 2, 0.9), (8, 2, 0.9999), (60, 3, 0.7)])
def test_the_far_tail_of_several_groups_is_that_of_the_f_test_for_one_feature(d, k, share):
    found = far_tail(np.eye(d)[0], share, k, seed=0)
    assert found.value == pytest.approx(stats.beta.sf(share, k / 2, (d - k) / 2), rel=0.2)


def test_the_far_tail_of_several_groups_with_many_eigenvalues():
    values = np.array([5, 3, 1, 0.8, 0.5, 0.4, 0.2, 0.1])
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(200_000, 8, 2)))[0]
    threshold = np.quantile(np.sum(turns**2, axis=2) @ values, 0.998)
    assert far_tail(values, threshold, 2, seed=0).value == pytest.approx(0.002, rel=0.2)


def test_the_leukaemia_study_gives_the_reference_values(data, expected_designs):
    _, groups, pairs = expected_designs["rotation"].values()
    x = pd.read_csv(data / "leukaemia_expression.csv.gz", usecols=range(1, 9)).to_numpy().T
    sets = {at: range(40 * at, 40 * at + 40) for at in range(3)}
    assert hd.screen(
        x[:6], sets, compare=list("aaabbb"), **ROTATION
    ).pvalue.values == pytest.approx(groups)
    assert hd.screen(x[:4] - x[4:], sets, **ROTATION).pvalue.values == pytest.approx(pairs)


@pytest.mark.parametrize("compare", [None, list("aaabbb"), list("aabbcc")])
def test_six_samples_of_unequal_scatter_keep_the_level(compare):
    x = heavy(6, 10_000) * np.random.default_rng(1).lognormal(size=10_000)
    sets = {at: range(5 * at, 5 * at + 5) for at in range(2000)}
    result = hd.screen(x, sets, compare=compare, n_resamples=999, **ROTATION)
    assert 0.03 < np.mean(result.pvalue.values <= 0.05) < 0.065


def test_large_sets_and_a_test_of_all_features_get_equal_weights():
    x, sets = heavy(5, 100, shift=0.5), {"small": range(10), "large": range(11)}
    with pytest.warns(hd.HdsignWarning, match=r"1 test\(s\) have over a tenth of all features"):
        result = hd.screen(x, sets, **ROTATION)
    equal = hd.screen(x, sets, weight="mean", **ROTATION)
    assert (result.pvalue == equal.pvalue).values.tolist() == [False, True]
    with pytest.warns(hd.HdsignWarning, match="This test has over a tenth"):
        assert hd.sign_test(x[:, :11], **ROTATION).pvalue.item() == pytest.approx(equal.pvalue[1])


def test_each_slice_group_and_contrast_has_radii_of_its_own():
    x = xr.DataArray(heavy(36, 300).reshape(2, 18, 300), dims=("visit", "sample", "feature"))
    x = x.assign_coords(dose=("sample", list("abc") * 6), site=("sample", np.arange(18) // 9))
    options = {"compare": "dose", "contrasts": "pairs", "alternative": "any", **ROTATION}
    result = hd.screen(x.chunk(feature=70), SETS, by="site", compute=False, **options).compute()
    for visit, site in np.ndindex(2, 2):
        alone = hd.screen(x[visit, 9 * site : 9 * site + 9], SETS, **options)
        assert_same(result.isel(visit=visit, site=site), alone)


def test_a_value_that_is_missing_outside_the_sets_costs_no_sample():
    x = heavy(6, 400)
    expected = hd.screen(x, SETS, **ROTATION).pvalue
    x[0, -1] = np.nan
    result = hd.screen(stored(x, (6, 50)), SETS, **ROTATION)
    np.testing.assert_allclose(result.pvalue, expected, rtol=0.05)


def test_maxt_shares_the_rotations():
    x = heavy(6, 300)
    x[:3, :10] += 4
    result = hd.screen(
        x, SETS | {"twin": SETS["a"]}, compare=list("aaabbb"), adjust="maxt", **ROTATION
    )
    assert result.pvalue[0] <= result.pvalue_adjusted[0] < 2.9 * result.pvalue[0] + 1e-3


@pytest.mark.parametrize("compare", [None, list("aabb")])
def test_the_warnings_of_too_few_samples_name_rotation(compare):
    with pytest.warns(hd.HdsignWarning, match="--calibration rotation"):
        hd.sign_test(heavy(4, 30), compare=compare)


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (6, {"nan_policy": "omit_values"}, "Use 'omit_features'"),
        (6, {"scale": "leave_two_out"}, "use 'diagonal'"),
        (6, {"weight": np.sqrt}, "not a weight function"),
        (257, {}, "takes at most 256"),
        (4, {"by": list("aabb")}, "at least 3 samples, and the largest group has 2.$"),
    ],
)
def test_what_does_not_combine_is_refused(n, options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.sign_test(heavy(n, 30), **ROTATION, **options)
