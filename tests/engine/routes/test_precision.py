"""Single precision moves z by next to nothing, whatever the levels, units and gaps."""

import numpy as np
import pytest

import hdsign_dask as hd
from tests.helpers import ROUTES, heavy, on_route, stored, two_groups

N = 300
DESIGNS = [{}, {"compare": two_groups(N), "covariates": heavy(N, 2, seed=1)}]


def both(route, x, **options):
    sets = {"all": range(x.shape[1])} if route is None else None
    options |= {"weight": ["optimal", "mean"], "calibration": "saddlepoint"}
    return (on_route(route, x, sets, precision=one, **options) for one in ("single", "double"))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("route", [*ROUTES, None])
@pytest.mark.parametrize("scale", ["none", "diagonal"])
def test_float32_is_used_and_moves_little(route, design, scale):
    x = heavy(N, 80, shift=0.03).astype(np.float32)
    x[5, 3], x[:, 9] = np.nan, x[:, 8]
    single, double = both(route, stored(x, (100, 30)), nan_policy="omit", scale=scale, **design)
    assert 1e-12 < np.abs(single.z - double.z).max() < 1e-4
    np.testing.assert_allclose(single.pvalue, double.pvalue, rtol=1e-3)
    assert (single.n_samples == N - 1).all()


def with_row(x, factor):
    return x * np.where(np.arange(len(x)) == 3, factor, 1.0)[:, None]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("route", [*ROUTES, None])
@pytest.mark.parametrize(
    "changed",
    [
        lambda x: x * 1e30,
        lambda x: x * 1e-30,
        lambda x: (x * 1e19).astype(np.float32),
        lambda x: x + 1e4,
        lambda x: (x * 100 + 20_000).astype(np.uint16),
        lambda x: with_row(x, 1e5),
        lambda x: with_row(x, 1e-50),
        lambda x: with_row(x, 0.0),
    ],
)
@pytest.mark.filterwarnings("ignore:No value is negative")
@pytest.mark.filterwarnings("ignore:(A few samples carry|The values are whole)")
def test_nothing_overflows_or_is_lost(route, design, changed):
    single, double = both(route, changed(heavy(N, 40, shift=0.03)), **design)
    np.testing.assert_allclose(single.z, double.z, rtol=1e-6, atol=1e-4)
    assert np.isfinite(double.z).all()


@pytest.mark.parametrize("route", ROUTES)
def test_mu_is_subtracted_before_the_cast(route):
    single, double = both(route, heavy(N, 40, shift=0.03) + 1e8, mu=1e8)
    assert 1e-12 < np.abs(single.z - double.z).max() < 1e-4


def test_long_sums_are_added_in_float64_and_a_bad_value_is_still_named():
    x = heavy(8, 400_000, shift=0.01).astype(np.float32)
    single, double = both("wide", x)
    np.testing.assert_allclose(single.z, double.z, atol=1e-4)
    x[2, 77] = np.inf
    with pytest.raises(hd.InputError, match="sample 2, feature 77"):
        hd.sign_test(x, precision="single")
