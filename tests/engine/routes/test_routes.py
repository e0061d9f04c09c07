"""Every route against the literal double loop, and against the others."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hdsign_dask import InputError
from tests import reference
from tests.helpers import ROUTES, assert_matches, assert_same, heavy, on_route, stored

each_route = pytest.mark.parametrize("route", ROUTES)


@st.composite
def matrices(draw):
    n, p = draw(st.integers(3, 14)), draw(st.integers(1, 24))
    x = heavy(n, p, draw(st.integers(0, 10**6)), shift=draw(st.sampled_from([0, 0.5, 3])))
    dtype = draw(st.sampled_from(["float64", "float32", "int8", "uint8"]))
    if dtype.endswith("int8"):
        x = np.clip(30 * x + (dtype == "uint8") * 100, np.iinfo(dtype).min, np.iinfo(dtype).max)
    elif draw(st.booleans()):
        x[draw(st.integers(0, n - 1))] *= 1e-6
    x[draw(st.lists(st.integers(0, n - 1), max_size=2))] = 0
    x, chunks = x.astype(dtype), (draw(st.integers(1, n)), draw(st.integers(1, p)))
    wrap = draw(st.sampled_from([stored, da.from_array, lambda x, _: x]))
    return x, wrap(x, chunks)


@each_route
@pytest.mark.filterwarnings("ignore::hdsign_dask.HdsignWarning")
@settings(max_examples=40)
@given(
    matrices(),
    st.sampled_from(["optimal", "sign", "mean", -2.0, 0.5]),
    st.sampled_from([200_000, 10**9]),
)
def test_equals_the_double_loop(route, matrix, weight, memory):
    x, wrapped = matrix
    result, loop = (
        on_route(route, wrapped, weight=weight, memory=memory),
        reference.double_loop(x, weight),
    )
    for name in ("statistic", "variance"):
        rounding = 1e-14 * loop[f"{name}_size"]
        assert float(result[name]) == pytest.approx(loop[name], rel=1e-9, abs=rounding)
    if loop["variance"] > 1e-6 * loop["variance_size"]:
        assert float(result.z) == pytest.approx(loop["z"], rel=1e-9, abs=1e-12)
    assert float(result.pvalue) == reference.all_flips_pvalue(x, weight)


@pytest.fixture(scope="module")
def many_rows():
    """More rows than the tall route holds apart: some at mu, and more near it than are apart."""
    x = heavy(270, 12, shift=0.1)
    x[5] *= 1e-6
    x[100:140] *= 1e-2
    x[[0, 269]] = 0
    return x


def vectorised_loop(x, weight):
    """The double sum with one loop left, for sizes at which the literal one is too slow."""
    x, n = x.astype(np.longdouble), len(x)
    radii = np.sqrt((x * x).sum(axis=1))
    safe = np.where(radii > 0, radii, 1)
    u, k = x / safe[:, None], (radii > 0) * safe ** reference.EXPONENTS[weight]
    total = spread = 0
    for i in range(n):
        others = (u.sum(axis=0) - u[i] - u) / (n - 2)
        kk = np.where(np.arange(n) == i, 0, k[i] * k)
        total += kk @ (u @ u[i])
        spread += kk**2 @ (((u[i] - others) * u).sum(axis=1) * ((u - others) @ u[i]))
    statistic, variance = float(total / (n * (n - 1))), float(2 * spread / n**4)
    return {"statistic": statistic, "variance": variance, "z": statistic / variance**0.5}


@each_route
@pytest.mark.filterwarnings("ignore:No value is negative")
@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    chunks=st.tuples(st.integers(20, 300), st.integers(2, 9)),
    near=st.lists(st.integers(0, 279), max_size=3),
    shift=st.sampled_from([0, 0.3, 100]),
    weight=st.sampled_from(list(reference.EXPONENTS)),
)
@pytest.mark.filterwarnings("ignore:A few samples carry", "ignore:The value 0 is frequent")
def test_moments_do_not_cancel(route, seed, chunks, near, shift, weight):
    x = heavy(280, 9, seed, shift)
    x[near] *= 1e-6
    x[[row + 1 for row in near[1:] if row < 279]] = 0
    result = on_route(route, da.from_array(x, chunks), weight=weight, calibration="normal")
    assert_matches(result, vectorised_loop(x, weight))


@pytest.mark.parametrize("route", ["tall", "tiled"])
@pytest.mark.parametrize("calibration", ["normal", "flip"])
def test_routes_agree_on_many_rows(route, calibration, many_rows):
    options = {
        "weight": ["optimal", "adaptive", np.sqrt],
        "calibration": calibration,
        "n_resamples": 700,
    }
    other = on_route(route, stored(many_rows, (50, 5)), **options)
    assert_same(other, on_route("wide", many_rows, **options))


@pytest.mark.parametrize("route", ["tall", "tiled"])
@pytest.mark.parametrize(
    ("p", "factor", "near"), [(10, 0, 1), (200, 0, 1), (200, 0.3, 1), (20, 1, 1e-17)]
)
@pytest.mark.filterwarnings("ignore:A few samples carry")
def test_saddlepoint_of_each_route_is_close_to_that_of_the_full_spectrum(route, p, factor, near):
    x = heavy(500, p, seed=3, shift=0.05, factor=factor)
    x[7] *= near
    wide, other = (on_route(one, x, calibration="saddlepoint") for one in ("wide", route))
    assert np.log(float(other.pvalue)) == pytest.approx(np.log(float(wide.pvalue)), rel=0.03)


@pytest.mark.parametrize("route", ["tall", "tiled"])
@pytest.mark.parametrize(
    ("shift", "near", "method"),
    [(0.0, 1, "saddlepoint"), (0.1, 1, "annealing"), (0.0, 1e-3, "flip")],
)
@pytest.mark.filterwarnings("ignore:A few samples carry")
def test_every_route_resamples_where_the_saddlepoint_is_rough(route, shift, near, method):
    x = heavy(400, 20, shift=shift)
    x[7] *= near
    x[9] = 0.0
    wide, other = on_route("wide", x), on_route(route, stored(x, (90, 7)))
    assert wide.pvalue_method == method
    assert_same(other, wide, 0.03 if method == "saddlepoint" else 1e-9, ["pvalue"])


def test_the_steps_between_sweeps_may_be_shared_out(monkeypatch, many_rows):
    sets = {at: range(at, at + 6) for at in range(5)}
    whole = on_route("tall", many_rows, sets, calibration="normal")
    monkeypatch.setattr("hdsign_dask.engine.routes.stage._ROWS_A_TASK", 100)
    assert_same(on_route("tall", many_rows, sets, calibration="normal"), whole, rtol=0)


@each_route
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_z_does_not_depend_on_the_unit(route, unit, many_rows):
    weights = ["optimal", "sign", "mean", -4]
    plain, scaled = (on_route(route, many_rows * u, weight=weights) for u in (1, unit))
    assert_same(scaled, plain, names=("z", "pvalue"))
    np.testing.assert_allclose(
        scaled.statistic[:3], plain.statistic[:3] * unit ** np.array([-2.0, 0, 2])
    )


@each_route
@pytest.mark.parametrize("n", [12, 300])
@pytest.mark.parametrize("policy", ["omit", "omit_features"])
@pytest.mark.parametrize("scale", ["none", "diagonal"])
def test_omitting_equals_deleting(route, n, policy, scale):
    x = heavy(n, 10, shift=0.2)
    x[:, 8] = 0  # Its NaN must still omit the sample where the feature is left out as constant.
    holed = x.copy()
    holed[[1, n - 2], [8, 2]] = np.nan
    rest = np.delete(x, [1, n - 2], 0) if policy == "omit" else np.delete(x, [8, 2], 1)
    options = {"calibration": "flip", "n_resamples": 300, "scale": scale}
    result = on_route(route, stored(holed, (5, 3)), nan_policy=policy, **options)
    assert_same(
        result, on_route("wide", rest, **options), rtol=1e-7 if scale == "diagonal" else 1e-9
    )


@each_route
@pytest.mark.parametrize("kind", ["numpy", "dask"])
def test_kept_dims_groups_and_a_grid_of_features(route, kind):
    rng = np.random.default_rng(0)
    values, mu = rng.standard_t(3, (4, 3, 16, 2, 5)), rng.normal(size=(4, 5))
    values[1, 2, 3, 1, 4] = np.nan
    arm = np.resize(["b", "a"], 16)
    x = xr.DataArray(values, {"arm": ("who", arm)}, ("lat", "day", "who", "site", "lon"))
    x = x.chunk(lat=3, day=2, who=5, lon=2) if kind == "dask" else x
    options = {
        "mu": mu,
        "by": "arm",
        "dims": ("who", ("lat", "lon")),
        "nan_policy": "omit_features",
    }
    result = on_route(route, x, memory=400_000, **options)
    assert result.z.dims == ("day", "site", "arm")
    for day, site, group in np.ndindex(3, 2, 2):
        rows = (values[:, day, :, site].transpose(1, 0, 2) - mu).reshape(16, -1)[arm == "ab"[group]]
        rows = rows[:, ~np.isnan(rows).any(axis=0)]
        assert float(result.statistic[day, site, group]) == pytest.approx(
            reference.double_loop(rows)["statistic"], rel=1e-9
        )
        assert result.n_features[day, site, group] == rows.shape[1]


@each_route
@pytest.mark.filterwarnings("ignore:No value is negative")
@pytest.mark.parametrize("n", [8, 300])
def test_a_variance_of_zero_is_not_a_huge_z(route, n):
    alike = np.outer(np.linspace(0.3, 7, n), [0.1, 0.7, 1.3])
    result = on_route(route, alike, weight=["optimal", "sign", "mean"])
    assert (result.status == "variance_not_positive").all()
    assert result.z.isnull().all()
    assert (result.pvalue < 0.01).all()
    at_mu = on_route(route, np.zeros((n, 3)))
    assert (at_mu.statistic, at_mu.pvalue, at_mu.n_samples) == (0, 1, n)


@each_route
@pytest.mark.parametrize(
    ("value", "policy", "words"),
    [
        (np.nan, "raise", r"NaN\) at sample 's7', feature 'g5'"),
        (np.inf, "omit", "Infinite value at sample 's7', feature 'g5'"),
        (-np.inf, "omit_features", "Infinite value at sample 's7', feature 'g5'"),
        (1e200, "raise", "Overflow at sample 's7', feature 'g5'"),
        (1e-200, "raise", "Underflow at sample 's7'"),
    ],
)
def test_a_bad_value_is_named(route, value, policy, words):
    values = heavy(10, 8)
    values[7], values[7, 5] = 0, value
    labels = {"sample": [f"s{i}" for i in range(10)], "feature": [f"g{i}" for i in range(8)]}
    with pytest.raises(InputError, match=words):
        on_route(route, xr.DataArray(values, labels).chunk(3), nan_policy=policy)
