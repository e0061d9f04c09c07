"""A set with nothing to test gets a status under every option, and never ends a screen."""

import numpy as np
import pytest

from hdsign_dask.stats import effects
from hdsign_dask.stats.design import Design
from hdsign_dask.stats.terms import Term
from tests.helpers import heavy, on_route, two_groups

SETS = {"at mu": range(3), "no weight": range(3, 6), "unseen": range(6, 9), "fine": range(9, 14)}


@pytest.mark.parametrize(
    ("n", "route"), [(12, None), (20, "wide"), (270, None), (270, "tall"), (270, "tiled")]
)
@pytest.mark.parametrize("compares", [False, True])
@pytest.mark.filterwarnings("ignore::hdsign_dask.HdsignWarning")
def test_the_other_sets_are_tested(n, route, compares):
    x = heavy(n, 14)
    x[:, :3], x[:, 6:9] = 0.0, np.nan
    common = {"feature_weights": np.arange(14) // 3 != 1, "leading": 2, "n_resamples": 99}
    common["compare"] = two_groups(n) if compares else None
    choices = [
        {"alternative": "any", "nan_policy": "omit_values"},
        {"alternative": "any", "nan_policy": "omit_features", "scale": "diagonal"},
        {"alternative": "sparse", "nan_policy": "omit", "adjust": "maxt"},
        {"alternative": "directional", "nan_policy": "omit_values", "adjust": "maxt"},
        {"nan_policy": "omit_values", "scale": "diagonal", "calibration": "flip"},
    ]
    for options in choices:
        found = on_route(route, x, SETS, **common, **options)
        assert (found.status == "ok").values.tolist() == [False, False, False, True], options
        assert not (found.pvalue[:3] < 1).any(), options
        assert 0 < found.pvalue[3] <= 1
        assert set(found.leading_up.values[:3]) | set(found.leading_down.values[:3]) == {""}


@pytest.mark.parametrize("alternative", ["dense", "sparse", "directional", "any"])
def test_a_set_at_mu_has_one_status_under_every_alternative(alternative):
    x = heavy(12, 14)
    x[:, :3] = 0.0
    found = on_route(None, x, SETS, alternative=alternative).sel(set="at mu")
    assert (found.status, found.pvalue) == ("variance_not_positive", 1)


def test_hubers_regression_solves_its_equations_also_where_its_scale_cycles():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(np.column_stack([np.ones(12), rng.normal(size=(12, 3))]))[0]
    values = rng.standard_t(2, (4000, 12))
    residuals = effects._huber_residuals(values, basis)
    assert np.isfinite(residuals).all()
    limits = 1.345 / 0.6745 * np.median(np.abs(residuals), axis=1, keepdims=True)
    errors = np.abs(np.clip(residuals, -limits, limits) @ basis).max(axis=1) / limits[:, 0]
    assert np.mean(errors > 1e-3) < 0.005  # The others solve them at a scale that was held fixed.


def test_a_regression_that_does_not_converge_gives_nan(monkeypatch):
    monkeypatch.setattr(effects, "_MOST_ROUNDS", 2)
    design = Design(Term("dose", np.arange(12.0)))
    assert np.isnan(effects.mean_shifts(heavy(5, 12) ** 3, np.arange(12), design)).all()
