"""One worker process against two, each with one thread."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

import hdsign_dask as hd
from benchmarks.harness import cohort, verdict
from benchmarks.screens import labelled


def median_seconds(call, workers):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **loopback) as cluster,
        Client(cluster),
    ):
        times = []
        for _ in range(4):
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
    return np.median(times[1:])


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
    wide, square, small = (
        hd.open_cohort(cohort(*s)) for s in ((200, 1_000_000), (2000, 100_000), (100, 200_000))
    )
    cases = {
        "wide test, 200 x 1,000,000": lambda: hd.sign_test(wide),
        "wide test, 2,000 x 100,000": lambda: hd.sign_test(square),
        "screen, 5,000 sets": lambda: hd.screen(small, labelled(5000, 200_000)),
    }
    for name, call in cases.items():
        one, two = median_seconds(call, 1), median_seconds(call, 2)
        verdict(f"{name}: one worker ({one:.2f} s) / two ({two:.2f} s)", one / two, least=1.7)
