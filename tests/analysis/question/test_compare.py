"""Asking for a comparison: its arguments, words, warnings and errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdsign_dask as hd
from tests.helpers import assert_same, heavy, two_groups
from tests.reference_comparison import Comparison

N = 36


@pytest.fixture
def x():
    rng = np.random.default_rng(3)
    sheet = {
        "sample": [f"s{at}" for at in range(N)],
        "arm": np.repeat(["placebo", "vaccine"], [16, 20]),
        "age": rng.normal(50, 10, N).round(1),
        "batch": np.arange(N) % 3 + 1,
        "sex": np.resize(["f", "m"], N),
    }
    coords = {name: ("sample", values) for name, values in sheet.items()}
    return xr.DataArray(heavy(N, 30) + 8, coords, ("sample", "feature"))


def test_the_output_states_the_design(x):
    result = x.hdsign.test(compare="arm", covariates=["age", "batch"], categorical="batch")
    assert result.attrs["design"] == (
        "arm: vaccine (20) against placebo (16), adjusted for age (a number), batch (3 categories)."
    )
    assert (result.attrs["reference"], "mu" in result.attrs) == ("placebo", False)
    assert list(result)[:-1] == list(hd.sign_test(x - 8))
    literal = Comparison(x.values, x.arm.values, [x.age.values, x.batch.values.astype(str)])
    assert result.z.item() == pytest.approx(literal.numbers()["z"])
    assert x.hdsign.test(compare="age").attrs["design"] == "A trend in age over 36 samples."


def test_the_reference_changes_the_words_alone(x):
    first, last = (
        x.hdsign.test(compare="batch", categorical="batch", reference=r) for r in (1, "3")
    )
    assert_same(first, last)
    assert last.comparison.item() == "1 (12), 2 (12) against 3 (12)"


def test_values_may_be_given_in_many_forms(x):
    wanted = x.hdsign.test(compare="arm", covariates=["age", "sex"])
    sheet = x.coords.to_dataset().to_dataframe()
    dates = np.datetime64("2000-01-01") + (x.age.values * 10).round().astype("timedelta64[D]")
    for compare, covariates in [
        (sheet.arm[::-1], sheet[["age", "sex"]].sample(frac=1, random_state=0)),
        (sheet.arm.tolist(), sheet[["age", "sex"]].reset_index(drop=True)),
        (x.arm == "vaccine", {"born": dates, "sex": sheet.sex.astype("category")}),
        (x.arm.values, np.column_stack([x.age, x.sex == "f"])),
        ("arm", [x.age.astype(object), "sex"]),
    ]:
        assert_same(hd.sign_test(x, compare=compare, covariates=covariates), wanted)


def test_a_repeated_covariate_and_a_batch_of_one_just_work(x):
    site = np.where(np.arange(N) == 0, "alone", x.sex)
    months = (x.age * 12 / 7).astype(np.float32)
    for scale in "none", "diagonal":
        wanted = x[1:].hdsign.test(compare="arm", covariates=["age", "sex"], scale=scale)
        more = ["age", months, np.ones(N), "sex", site]
        found = x.hdsign.test(compare="arm", covariates=more, scale=scale)
        assert_same(found, wanted, 1e-5)
    assert "1 sample(s) that the covariates fit exactly" in found.attrs["design"]


@pytest.mark.parametrize(("name", "gap"), [("age", np.nan), ("arm", ""), ("arm", None)])
def test_a_missing_value_of_the_design_is_refused_or_counted(x, name, gap):
    options = {"compare": "arm", "covariates": "age"}
    holed = x.assign_coords({name: ("sample", np.where(np.arange(N) == 2, gap, x[name]))})
    for policy in "raise", "omit_features":
        with pytest.raises(hd.InputError, match=f"1 without '{name}'.*sample 's2'.*'omit'"):
            holed.hdsign.test(nan_policy=policy, **options)
    with pytest.warns(hd.HdsignWarning, match=r"Left out 1 sample\(s\)"):
        found = holed.hdsign.test(nan_policy="omit", **options)
    assert_same(found, x.drop_isel(sample=2).hdsign.test(**options))
    assert "placebo (15), adjusted for age (a number). 1 sample(s) lack" in found.attrs["design"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compare": ["a"] * N}, "only one group, 'a'"),
        ({"compare": np.ones(N)}, "only one value"),
        ({"compare": ["a"] * 20 + ["b"] * 15 + ["c"]}, "Group 'c' of 'group' has only one sample"),
        ({"compare": np.eye(N)[0]}, "rests on only one sample"),
        ({"covariates": {"sex": np.resize([0, 1], N), "site": two_groups(N, 16)}}, "with 'site':"),
        ({"compare": "age", "covariates": "age"}, "'age' is confounded with 'age'"),
        (
            {"compare": "batch", "categorical": "batch", "covariates": [np.arange(N) % 3 == 0]},
            "confounded",
        ),
        (
            {"covariates": "sample"},
            "Too few samples for the covariates.*'sample' has 36 categories",
        ),
        ({"covariates": heavy(N, 32)}, "Too few samples for the covariates: 36 samples, 32 cov"),
        ({"mu": 8.0}, "takes no mu"),
        ({"mu": np.zeros(30)}, "takes no mu"),
        ({"scale": "leave_two_out"}, "compare does not work with scale 'leave_two_out'"),
        ({"weight": np.sqrt}, "not a weight function"),
        ({"reference": "Placebo"}, "Unknown reference in 'arm'.*Did you mean 'placebo'"),
        ({"compare": "age", "reference": 50}, "a trend and has no reference"),
        ({"compare": "arms"}, "Did you mean 'arm'"),
        ({"compare": ["a", "b"]}, "each of 36 samples"),
        ({"categorical": "batch"}, "Unknown categorical"),
        ({"covariates": [np.where(np.arange(N) == 1, np.inf, 1.0)]}, "infinite for sample 's1'"),
        ({"covariates": pd.DataFrame({"age": 1.0}, list("abc"))}, "do not name each sample"),
        ({"compare": None, "covariates": "age"}, "covariates goes with compare"),
        ({"compare": None, "calibration": "permutation"}, "'permutation' goes with compare"),
        ({"by": "arm"}, "In arm 'placebo': 'arm' has only one group"),
    ],
)
def test_an_error_names_its_cause(x, options, message):
    with pytest.raises(hd.InputError, match=message):
        x.hdsign.test(**{"compare": "arm"} | options)


def test_a_design_that_omissions_break_is_an_error_for_a_single_test(x):
    with pytest.raises(hd.InputError, match=r"fails once .* leaves vaccine \(20\)"):
        x.where(x.arm == "vaccine").hdsign.test(compare="arm", nan_policy="omit")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.arange(N) % 3 + 1, "'1', '2', '3' look like codes"),
        (np.arange(N) // 2, "look like codes"),
        ([str(20 + at % 9) for at in range(N - 2)] + [">89"] * 2, "10 categories because of '>89'"),
    ],
)
def test_a_column_that_may_be_misread_is_pointed_out(x, values, message):
    with pytest.warns(hd.HdsignWarning, match=message):
        x.hdsign.test(compare="sex", covariates={"v": values}, calibration="normal")
    x.hdsign.test(compare="sex", covariates={"v": values}, categorical="v", calibration="normal")


def test_groups_are_compared_within_by_and_kept_dims(x):
    cube = xr.concat([x, x**2], "tissue").assign_coords(
        site=("sample", ["far"] * 4 + ["near"] * 32)
    )
    with pytest.warns(hd.HdsignWarning, match="In site 'far': 'arm' has only one group"):
        found = cube.hdsign.test(compare="arm", covariates="age", by="site")
    assert (found.status.sel(site="far") == "design_failed").all()
    wanted = (x[4:] ** 2).hdsign.test(compare="arm", covariates="age")
    assert_same(found.sel(site="near")[{"tissue": 1}], wanted)


def test_changes_are_compared_between_arms(x):
    visits = [(x * 0 + day * x).assign_coords(day=("sample", [day] * N)) for day in (0, 1, 2)]
    levels = xr.concat(visits, "sample").rename(sample="array")[:-1]
    levels = levels.assign_coords(who=("array", levels.array.values))
    with pytest.warns(hd.HdsignWarning, match="missed visit"):
        change = hd.paired_differences(levels, subject="who", visit="day", baseline=0)
    found = change.hdsign.test(compare="arm", covariates="age")
    assert found.comparison.values.tolist() == [
        f"vaccine ({n}) against placebo (16)" for n in (20, 19)
    ]
    wanted = [one.hdsign.test(compare="arm", covariates="age").z.item() for one in (x, x[:-1])]
    np.testing.assert_allclose(found.z, wanted)


def test_by_refuses_a_series_that_does_not_name_the_samples(x):
    with pytest.raises(hd.InputError, match="do not name each sample"):
        hd.sign_test(x - 8, by=pd.Series(x.arm.values))


def test_a_group_may_still_be_called_comparison(x):
    assert hd.sign_test(x - 8, by=x.arm.rename("comparison")).z.dims == ("comparison",)


@pytest.mark.parametrize("adjust", ["bh", "by", "holm", "maxt"])
@pytest.mark.parametrize("first", [6, 18])
@pytest.mark.filterwarnings("ignore:adjust 'maxt' rests on")
def test_a_screen_finds_the_set_that_differs(adjust, first):
    values, groups = heavy(N, 200), two_groups(N, first)
    values[:first, :10] += 3
    sets = {at: range(10 * at, 10 * at + 10) for at in range(20)}
    found = hd.screen(values, sets, compare=groups, adjust=adjust)
    assert np.flatnonzero(found.pvalue_adjusted < 0.05).tolist() == [0]


def test_the_maximum_over_copies_of_a_set_costs_nothing():
    values, groups = heavy(12, 10), two_groups(12, 5)
    values[:5] += 1
    found = hd.screen(values, dict.fromkeys("abc", range(10)), compare=groups, adjust="maxt")
    assert found.pvalue.max() < 0.2
    np.testing.assert_allclose(found.pvalue_adjusted, found.pvalue, atol=0.01)


@pytest.mark.parametrize("scale", ["none", "diagonal"])
@pytest.mark.parametrize(("n", "levels"), [(30, "ab"), (30, "abc"), (300, "ab")])
def test_contributions_add_up_to_the_statistic(n, levels, scale):
    values, groups = heavy(n, 40) + 1e4, np.resize(list(levels), n)
    values[groups == "b", 7] += 5
    values[2, 3], age = np.nan, heavy(n, 1, seed=1)[:, 0]
    options = {"compare": groups, "covariates": [age], "nan_policy": "omit", "scale": scale}
    options["weight"] = ["optimal", "mean"]
    found = hd.contributions(values, **options).compute()
    wanted = hd.sign_test(values, **options).statistic
    np.testing.assert_allclose(found.contribution.sum("feature"), wanted, rtol=1e-8)
    assert found.contribution.argmax("feature")[0] == 7
    if scale == "none":
        radii = Comparison(*(np.delete(v, 2, 0) for v in (values, groups)), [np.delete(age, 2)]).r
        np.testing.assert_allclose(found.radius, np.insert(radii, 2, np.nan))
