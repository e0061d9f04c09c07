"""Graphs for jobs far beyond this machine, and what a scheduler makes of a large one."""

import pickle
import time
import warnings

import numpy as np
import psutil
import zarr
from distributed import Client

from benchmarks.cluster import with_workers
from benchmarks.harness import bare, cohort, measure, sized, verdict
from benchmarks.screens import positions
from hdsign_dask.engine.planning.planner import make_plan
from hdsign_dask.engine.routes.run import lay_out
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.io.store.writer import chunks_for
from tests.helpers import analysis_of, assert_same

CLUSTER = Resources(memory=16 * 10**9, threads=4, workers=100)


def build(n, p, n_sets):
    empty = zarr.create_array({}, shape=(n, p), chunks=chunks_for(n, p, 4), dtype=np.float32)
    sets = dict(enumerate(positions(n_sets, p))) or None
    start, graph = time.perf_counter(), Graph()
    plan = make_plan(analysis_of(empty, sets).problem, CLUSTER)
    tasks = graph.needed_for(lay_out(graph, plan))
    built = {"tasks": f"{len(tasks):,}", "built in": f"{time.perf_counter() - start:.1f} s"}
    return plan.describe() | built | {"graph": f"{len(pickle.dumps(tasks)) / 1e6:.0f} MB"}


def beyond_this_machine():
    for n, p, n_sets in (
        (1000, 10**9, 0),
        sized((10_000, 10**7, 100_000), (10_000, 10**6, 10_000)),
    ):
        found = measure(build, n, p, n_sets)
        print(f"{n:,} x {p:,}, {n_sets:,} sets, client peak {found.peak / 1e9:.2f} GB")
        print(*(f"  {key}: {value}" for key, value in found.value.items()), sep="\n")


def on_a_scheduler():
    """A screen that is dealt out as if to many small workers, so that its tasks are tiny."""
    p, n_sets = sized((1_000_000, 25_000), (200_000, 5000))
    x = bare(cohort(30, p, chunks=(30, 500)))
    analysis = analysis_of(x, dict(enumerate(positions(n_sets, p))), calibration="normal")
    expected, plan = analysis.run(), analysis.plan(Resources(3 * 10**6, threads=1, workers=400))
    start, graph = time.perf_counter(), Graph()
    tasks = graph.needed_for(lay_out(graph, plan))
    built, count, size = time.perf_counter() - start, len(tasks), len(pickle.dumps(tasks))
    del graph, tasks
    with with_workers(2) as cluster, Client(cluster), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        start, own = time.perf_counter(), time.process_time()
        found = analysis.run_plan(plan)
        took, own = time.perf_counter() - start, time.process_time() - own - built
        received, memory = cluster.scheduler.n_tasks, psutil.Process().memory_info().rss
    assert_same(found, expected)
    print(f"{count:,} tasks, {size / 1e6:.0f} MB, built in {built:.1f} s")
    print(f"  built and run on two workers: {took:.0f} s, or {1000 * took / count:.2f} ms a task")
    print(f"  client and scheduler: {1000 * own / count:.2f} ms of CPU a task")
    print(f"  their process holds {memory / 1e9:.2f} GB")
    verdict("tasks that the scheduler took, in thousands", received / 1000, least=sized(100, 5))
