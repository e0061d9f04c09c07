"""The competitive screen agrees with its formulas, keeps its level, and finds what stands out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import hdsign_dask as hd
from hdsign_dask.engine.reducers import background
from hdsign_dask.stats.competitive import _draws
from tests import reference_comparison as literal
from tests.helpers import assert_same, heavy, on_route, related, stored, two_groups

SETS = {"moved": range(20), "still": range(20, 50), "both": range(10, 30)}
ON = {"competitive": True}


def study(n=24, p=300, gaps=0.0, strength=2):
    """Every feature moves a little, and the first twenty move more."""
    rng, groups = np.random.default_rng(3), two_groups(n)
    shifts = rng.normal(size=p) + 4.0 * (np.arange(p) < 20)
    x = heavy(n, p, factor=0.3) + np.outer(groups == "b", shifts) * strength / n**0.5
    x[rng.random(x.shape) < gaps] = np.nan
    return x, {"compare": groups, "covariates": [rng.normal(size=n)]}


def by_the_formulas(x, tested, covariates, members, alternative, units=None):
    """One feature at a time, with the draws of the product."""
    n, p = x.shape
    model = literal.WithGaps(x, np.ones(n) if tested is None else tested, covariates)
    if tested is None:
        model.z, seen = np.zeros((n, 0)), ~np.isnan(x)
        model.s = (np.nansum(x**2, axis=1) / seen.sum(axis=1)) ** -0.5
    elif not np.isnan(x).any():
        model.s = literal.Comparison(x, tested, covariates).s
    units = np.arange(n) if units is None else pd.factorize(units)[0]
    draws, fits = _draws(0, units.max() + 1)[units], list(model.fits(model.s))
    steadying = 4 * np.median([e @ e / (seen.sum() - q.shape[1]) for q, _, e, seen in fits])
    scores, signs = np.zeros((2, p, 1001))
    for f, (q, c, e, seen) in enumerate(fits):
        u = draws * c * np.sign(c.T @ (model.s[:, None] * model.g))
        u -= q @ q.T @ u
        rho = e @ u / np.linalg.norm(u, axis=0) / np.sqrt(e @ e + steadying)
        scores[f], signs[f] = -seen.sum() * np.log(1 - rho**2), np.sign(rho)
    scores = np.minimum(scores, np.quantile(scores[:, 0], 0.99))
    scores = signs * np.sqrt(scores) if alternative == "directional" else scores
    scores -= scores.mean(axis=0)
    m, (observed, *drawn) = len(members), scores[members].mean(axis=0)
    x2, x3 = (max(np.mean(scores[:, 0] ** k) - np.mean(scores[:, 1:] ** k), 0) for k in (2, 3))
    variance = np.var(drawn) + x2 * (1 - m / p) / m
    z, skewness = (
        (observed - np.mean(drawn)) / variance**0.5,
        (stats.moment(drawn, 3) + x3 / m**2) / variance**1.5,
    )
    pvalue = (
        stats.pearson3.sf(z, max(skewness, 0))
        if alternative == "dense"
        else 2 * stats.norm.sf(abs(z))
    )
    return {"statistic": observed, "variance": variance, "z": z, "pvalue": pvalue}


@pytest.mark.parametrize("alternative", ["dense", "directional"])
@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("kind", ["one sample", "groups", "units"])
def test_the_numbers_are_those_of_the_formulas(kind, gaps, alternative):
    x, design = study(gaps=gaps)
    design = {"compare": None, "covariates": []} if kind == "one sample" else design
    units = np.arange(24) // 2 if kind == "units" else None
    result = hd.screen(
        x, SETS, alternative=alternative, nan_policy="omit_values", unit=units, **design, **ON
    )
    for name, members in SETS.items():
        expected = by_the_formulas(x, *design.values(), members, alternative, units)
        for key, value in expected.items():
            assert result[key].sel(set=name).item() == pytest.approx(value, rel=1e-6), key
    assert set(result.pvalue_method.values) == {"competitive"}
    assert set(result.n_background.values) == {300}


def test_the_leukaemia_study_gives_the_reference_values(data, expected_designs):
    expected = expected_designs["competitive"]
    x = pd.read_csv(data / "leukaemia_expression.csv.gz", index_col=0)
    groups = pd.read_csv(data / "leukaemia_samples.csv", index_col=0).group[x.columns] == "BCR/ABL"
    sets = {at: range(at, at + 40) for at in (0, 680, 720)}
    for alternative in "dense", "directional":
        result = hd.screen(
            x.to_numpy().T, sets, compare=groups.values, alternative=alternative, **ON
        )
        assert np.abs(np.log(result.pvalue / expected[alternative])).max() < np.log(1.3)


def test_the_effects_and_leading_features_are_those_of_any_screen():
    x, design = study(strength=4)
    result, ordinary = (hd.screen(x, SETS, leading=4, **design, **more) for more in (ON, {}))
    same = ["mean_shift", "mean_shift_low", "r_squared", "leading_up", "leading_down", "n_samples"]
    assert result[same].equals(ordinary[same])
    assert (ordinary.pvalue < 0.01).all()
    assert (result.pvalue[:2] < 0.01).values.tolist() == [True, False]


@pytest.mark.parametrize(
    "options", [{}, {"nan_policy": "omit_values"}, {"scale": "diagonal", "leading": 2}]
)
@pytest.mark.parametrize("n", [24, 320])
def test_chunks_routes_and_the_order_of_the_sets_change_nothing(n, options, monkeypatch):
    monkeypatch.setattr(background, "sampled_features", lambda _n, p: p // 2)
    x, design = study(n, gaps=0.1 * ("nan_policy" in options))
    expected = hd.screen(x, SETS, **design, **options, **ON)
    turned = dict(reversed(SETS.items()))
    for route in None, "wide":
        result = on_route(route, stored(x, (n, 37)), turned, **design, **options, **ON)
        assert_same(result.sel(set=list(SETS)), expected, 1e-7)


@pytest.mark.parametrize("n", [24, 290])
def test_a_wide_cohort_is_read_three_times(n):
    x, design = study(n)
    x = stored(x, (n, 50))
    hd.screen(x, SETS, leading=3, **design, **ON)
    assert max(x.store.reads.values()) == 3


@pytest.mark.parametrize("nan_policy", ["omit", "omit_features"])
def test_what_is_omitted_anywhere_is_omitted_everywhere(nan_policy):
    x, rows, columns = study()[0], np.ones(24, bool), np.ones(300, bool)
    (rows if nan_policy == "omit" else columns)[-1] = False
    expected = hd.screen(x[rows][:, columns], SETS, compare=two_groups(24)[rows], **ON)
    x[-1, -1] = np.nan
    result = hd.screen(x, SETS, compare=two_groups(24), nan_policy=nan_policy, **ON)
    assert_same(result, expected, names=("z", "pvalue", "mean_shift", "n_background"))
    with pytest.raises(hd.InputError, match="feature 299"):
        hd.screen(x, SETS, compare=two_groups(24), **ON)


def test_features_without_spread_or_weight_are_not_in_the_background():
    x, design = study()
    expected = hd.screen(x, SETS, **design, **ON)
    more = np.hstack([x, np.full((24, 5), 7.3), heavy(24, 5)])
    result = hd.screen(more, SETS, feature_weights=[3] * 305 + [0] * 5, **design, **ON)
    assert_same(result, expected, names=("z", "pvalue", "n_background"))


def test_the_weights_of_the_features_weight_a_sets_mean():
    x, design = study()
    sets = {"first": range(10), "second": range(20, 30), "both": [*range(10), *range(20, 30)]}
    found = hd.screen(
        x, sets, feature_weights=1 + 2 * (np.arange(300) < 10), **design, **ON
    ).statistic.values
    assert found[2] == pytest.approx(0.75 * found[0] + 0.25 * found[1])


def test_each_slice_group_and_contrast_has_a_background_of_its_own():
    x = xr.DataArray(heavy(48, 300).reshape(2, 24, 300), dims=("visit", "sample", "feature"))
    x = x.assign_coords(dose=("sample", list("abc") * 8), site=("sample", np.arange(24) // 12))
    options = {"weight": "adaptive", **ON}
    result = hd.screen(
        x, hd.Windows(100), compare="dose", contrasts="reference", by="site", **options
    )
    own = x[1, 12:]
    alone = hd.screen(
        own, hd.Windows(100), compare=own.dose == "c", covariates=own.dose == "b", **options
    )
    assert_same(result.isel(visit=1, site=1, contrast=1), alone)


@pytest.mark.parametrize("kind", ["null", "all moved", "units", "gaps"])
def test_it_keeps_its_level(kind):
    rng = np.random.default_rng(0)
    x, units = related([3] * 16 if kind == "units" else [1] * 24, 6000, alike=kind == "units")
    x += np.repeat(rng.normal(size=(len(x), 600)), 10, axis=1) * 0.5  # Each set moves together.
    groups = units % 2 == 0
    if kind == "all moved":
        x += np.outer(groups, rng.normal(size=6000))
    if kind == "gaps":
        x[rng.random(x.shape) < np.where(groups, 0.3, 0.1)[:, None]] = np.nan
    options = {"unit": units, "nan_policy": "omit_values" if kind == "gaps" else "raise"}
    result = hd.screen(x, hd.Windows(10), compare=groups, **options, **ON)
    assert (
        0.02 < np.mean(result.pvalue.values <= 0.05) < 0.077
    )  # Three standard errors either side.


def test_a_small_background_and_a_set_that_is_most_of_it_are_named():
    x, design = study()
    with pytest.warns(hd.HdsignWarning, match="background has only 60 features"):
        hd.screen(x[:, :60], SETS, **design, **ON)
    with pytest.warns(hd.HdsignWarning, match=r"In 2 test\(s\) the set is most of the background"):
        result = hd.screen(x, {"most": range(200), "all": range(300)}, **design, **ON)
    assert result.pvalue.values[1] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compare": list("abc") * 8}, "two at a time with contrasts"),
        ({"alternative": "sparse"}, "cannot go with alternative 'sparse'"),
        ({"alternative": "any"}, "cannot go with alternative 'any'"),
        ({"adjust": "maxt"}, "cannot go with adjust 'maxt'"),
        ({"scale": "leave_two_out"}, "cannot go with scale"),
        ({"calibration": "flip"}, "cannot go with calibration 'flip'"),
        ({"weight": np.sqrt}, "cannot go with a weight function"),
        ({"competitive": "no"}, "must be True or False"),
    ],
)
def test_what_does_not_combine_is_refused(options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.screen(study()[0], SETS, **ON | options)


def test_a_screen_of_mostly_hits_names_this_option(hdsign, tmp_path):
    hd.simulate("x.zarr", n_samples=24, n_features=600, shifted=1)
    done = hdsign("screen", "x.zarr", "--sets-by", "module", "--report", "r.html")
    assert "Most sets are hits (100% of the tests)" in done.err
    assert "use competitive (--competitive)" in (tmp_path / "r.html").read_text("utf-8")
    done = hdsign("screen", "x.zarr", "--sets-by", "module", "--competitive", "--report", "c.html")
    assert "Most sets" not in done.err
    for text in done.err, (tmp_path / "c.html").read_text("utf-8"):
        assert "against a background of 600 features" in text


def test_protein_biosynthesis_follows_the_growth_rate_of_yeast(hdsign, data):
    values, sheet, sets = (
        data / "yeast" / one for one in ("expression.csv.gz", "samples.csv", "sets.csv")
    )
    done = hdsign(
        *("screen", values, "--samples", sheet, "--sets", sets, "--nan-policy", "omit_values"),
        *("--compare", "rate", "--covariates", "nutrient", "--competitive"),
        *("--alternative", "directional", "--top", 3),
    )
    assert "\nprotein biosynthesis  " in done.out
