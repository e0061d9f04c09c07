"""Graphs for jobs far beyond this machine, built but not run."""

import pickle
import time

import numpy as np
import zarr

from benchmarks.harness import measure
from benchmarks.screens import positions
from hdsign_dask.engine.planning.planner import make_plan
from hdsign_dask.engine.routes.run import lay_out
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.io.store.writer import chunks_for
from tests.helpers import analysis_of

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
    for n, p, n_sets in ((1000, 10**9, 0), (10_000, 10**7, 100_000)):
        found = measure(build, n, p, n_sets)
        print(f"{n:,} x {p:,}, {n_sets:,} sets, client peak {found.peak / 1e9:.2f} GB")
        print(*(f"  {key}: {value}" for key, value in found.value.items()), sep="\n")
