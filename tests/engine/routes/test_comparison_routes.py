"""A comparison gives the same on every route, whatever the chunks, levels and omissions."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdsign_dask as hd
from hdsign_dask.engine.runtime.graph import checkpointed
from hdsign_dask.pipeline.runs.checkpoints import Folder
from tests.helpers import ROUTES, assert_same, heavy, on_route, stored, two_groups
from tests.reference_comparison import Comparison

EXACT = ("statistic", "variance", "z", "r_squared", "effective_samples")
WEIGHTS = ["optimal", "sign", "mean"]


def study(n, p, seed=0, tested="two", shift=0.0, factor=0.0):
    """Data and a design with a confounder and a batch; ``factor`` acts on half of the samples."""
    rng = np.random.default_rng([seed, 1])
    codes = rng.permutation(np.arange(n) % (3 if tested == "three" else 2))
    age, batch = rng.standard_normal(n) + codes, rng.permutation(np.resize(list("uvw"), n))
    x = np.where(codes[:, None] == 1, heavy(n, p, seed), heavy(n, p, seed, factor=factor))
    x += age[:, None] + shift * np.outer(codes, rng.standard_normal(p))
    compare = codes + rng.random(n) if tested == "trend" else np.array(list("abc"))[codes]
    return x, {"compare": compare, "covariates": [age, batch]}


def chunked(x, rows=97, columns=7):
    return da.from_array(x, (rows, columns))


@settings(max_examples=12)
@given(
    n=st.sampled_from([16, 41, 270, 430]),
    p=st.integers(1, 50),
    tested=st.sampled_from(["two", "three", "trend"]),
    weight=st.sampled_from([*WEIGHTS, -2.0, 0.5]),
    adjusted=st.booleans(),
    seed=st.integers(0, 999),
)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.filterwarnings("ignore:A few samples carry")
def test_every_route_is_the_literal_method(route, n, p, tested, weight, adjusted, seed):
    x, design = study(n, p, seed, tested, shift=0.2)
    design["covariates"] = design["covariates"] if adjusted else []
    found = on_route(route, chunked(x), weight=weight, calibration="normal", **design)
    for name, value in Comparison(x, *design.values(), weight).numbers().items():
        assert found[name].item() == pytest.approx(value, rel=1e-7), name


@settings(max_examples=3)
@given(seed=st.integers(0, 999), tested=st.sampled_from(["two", "three", "trend"]))
@pytest.mark.parametrize("scale", ["none", "diagonal"])
@pytest.mark.parametrize("route", ROUTES)
def test_covariates_levels_and_order_change_nothing(route, scale, seed, tested):
    (x, design), rng = study(280, 12, seed, tested, shift=0.2), np.random.default_rng(seed)
    (age, batch), order = design["covariates"], rng.permutation(280)
    options = {"weight": WEIGHTS, "scale": scale, "calibration": "normal"}
    moved = x + 1e6 + np.column_stack([age, batch == "v"]) @ rng.normal(0, 1000, (2, 12))
    again = {"compare": design["compare"][order], "covariates": [age[order], batch[order]]}
    found = on_route(route, moved[order], **again, **options)
    assert_same(found, on_route("wide", x, **design, **options), 1e-6, EXACT)


@pytest.mark.parametrize(
    ("p", "tested", "shift", "factor"),
    [
        (3, "two", 0.25, 0),
        (30, "two", 0.14, 0),
        (30, "two", 0.25, 1.5),
        (150, "two", 0.14, 0.5),
        (60, "three", 0.1, 0.5),
        (500, "trend", 0.08, 0.3),
    ],
)
@pytest.mark.parametrize("calibration", ["auto", "saddlepoint"])
def test_the_pvalues_of_the_routes_are_close(p, tested, shift, factor, calibration):
    x, design = study(400, p, 0, tested, shift, factor)
    design["calibration"] = calibration
    wide, *others = (on_route(route, x, weight=WEIGHTS, **design).pvalue for route in ROUTES)
    compared = wide > 1e-6
    assert compared.any()
    assert wide.min() < 0.05
    for other in others:
        assert (np.abs(np.log(other / wide))[compared] < np.log(1.5)).all()


@pytest.mark.parametrize("calibration", ["flip", "permutation"])
def test_draws_and_the_maximum_over_sets_agree_between_routes(calibration):
    x, design = study(300, 24, shift=0.12)
    sets = {"first": range(12), "second": range(8, 24)}
    options = {"calibration": calibration, "n_resamples": 999, "adjust": "maxt", **design}
    wide = on_route("wide", x, sets, **options)
    assert (wide.pvalue_adjusted > wide.pvalue).any()
    for route, rtol in (
        [("tiled", 1e-9)] if calibration == "permutation" else [("tall", 0.35), ("tiled", 0.35)]
    ):
        assert_same(on_route(route, x, sets, **options), wide, rtol, ["pvalue", "pvalue_adjusted"])


@pytest.mark.parametrize("scale", ["none", "diagonal"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("policy", "gaps"), [("omit", 5), ("omit", 120), ("omit_features", 3)])
def test_omitting_is_deleting(route, scale, policy, gaps):
    x, design = study(300, 20, shift=0.1)
    x[:, 11] = 5.3
    rows, columns = np.arange(gaps) * 2, np.arange(gaps) % 10
    holed = x + 100
    holed[rows, columns] = np.nan
    kept = np.delete(np.arange(300), rows if policy == "omit" else [])
    rest = x[kept] if policy == "omit" else np.delete(x, columns, 1)
    own = {
        "compare": design["compare"][kept],
        "covariates": [c[kept] for c in design["covariates"]],
    }
    found = on_route(route, chunked(holed), nan_policy=policy, scale=scale, **design)
    wanted = on_route("wide", rest, scale=scale, **own)
    assert_same(found, wanted, 1e-7, [*EXACT, *["pvalue"] * (len(kept) <= 256)])
    assert found.comparison == wanted.comparison
    assert scale == "none" or found.n_constant == 1


@pytest.mark.parametrize("route", ROUTES)
def test_a_set_whose_design_fails_gets_a_status(route):
    x, groups = heavy(300, 12), two_groups(300, 20)
    x[:20, 0] = x[1:20, 3] = x[:, 6] = np.nan
    sets = {"lost": [0, 1], "one left": [3, 4], "nobody": [6, 7], "fine": [9, 10]}
    found = on_route(
        route, x, sets, compare=groups, nan_policy="omit", adjust="maxt", n_resamples=99
    )
    assert found.status.values.tolist() == ["design_failed"] * 3 + ["ok"]
    assert found.comparison.values[:2].tolist() == ["b (280)", "b (280) against a (1)"]
    assert found.pvalue_adjusted.isnull().values.tolist() == [True] * 3 + [False]


@pytest.mark.parametrize("route", [*ROUTES, None])
def test_rounding_is_not_taken_for_a_difference(route):
    _, design = study(300, 1)
    explained = 7.1 + np.outer(design["covariates"][0], [0.0, 0.3, 1e5])
    found = on_route(route, explained, {"all": range(3)}, **design).squeeze()
    assert (found.status, found.statistic, found.pvalue) == ("variance_not_positive", 0, 1)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("unit", "outlier"), [(1e-120, 1), (1e120, 1), (1, 1e5)])
def test_units_and_an_outlier_lose_no_digits(route, unit, outlier):
    x, design = study(300, 20, shift=0.1)
    x[3] *= outlier
    found = on_route(route, x * unit, weight=WEIGHTS, **design)
    for weight, result in zip(WEIGHTS, found.z.values, strict=True):
        assert result == pytest.approx(Comparison(x, *design.values(), weight).numbers()["z"], 1e-5)
    np.testing.assert_allclose(
        found.pvalue, on_route("wide", x, weight=WEIGHTS, **design).pvalue, 0.5
    )


@pytest.mark.parametrize("scale", ["none", "diagonal"])
@pytest.mark.parametrize("n", [30, 300])
def test_gathered_sets_are_tests_of_their_columns(n, scale):
    x, design = study(n, 200, shift=0.05)
    x[4, 7] = np.nan
    sets = {"a": range(10), "b": range(10, 40), "c": range(20, 200), "d": range(30, 36)}
    options = {"scale": scale, "nan_policy": "omit", "weight": ["adaptive", 0.5], **design}
    found = hd.screen(stored(x, (n, 30)), sets, **options)
    assert found.attrs["route"] == "gather"
    for name, members in sets.items():
        assert_same(found.sel(set=name), hd.sign_test(x[:, members], **options), 1e-7)


def test_a_wide_comparison_reads_once_and_a_lazy_one_not_until_asked():
    for n, p in (40, 600), (600, 10):
        x, design = study(n, p)
        store = stored(x, (100, 100))
        lazy = hd.sign_test(store, compute=False, **design)
        assert not store.store.reads
        assert_same(lazy.compute(), hd.sign_test(x, **design))
        assert set(store.store.reads.values()) == {1}


@pytest.mark.parametrize("route", ROUTES)
def test_a_comparison_resumes_from_its_checkpoints(route, tmp_path):
    (x, design), results = study(300, 20, shift=0.1), []
    for _ in range(2):
        with checkpointed(Folder(tmp_path)):
            results.append(on_route(route, chunked(x), **design))
        saved = sorted(tmp_path.glob("*.pickle"), key=lambda path: int(path.stem))
        assert len(saved) > 1
        for path in saved[len(saved) // 2 :]:
            path.unlink()
    assert_same(*results, rtol=0)


@pytest.mark.parametrize(("p", "route"), [(20, "tall"), (700, "tiled")])
def test_many_samples_need_no_square_matrix(p, route):
    x, design = study(2500, p, shift=0.02)  # The Gram matrix alone would take 50 MB.
    found = hd.sign_test(stored(x, (250, 100)), memory="45MB", **design)
    assert found.attrs["route"] == route
    wanted = on_route("wide", x, calibration="normal", memory=10**10, **design)
    np.testing.assert_allclose([found[n] for n in EXACT], [wanted[n] for n in EXACT], rtol=1e-7)
