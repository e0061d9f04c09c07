"""The fast comparison of over 2,000 samples, against the form with ten rounds and the whole N."""

import numpy as np
import pytest

import hdsign_dask as hd
from hdsign_dask.stats import centring
from hdsign_dask.stats.comparison import moments, radii
from tests.helpers import assert_same, heavy, on_route, stored, two_groups

pytestmark = pytest.mark.filterwarnings("ignore:A few samples carry")

N = 2100


def take_ten_rounds(monkeypatch):
    for module in centring, radii, moments:
        monkeypatch.setattr(module, "MANY_SAMPLES", N)


def study(kind, p=40):
    rng = np.random.default_rng(0)
    x, options = heavy(N, p, rng, factor=0.5), {"compare": two_groups(N, 700)}
    x[:700] += 0.12
    if kind == "correlation":
        x[:700] += 3 * rng.normal(size=(700, 1))
    elif kind == "outlier":
        x[5] *= 1e6
    elif kind == "few cases":
        options["compare"] = two_groups(N, 50)
    elif kind == "three groups":
        options["compare"] = np.repeat(list("abc"), N // 3)
    elif kind == "covariates":
        options["covariates"] = rng.normal(size=(N, 12))
    else:
        options |= {"flips": {"calibration": "flip"}, "maxt": {"adjust": "maxt"}}[kind]
    return x, options


@pytest.mark.parametrize(
    "kind", ["correlation", "outlier", "few cases", "three groups", "covariates", "flips", "maxt"]
)
def test_it_keeps_its_tolerance(kind, monkeypatch):
    x, options = study(kind)
    options |= {"weight": ["optimal", "mean"], "n_resamples": 999}
    sets = {"many": range(40), "few": range(6)}
    fast = hd.screen(x, sets, **options)
    take_ten_rounds(monkeypatch)
    slow = hd.screen(x, sets, **options)
    assert (abs(fast.z - slow.z) <= 1e-4 * np.maximum(abs(slow.z), 1)).all()
    assert (fast.z != slow.z).any()
    for name in "pvalue", "pvalue_adjusted":
        np.testing.assert_allclose(np.log(fast[name]), np.log(slow[name]), rtol=0.02, atol=0.02)


def test_so_it_does_with_small_batches(monkeypatch):
    rng = np.random.default_rng(0)
    batches = np.repeat(np.arange(40), np.resize([2, 3, 4, 5], 40))
    batches = [f"batch {at}" for at in np.append(batches, np.full(N - len(batches), 40))]
    x = heavy(N, 20, factor=0.5)
    options = {"compare": rng.permutation(two_groups(N)), "covariates": [batches]}
    fast = hd.sign_test(x, calibration="normal", **options).z.item()
    take_ten_rounds(monkeypatch)
    slow = hd.sign_test(x, calibration="normal", **options).z.item()
    assert fast == pytest.approx(slow, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"scale": "diagonal", "feature_weights": np.arange(40) % 3},
        {"nan_policy": "omit"},
        {"nan_policy": "omit_features"},
        {"nan_policy": "omit_values"},
    ],
)
def test_a_gathered_set_equals_a_streamed_one(options):
    x, design = study("three groups")
    if "nan_policy" in options:
        x[[3, 900, 1500], [1, 1, 17]] = np.nan
    x, sets = stored(x, (500, 15)), {"all": range(40)}
    gathered, streamed = (on_route(one, x, sets, **design, **options) for one in (None, "tall"))
    assert gathered.attrs["route"] == "gather"
    assert_same(gathered, streamed, 1e-6, ("statistic", "z", "pvalue", "r_squared"))


def test_tiles_take_fewer_reads_than_ten_rounds(monkeypatch):
    def run():
        x = stored(heavy(N, 100), (N, 100))
        found = on_route("tiled", x, compare=two_groups(N), calibration="normal")
        return found.z.item(), max(x.store.reads.values())

    z, reads = run()
    take_ten_rounds(monkeypatch)
    ten_rounds, more_reads = run()
    assert z == pytest.approx(ten_rounds, abs=1e-4)
    assert reads <= more_reads - 4
