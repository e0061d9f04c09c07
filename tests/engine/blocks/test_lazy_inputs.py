"""Every lazy input gives what its computed form gives."""

import functools
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import hdsign_dask as hd
from hdsign_dask.analysis.cohort import Cohort
from tests.helpers import ROUTES, assert_same, heavy, on_route, stored

X = heavy(600, 12, shift=0.05)


def signed():
    signs = da.random.default_rng(0).choice([-1.0, 1.0], (600, 1))
    return da.from_array(X, chunks=(100, 4)) * signs


@pytest.mark.parametrize("route", ROUTES)
def test_a_random_step_is_taken_once(route):
    assert_same(on_route(route, signed()), on_route(route, signed().compute()), 1e-6)


@pytest.mark.parametrize("memory", ["1GB", "440kB"])
@pytest.mark.parametrize("scale", ["none", "diagonal"])
def test_a_loader_runs_once(memory, scale):
    loads = []

    def load():
        loads.append(X * np.random.default_rng(len(loads)).choice([-1, 1], (600, 1)))
        return loads[-1]

    x = da.from_delayed(dask.delayed(load)(), X.shape, float).rechunk((50, 12))
    found = hd.sign_test(x, scale=scale, memory=memory, calibration="normal")
    assert len(loads) == 1
    assert_same(found, hd.sign_test(loads[0], scale=scale, calibration="normal"), 1e-7)


def test_a_getter_of_ones_own_is_used():
    array = zarr.array(X, chunks=(100, 4))
    x = da.from_array(array, chunks=(100, 4), getitem=lambda a, at, *_, **__: np.tanh(a[at]))
    assert_same(hd.sign_test(x), hd.sign_test(np.tanh(X)), 1e-7)


def test_plain_array_steps_are_still_redone_and_not_held():
    x = xr.DataArray(da.from_zarr(stored(X, (100, 4))), dims=("sample", "feature"))
    steps = np.log1p(abs(x - x.mean("sample"))).where(x > -9).astype("f4")[::-1, [3, 1, 7]]
    assert Cohort.of(steps.chunk(sample=70), None, None).source().repeats
    assert (
        not Cohort.of(xr.apply_ufunc(lambda b: b, x, dask="parallelized"), None, None)
        .source()
        .repeats
    )


def test_dasks_query_planning():
    script = """
import dask; dask.config.set({"array.query-planning": True})
import dask.array as da, numpy as np, hdsign_dask as hd
values = np.random.default_rng(0).normal(size=(300, 8))
x = (da.from_array(values, chunks=(70, 3)) + 0.1)[:, 1:].rechunk((100, 7))
expected = hd.sign_test(values[:, 1:] + 0.1).z
found = hd.sign_test(x), hd.sign_test(x, compute=False).compute()
np.testing.assert_allclose([one.z for one in found], expected)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


class Noisy:
    """Gives other values each time, and counts how many it has given."""

    shape, dtype, ndim = X.shape, X.dtype, 2

    def __init__(self):
        self.given = []

    def __getitem__(self, box):
        self.given.append(X[box].size)
        return X[box] + np.random.default_rng(len(self.given)).normal(size=X[box].shape)

    def take(self):
        return self[:]


def disguised(noisy):
    return da.from_array(X).map_blocks(functools.wraps(np.sin)(lambda _: noisy[:]), meta=X[:0])


@pytest.mark.parametrize(
    "make",
    [
        lambda noisy: da.from_delayed(dask.delayed(noisy).take(), X.shape, float),
        lambda noisy: da.from_array(noisy, (100, 12), name=False, meta=X[:0]),
        lambda noisy: da.frompyfunc(lambda _: noisy[0, 0], 1, 1)(da.from_array(X)).astype(float),
        disguised,
    ],
)
def test_unknown_code_is_never_run_twice(make):
    x = make(noisy := Noisy())
    noisy.given.clear()
    hd.sign_test(x, calibration="normal", leading=2)
    assert sum(noisy.given) == X.size
