"""What is read, how often, and in how much memory."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import hdsign_dask as hd
from hdsign_dask.engine.planning.planner import make_plan
from hdsign_dask.engine.routes.run import lay_out
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.engine.runtime.resources import Resources
from tests.helpers import analysis_of, assert_same, heavy, on_route, scattered, stored, with_peak


def plan_of(x, sets=None, memory=10**9, **options):
    return make_plan(analysis_of(x, sets, **options).problem, Resources(memory, 2))


def never_read(*_, **__):
    raise AssertionError("the data were read")


def virtual(shape, chunks):
    chunks = da.core.normalize_chunks(chunks, shape)
    return da.map_blocks(never_read, chunks=chunks, meta=np.empty((0, 0), "float32"))


@pytest.mark.parametrize("chunks", [(40, 700), (7, 900), (1, 9000), (40, 9)])
@pytest.mark.parametrize("through", ["zarr", "dask"])
def test_the_wide_route_reads_each_chunk_once(chunks, through):
    array = stored(heavy(40, 9000), chunks)
    x = array if through == "zarr" else da.from_zarr(array) + 0
    result = hd.sign_test(x, weight=["optimal", "sign", "adaptive"], by=np.arange(40) % 2)
    assert result.attrs["route"] == "wide"
    assert len(array.store.reads) == array.nchunks
    assert set(array.store.reads.values()) == {1}


def test_the_tall_route_reads_twice():
    array = stored(heavy(3000, 20), (200, 7))
    assert hd.sign_test(array).attrs["route"] == "tall"
    assert set(array.store.reads.values()) == {2}


@pytest.mark.parametrize("through", ["zarr", "dask"])
def test_lazy_results_read_nothing_and_then_share_their_reads(through):
    values = heavy(20, 3000)
    array = stored(values, (20, 100))
    x = array if through == "zarr" else da.from_zarr(array) + 0
    options = [{}, {"mu": 0.1, "weight": "mean"}, {"by": np.arange(20) % 2}]
    lazy = [hd.sign_test(x, compute=False, **one) for one in options]
    assert not array.store.reads
    for result, one in zip(dask.compute(*lazy), options, strict=True):
        assert_same(result, hd.sign_test(values, **one))
    assert set(array.store.reads.values()) == {1}


@pytest.mark.parametrize(
    ("shape", "chunks", "route"),
    [
        ((200, 10**7), (200, 10**4), "wide"),
        ((200, 10**7), (1, 10**7), "wide"),
        ((500_000, 500), (4000, 500), "tall"),
        ((500_000, 500), (500_000, 4), "tall"),
        ((20_000, 20_000), (1400, 1400), "tiled"),
    ],
)
def test_the_route_follows_shape_and_budget(shape, chunks, route):
    plan = plan_of(virtual(shape, chunks))
    assert plan.routes == [route]
    assert plan.peak <= 10**9


def test_tiny_chunks_are_fused():
    plan = plan_of(stored(heavy(10, 2000), (2, 5)))
    assert len(plan.passes[0].selection.boxes) == 1


def test_a_job_that_cannot_fit_is_refused_with_what_it_needs():
    x = virtual((1000, 10**6), (1000, 250_000))
    with pytest.raises(hd.InputError, match=r"needs about .* the budget is 500MB") as refusal:
        hd.sign_test(x, memory="500MB")
    needed = re.search(r"about (\S+)", str(refusal.value))[1]
    with pytest.raises(AssertionError, match="were read"):
        hd.sign_test(x, memory=needed)


@pytest.mark.parametrize(
    ("shape", "chunks", "n_sets", "options", "route"),
    [
        ((60, 100_000), (60, 2000), 0, {}, "wide"),
        ((60, 60_000), (10, 15_000), 0, {"scale": "diagonal"}, "wide"),
        ((60_000, 80), (1000, 80), 0, {}, "tall"),
        ((1800, 1800), (200, 200), 0, {"calibration": "normal"}, "tiled"),
        ((60, 100_000), (60, 2000), 600, {"calibration": "normal"}, "gather"),
    ],
)
def test_measured_memory_stays_within_the_budget(shape, chunks, n_sets, options, route):
    array, budget = stored(heavy(*shape), chunks, compressors=None), 20_000_000
    rng = np.random.default_rng(0)
    sets = {at: rng.choice(shape[1], 150) for at in range(n_sets)} or None
    on_route(None, heavy(300, 9), {0: range(5), 1: range(9)})  # Imports are not part of the budget.
    result, peak = with_peak(on_route, None, array, sets, memory=budget, **options)
    assert result.attrs["route"] == route
    assert peak < budget < array.nbytes


def test_a_second_pass_does_not_redo_a_reduction_for_each_block():
    values = heavy(600, 12)
    array = stored(values, (10, 12))
    x = da.from_zarr(array)
    result = on_route("tall", x - x.mean() + 0.05, memory=1_500_000)
    assert_same(result, on_route("tall", values - values.mean() + 0.05))
    assert max(array.store.reads.values()) == 2


def test_empty_dask_chunks_are_passed_over():
    values = heavy(10, 30)
    x = da.from_array(values, ((4, 0, 6), (0, 10, 20, 0)))
    assert_same(hd.sign_test(x), hd.sign_test(values))


def test_blas_has_one_thread_in_tasks_and_is_restored():
    script = """
import dask, numpy as np, scipy.linalg, threadpoolctl, hdsign_dask as hd
def counts():
    return {one["num_threads"] for one in threadpoolctl.threadpool_info()}
inside, x = set(), np.random.default_rng(0).normal(size=(10, 400))
def spy(radii):
    inside.update(counts())
    return radii
before = counts()
for compute in (True, False, False):
    hd.screen(x, hd.Windows(20), weight=spy, compute=compute).compute()
    assert (inside, counts()) == ({1}, before), (inside, counts(), before)
"""
    # In a process of its own, since the tests' own limit would overrule the package's.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_a_screen_reads_touched_chunks_once_and_no_others():
    array = stored(heavy(12, 12_000), (12, 100))
    sets = {
        "small": range(250, 320),
        "far": [5, 11_999],
        "large": range(3000, 9000),
        "again": range(300, 3100),
    }
    assert hd.screen(array, sets, min_size=1).attrs["route"] == "gather + wide"
    assert array.store.reads == {f"c/0/{at}": 1 for at in (0, *range(2, 90), 119)}


def test_without_scratch_space_a_screen_beyond_the_budget_takes_few_passes():
    values, sets = heavy(30, 40_000), scattered(1000, 40_000)
    array = stored(values, (30, 500))
    analysis = analysis_of(array, sets, calibration="normal")
    problem = replace(analysis.problem, may_use_scratch=False)
    result = analysis.run_plan(make_plan(problem, Resources(5_000_000, 2)))
    assert_same(result, hd.screen(values, sets, calibration="normal"))
    # The sets' columns take 7.2 MB end to end, and about 1.8 MB can be held.
    assert 2 <= max(array.store.reads.values()) <= 4


def test_the_graph_grows_with_chunks_and_batches_and_not_with_their_product():
    def tasks(n_sets):
        graph = Graph()
        x = virtual((100, 200_000), (100, 1000))
        return len(graph.needed_for(lay_out(graph, plan_of(x, scattered(n_sets, 200_000)))))

    assert tasks(10_000) < tasks(100) + 100 < 3 * 200


def test_many_samples_stream_their_sets_only_without_scratch_space():
    plan = plan_of(virtual((50_000, 5000), (1400, 1250)), scattered(500, 5000, 160))
    assert (plan.routes, plan.bytes_read) == (["gather"], 50_000 * 5000 * 4)
    assert plan.peak <= 10**9
    plan = make_plan(replace(plan.problem, may_use_scratch=False), plan.resources)
    assert plan.routes == ["tall"]
    assert plan.peak <= 10**9


@pytest.mark.parametrize("threads", [4, 16, 32, 128])
@pytest.mark.parametrize("own_threads", [False, True])
def test_many_threads_never_shred_the_chunks(threads, own_threads):
    x = zarr.create_array({}, shape=(50_000, 5000), chunks=(1389, 1250), dtype="float32")
    analysis = analysis_of(x, scattered(100, 5000, 160))
    if threads > 16 and not own_threads:
        with pytest.raises(hd.InputError, match="fewer threads a worker"):
            analysis.plan(Resources(10**9, threads))
        return
    plan = analysis.plan(Resources(10**9, threads), own_threads=own_threads)
    assert plan.bytes_read <= (30 if own_threads else 100) * x.nbytes
    assert plan.peak <= 10**9


def test_fewer_threads_that_read_once_are_preferred_to_many_that_need_tiles():
    x = zarr.create_array({}, shape=(3000, 10**6), chunks=(3000, 666), dtype="float32")
    plan = analysis_of(x).plan(Resources(3 * 10**9, 32), own_threads=True)
    assert (plan.routes, plan.bytes_read) == (["wide"], x.nbytes)


def test_a_cluster_deals_out_what_one_worker_cannot_hold_and_reads_once():
    values, sets = heavy(30, 40_000), scattered(1000, 40_000) | {"large": range(5000)}
    array, mu = stored(values, (30, 500)), np.linspace(0, 0.1, 40_000)
    analysis = analysis_of(array, sets, calibration="normal", mu=mu)
    plan = make_plan(analysis.problem, Resources(5_000_000, 2, workers=12))
    assert [one.shard_columns is None for one in plan.passes] == [True, False]
    assert_same(analysis.run_plan(plan), hd.screen(values, sets, calibration="normal", mu=mu))
    assert array.store.reads["c/0/79"] == 1
