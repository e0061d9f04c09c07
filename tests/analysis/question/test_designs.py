"""Interactions, contrasts and several coordinates in `by` equal the tests built by hand."""

import numpy as np
import pytest
import xarray as xr
from statsmodels.stats.multitest import multipletests

import hdsign_dask as hd
from tests.helpers import NUMBERS, ROUTES, assert_same, heavy, on_route, stored
from tests.reference_comparison import Comparison

SETS = {"first": range(6), "second": range(4, 12)}
SAME = (*NUMBERS, "mean_shift", "mean_shift_low", "r_squared")


def study(n):
    rng = np.random.default_rng(0)
    columns = {
        "drug": np.tile(["no", "yes"], n // 2),
        "strain": np.tile(["ko", "ko", "wt", "wt"], n // 4),
        "dose": np.repeat(["high", "low", "none"], n // 3),
        "day": rng.uniform(0, 9, n),
        "age": rng.normal(50, 9, n),
    }
    coords = {name: ("sample", values) for name, values in columns.items()}
    return xr.DataArray(heavy(n, 12), coords, ("sample", "feature"))


def number(coord):
    return coord.values if coord.dtype.kind == "f" else 1.0 * (coord.values == max(coord.values))


@pytest.mark.parametrize("n", [12, 48, 360])
@pytest.mark.parametrize("names", [("drug", "strain"), ("drug", "day"), ("age", "day")])
def test_an_interaction_is_the_product_adjusted_for_both_parts(names, n):
    x = study(n)
    product = number(x[names[0]]) * number(x[names[1]])
    x += 0.3 * product[:, None] / product.std()
    result = hd.screen(x, SETS, compare=":".join(names))
    assert_same(result, hd.screen(x, SETS, compare=product, covariates=list(names)), 1e-7, SAME)
    assert f"whether the effect of {names[0]} depends on {names[1]}" in result.design


def test_the_shift_of_an_interaction_is_a_difference_of_differences():
    x = study(48) * 1e-3
    x += 2 * (x.drug == "yes") + (x.strain == "wt") + 5 * (x.drug == "yes") * (x.strain == "wt")
    options = {"compare": "drug:strain", "weight": "mean"}
    assert hd.sign_test(x, **options).mean_shift.item() == pytest.approx(5, abs=0.01)
    assert hd.sign_test(x, reference="yes", **options).mean_shift.item() == pytest.approx(
        -5, abs=0.01
    )


def test_an_interaction_of_three_groups_tests_two_columns():
    x = study(72)
    cells = np.where((x.drug == "yes") & (x.dose != "high"), x.dose, "")
    expected = Comparison(x.values, cells, [x.drug.values, x.dose.values]).numbers()
    assert hd.sign_test(x, compare="dose:drug").z.item() == pytest.approx(expected["z"])


def test_a_coordinate_with_a_colon_in_its_name_comes_first():
    x = study(48)
    named = x.assign_coords({"drug:strain": x.dose})
    assert_same(hd.sign_test(named, compare="drug:strain"), hd.sign_test(x, compare="dose"))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("n", "route"), [(12, None), (48, None), *((360, one) for one in ROUTES)])
def test_a_contrast_keeps_the_other_groups_as_covariates(n, route, gaps):
    x = study(n)
    x += 0.4 * (x.dose == "low")
    x.values[np.random.default_rng(1).random(x.shape) < 0.05 * gaps] = np.nan
    options = {"nan_policy": "omit_values", "leading": 2}
    result = on_route(
        route, x, SETS, compare="dose", contrasts="pairs", covariates="age", **options
    )
    assert result.contrast.values.tolist() == ["low vs high", "none vs high", "none vs low"]
    for label, other in zip(result.contrast.values, ["none", "low", "high"], strict=True):
        covariates = {"age": x.age.values, "other": x.dose.values == other}
        tested = x.dose.values == label.split()[0]
        by_hand = on_route(route, x, SETS, compare=tested, covariates=covariates, **options)
        assert_same(result.sel(contrast=label), by_hand, 1e-7, (*SAME, "pvalue_adjusted"))
        np.testing.assert_array_equal(result.leading_up.sel(contrast=label), by_hand.leading_up)


def test_a_contrast_of_an_interaction():
    x = study(144)
    result = hd.sign_test(x, compare="dose:day", contrasts="reference", reference="none")
    slopes = {dose: (x.dose.values == dose) * x.day.values for dose in ("high", "low")}
    by_hand = hd.sign_test(x, compare=slopes["low"], covariates=["dose", "day", slopes["high"]])
    assert_same(result.sel(contrast="low vs none"), by_hand, 1e-7, SAME)


def test_contrasts_share_their_reads_and_may_be_adjusted_together():
    x, dose = stored(study(48).values, (48, 4)), study(48).dose.values
    result = hd.screen(
        x, SETS, compare=dose, contrasts="reference", reference="none", adjust_over="all"
    )
    assert set(x.store.reads.values()) == {1}
    assert result.pvalue.dims == ("contrast", "set")
    assert result.comparison.values[:, 0].tolist() == [
        f"{one} (16) against none (16)" for one in ("high", "low")
    ]
    expected = multipletests(result.pvalue.values.ravel(), method="fdr_bh")[1]
    np.testing.assert_allclose(result.pvalue_adjusted.values.ravel(), expected)


def test_a_contrast_whose_group_is_absent_fails_alone():
    x = study(96)
    x = x[((x.dose != "low") | (x.strain == "ko")).values]
    with pytest.warns(
        hd.HdsignWarning, match="In strain 'wt', contrast 'low vs high': .* only one group"
    ):
        result = hd.sign_test(x, compare="dose", contrasts="reference", by="strain")
    assert result.status.values.tolist() == [["ok", "ok"], ["design_failed", "ok"]]


@pytest.mark.parametrize("compare", [None, "day"])
def test_a_list_for_by_gives_a_dim_for_each_coordinate(compare):
    x = study(96)
    x = x[((x.dose != "low") | (x.strain == "ko")).values]
    result = hd.screen(x, SETS, by=["dose", "strain"], compare=compare)
    shares = hd.contributions(x, by=["dose", "strain"], compare=compare).contribution
    assert result.pvalue.dims == ("dose", "strain", "set")
    assert set(result.status.sel(dose="low", strain="wt").values) == {"too_few_samples"}
    assert shares.sel(dose="low", strain="wt").isnull().all()
    own = x[((x.dose == "none") & (x.strain == "ko")).values]
    alone = hd.screen(own, SETS, compare=compare)
    assert_same(result.sel(dose="none", strain="ko"), alone, names=(*SAME, "pvalue_adjusted"))
    np.testing.assert_allclose(
        shares.sel(dose="none", strain="ko"), hd.contributions(own, compare=compare).contribution
    )


def test_a_list_with_one_entry_a_sample_is_still_their_labels():
    result = hd.sign_test(study(12), by=["drug", "dose"] * 6)
    assert result.group.values.tolist() == ["dose", "drug"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compare": "dose:strain"}, "no sample is in 'low:wt'"),
        ({"compare": "drug:strain:dose"}, "an interaction of exactly two"),
        ({"compare": "drug:drug"}, "two different coordinates"),
        ({"compare": "drug:strian"}, "strain"),
        ({"compare": "dose:drug", "alternative": "directional"}, "has 2 columns"),
        ({"compare": "day", "contrasts": "pairs"}, "contrasts needs groups"),
        ({"compare": "dose", "contrasts": "all"}, "reference"),
        ({"contrasts": "pairs"}, "contrasts goes with compare"),
        ({"by": ["dose", "strian"]}, "strain"),
    ],
)
def test_what_cannot_be_estimated_is_refused(options, message):
    x = study(96)
    with pytest.raises(hd.InputError, match=message):
        hd.sign_test(x[((x.dose != "low") | (x.strain == "ko")).values], **options)
