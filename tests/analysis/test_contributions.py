import numpy as np
import pytest
import xarray as xr

import hdsign_dask as hd
from tests.helpers import heavy, stored


def test_shares_radii_and_weights_by_definition():
    x = heavy(9, 7, shift=0.3)
    x[2] *= 1e-9
    array = stored(x, (4, 2))
    found = hd.contributions(array, memory="10kB")
    assert not array.store.reads
    radii = np.linalg.norm(x, axis=1)
    v = x / radii[:, None] ** 2
    np.testing.assert_allclose(
        found.contribution,
        sum(v[i] * v[j] for i in range(9) for j in range(9) if i != j) / 72,
        rtol=1e-9,
    )
    np.testing.assert_allclose(found.radius, radii)
    np.testing.assert_allclose(found.sample_weight, 1 / radii)


@pytest.mark.parametrize("scale", ["none", "diagonal"])
@pytest.mark.parametrize("policy", ["omit", "omit_features"])
def test_shares_add_up_to_the_statistic(scale, policy):
    values = heavy(16, 60, shift=0.2).reshape(16, 3, 4, 5)
    values[3, 1, 2, 2] = np.nan
    x = xr.DataArray(
        values, {"arm": ("sample", [0, 1] * 8), "day": [1, 2, 3]}, ("sample", "day", "lat", "lon")
    )
    options = {
        "feature_dim": ("lon", "lat"),
        "by": "arm",
        "weight": ["mean", -1],
        "mu": 0.1,
        "scale": scale,
        "nan_policy": policy,
    }
    found = hd.contributions(x.chunk(day=2, lat=3, lon=2), memory="20kB", **options).compute()
    xr.testing.assert_allclose(
        found.contribution.sum(("lat", "lon")), hd.sign_test(x, **options).statistic, rtol=1e-9
    )
    assert found.radius.isnull().sum() == (policy == "omit")


def test_errors():
    x = heavy(6, 4)
    with pytest.raises(hd.InputError, match="best_weight"):
        hd.contributions(x, weight="adaptive")
    with pytest.raises(hd.InputError, match="'diagonal'"):
        hd.contributions(x, scale="leave_two_out")
    x[1, 2] = np.nan
    with pytest.raises(hd.InputError, match="sample 1, feature 2"):
        hd.contributions(x).compute()
