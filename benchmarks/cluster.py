"""One worker process against two, each with one thread."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

import hdsign_dask as hd
from benchmarks.harness import cohort, verdict
from benchmarks.screens import N_FEATURES, N_SETS, labelled
from benchmarks.whole import SQUARE, WIDE


def with_workers(count):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=count, threads_per_worker=1, **loopback)


def seconds_on(cluster, call):
    with Client(cluster):
        start = time.perf_counter()
        call()
        return time.perf_counter() - start


def control(workers):
    """Independent matrix products and plain Python: the most that this machine's cores give."""
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(busy_work, [1] * workers))
        start = time.perf_counter()
        list(pool.map(busy_work, [40] * 2))
        return time.perf_counter() - start


def busy_work(rounds):
    values = np.ones((200, 10_000), np.float32)
    with threadpool_limits(1):
        for _ in range(rounds):
            block = values.astype(np.float64)
            sum(range(100_000)), block @ block.T


def scaling():
    print(f"Control, without Dask or data: one process / two: {control(1) / control(2):.2f}")
    wide, square, small = (hd.open_cohort(cohort(*s)) for s in (WIDE, SQUARE, (100, N_FEATURES)))
    cases = {
        f"wide test, {WIDE}": lambda: hd.sign_test(wide),
        f"wide test, {SQUARE}": lambda: hd.sign_test(square),
        f"screen, {N_SETS:,} sets": lambda: hd.screen(small, labelled(N_SETS, N_FEATURES)),
    }
    with with_workers(1) as single, with_workers(2) as double:
        for name, call in cases.items():
            rounds = [[seconds_on(cluster, call) for cluster in (single, double)] for _ in range(6)]
            one, two = np.median(rounds[1:], axis=0)
            verdict(f"{name}: one worker ({one:.2f} s) / two ({two:.2f} s)", one / two, least=1.7)
