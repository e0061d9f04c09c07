"""The same numbers on a cluster as on threads."""

import shutil

import dask.array as da
import numpy as np
import pytest
from distributed import Client

import hdsign_dask as hd
from hdsign_dask.engine.runtime.resources import Resources
from tests.helpers import ROUTES, analysis_of, assert_same, heavy, on_route, two_groups


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "cohort.zarr"
    return hd.simulate(path, n_samples=40, n_features=3000, shift=0.6, chunks=(15, 200))


@pytest.mark.parametrize(
    "call",
    [
        *[lambda x, route=route: on_route(route, x[:, :500], memory=10**8) for route in ROUTES],
        lambda x: hd.sign_test(x[:, ::2] * 2, weight=lambda r: 1 / r, compute=False).compute(),
        lambda x: hd.sign_test(x, scale="diagonal", by="group"),
        lambda x: hd.sign_test(x[:12], scale="leave_two_out"),
        lambda x: hd.screen(x, "module", adjust="maxt", n_resamples=999, memory="3MB"),
        lambda x: hd.sign_test(x[:, :500], compare="group", alternative="any", leading=3),
        lambda x: hd.screen(x[:, :500], "module", compare="group", unit=np.arange(40) // 4),
        lambda x: hd.screen(x[:, :500], "module", compare="group", competitive=True),
        lambda x: hd.sign_test(hd.transform(abs(x[:, :500]), "clr"), compare="group"),
        lambda x: hd.sign_test(x.where(x < 4), nan_policy="omit_values"),
        lambda x: hd.sign_test(hd.normalize_counts((50 * abs(x)).round()), compare="group"),
    ],
)
def test_same_numbers_as_on_threads(cluster, store, call):
    x = hd.open_cohort(store)
    on_threads = call(x)
    with Client(cluster) as client:
        assert_same(call(x), on_threads)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0


@pytest.mark.parametrize("route", [*ROUTES, None])
def test_a_comparison_gives_the_same_numbers_as_on_threads(cluster, route):
    x, sets = da.from_array(heavy(300, 40), (100, 20)), {"a": range(25), "b": range(20, 40)}
    design = {"compare": two_groups(300), "covariates": heavy(300, 2, seed=1)}
    on_threads = on_route(route, x, sets, **design)
    with Client(cluster):
        assert_same(on_route(route, x, sets, **design), on_threads)


@pytest.mark.parametrize("options", [{}, {"compare": two_groups(40), "leading": 2}])
def test_columns_that_are_dealt_out_travel_between_workers(cluster, store, options):
    rng = np.random.default_rng(0)
    x, sets = hd.open_cohort(store).data, {at: rng.choice(3000, 30) for at in range(200)}
    expected, analysis = hd.screen(x, sets, **options), analysis_of(x, sets, **options)
    plan = analysis.plan(Resources(600_000, 1, workers=12))
    assert all(one.shard_columns for one in plan.passes)
    with Client(cluster):
        assert_same(analysis.run_plan(plan), expected)


@pytest.mark.usefixtures("codecs")
def test_workers_read_our_store_with_either_codecs(cluster, store):
    expected = hd.sign_test(hd.open_cohort(store).values)
    with Client(cluster):
        assert_same(hd.sign_test(store), expected)


def test_a_zip_store_travels_to_the_workers(cluster, store):
    packed, expected = shutil.make_archive(store, "zip", store), hd.sign_test(store)
    with Client(cluster):
        assert_same(hd.sign_test(packed), expected)


def test_a_persisted_array_is_read_where_it_lies(cluster):
    values = heavy(400, 10)
    with Client(cluster):
        result = hd.sign_test(da.from_array(values, (50, 5)).persist() + 0.1)
    assert_same(result, hd.sign_test(values + 0.1))


def test_a_fault_on_a_worker_arrives_with_labels(cluster, store):
    x = hd.open_cohort(store)
    x = x.where((x.sample != "sample03") | (x.feature != "feature2999"), np.inf)
    with Client(cluster), pytest.raises(hd.InputError, match="'sample03', feature 'feature2999'"):
        hd.sign_test(x)
