"""Data, stores and calls that several test modules use."""

import inspect
import json
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import zarr
from zarr.storage import MemoryStore, WrapperStore

from hdsign_dask.analysis.request import Request
from hdsign_dask.analysis.screen import Rules, prepare_screen
from hdsign_dask.analysis.sets.feature_sets import FeatureSets
from hdsign_dask.analysis.sign_test import prepare_test
from hdsign_dask.engine.planning.planner import make_plan
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.stats.options import Options

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "pipelines" / "example"
ROUTES = ("wide", "tall", "tiled")
FLU = {"sample_dim": "subject", "feature_dim": "gene"}
NUMBERS = ("statistic", "variance", "z", "pvalue", "pvalue_normal", "effective_samples")


def heavy(n, p, seed=0, shift=0.0, factor=0.0):
    """Multivariate t with 3 degrees of freedom; ``factor`` loads all features on one factor."""
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal((n, p)) + factor * rng.standard_normal((n, 1))
    return normal / np.sqrt(rng.chisquare(3, (n, 1)) / 3) + shift


def two_groups(n, first=None):
    """Labels: ``first`` of a, by default half, and then b."""
    return np.where(np.arange(n) < (first or n // 2), "a", "b")


def scattered(n_sets, n_features, size=30):
    """Sets of random features, by their positions."""
    rng = np.random.default_rng(0)
    return {at: np.sort(rng.choice(n_features, size, replace=False)) for at in range(n_sets)}


def with_peak(function, *arguments, **options):
    """The result of a call, and the most bytes that it had allocated at one time."""
    tracemalloc.start()
    try:
        return function(*arguments, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def analysis_of(x, sets=None, *, dims=(None, None), adjust="bh", competitive=False, **options):
    own = options.keys() & inspect.signature(Options.parse).parameters
    parsed = Options.parse(**{name: options.pop(name) for name in own})
    request = Request.of(x, parsed, **{"sample_dim": dims[0], "feature_dim": dims[1]} | options)
    if sets is None:
        return prepare_test(request)
    return prepare_screen(
        request,
        FeatureSets.of(sets, request.cohort),
        Rules(adjust, min_size=1, competitive=competitive),
    )


def on_route(route, x, sets=None, *, memory=10**9, threads=2, **options):
    """The result by one route, or by the planner's choice if ``route`` is None."""
    analysis = analysis_of(x, sets, **options)
    plan = make_plan(analysis.problem, Resources(memory, threads), route=route)
    assert route is None or set(plan.routes) - {"features"} == {route}
    return analysis.run_plan(plan)


def assert_same(first, second, rtol=1e-9, names=NUMBERS):
    for name in names:
        np.testing.assert_allclose(first[name], second[name], rtol=rtol, err_msg=name)
    for name in ("status", "n_samples", "n_features", "pvalue_method"):
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)


def assert_matches(result, expected, rtol=1e-9):
    for name in ("statistic", "variance", "z"):
        assert float(result[name]) == pytest.approx(float(expected[name]), rel=rtol, abs=0), name


class CountingStore(WrapperStore):
    """Counts the reads of each chunk of the matrix."""

    def __init__(self, store, reads=None):
        super().__init__(store)
        self.reads = Counter() if reads is None else reads

    def _with_store(self, store):
        return CountingStore(store, self.reads)

    def with_read_only(self, read_only=False):  # Zarr 3.1.3's wrapper has none.
        return self._with_store(self._store.with_read_only(read_only))

    async def get(self, key, prototype, byte_range=None):
        if key.startswith(("c/", "data/c/")):
            self.reads[key] += 1
        return await super().get(key, prototype, byte_range)


def stored(x, chunks, **more):
    """A Zarr array in memory whose ``store.reads`` counts its reads."""
    store = MemoryStore()
    config = {"write_empty_chunks": True}
    array = zarr.create_array(
        store, shape=x.shape, dtype=x.dtype, chunks=chunks, config=config, **more
    )
    array[:] = x
    return zarr.open_array(CountingStore(store))


def read_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def related(sizes, p, seed=0, alike=1.0):
    """Heavy-tailed samples in units of these sizes, in random order, and each one's unit."""
    rng = np.random.default_rng([seed, 7])
    units = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return heavy(len(units), p, seed) + alike * rng.standard_normal((len(sizes), p))[units], units
