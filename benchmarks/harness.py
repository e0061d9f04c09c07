"""Measure each contender in a fresh process, so that its peak memory is its own."""

import contextlib
import functools
import io
import multiprocessing
import os
import resource
import statistics
import sys
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from threadpoolctl import threadpool_limits

DATA = Path(os.environ.get("HDSIGN_BENCH_DATA", "bench-data")).resolve()
REFERENCE = Path(os.environ.get("HDSIGN_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
CORES = os.cpu_count()
FULL = os.environ.get("HDSIGN_BENCH_SIZE") == "full"


def sized(full, reduced):
    """The setting for the size of this run. Speed and memory cases are reduced by default."""
    return full if FULL else reduced


BUDGET = sized("1GB", "300MB")
"""The budget of the memory cases. At the reduced size their data still exceed it."""


class Measured(NamedTuple):
    seconds: float
    peak: int
    value: Any

    def __str__(self):
        return f"{self.seconds:.2f} s, peak {self.peak / 1e9:.2f} GB"


def race(*contenders, repeats=3):
    """Return the time and the peak memory of each contender, given as (function, *args).

    The time is the median of ``repeats`` calls, after one to warm up if there are several. The
    peak is that of the first call. Contenders take turns, so that a busy spell of the machine
    hits them all.
    """
    with contextlib.ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools = [stack.enter_context(ProcessPoolExecutor(1, spawn)) for _ in contenders]
        rounds = [
            [
                pool.submit(_timed, *one).result()
                for pool, one in zip(pools, contenders, strict=True)
            ]
            for _ in range(repeats + (repeats > 1))
        ]
    return [
        runs[0]._replace(seconds=statistics.median(run.seconds for run in runs[-repeats:]))
        for runs in zip(*rounds, strict=True)
    ]


def measure(function, *args):
    return race((function, *args), repeats=1)[0]


def measure_within(seconds, function, *args):
    """Like `measure`, but None if it was stopped unfinished."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(_peak)  # The clock starts once the process is up.
        with contextlib.suppress(multiprocessing.TimeoutError):
            return pool.apply_async(_timed, (function, *args)).get(seconds)
    return None


def blas_seconds(flops):
    """The least time for this much float64 arithmetic, at the rate of large products now."""
    left, right = np.ones((2, 3000, 3000))
    return flops / (2 * 3000**3) * min(timeit.repeat(lambda: left @ right, number=1, repeat=5))


def _timed(function, *args):
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    value = function(*args)
    return Measured(time.perf_counter() - start, _peak(), value)


def _peak():
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux ru_maxrss starts at the parent's peak.
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def command(*arguments):
    """Run `hdsign` in this process, and return what it printed."""
    from hdsign_dask.cli.main import main

    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as exit_:
            if exit_.code:
                raise RuntimeError(err.getvalue()) from None
    return out.getvalue()


def cohort(n, p, **options):
    """A simulated float32 store without a shift, which is kept for later runs."""
    import hdsign_dask as hd

    path = DATA / "-".join([f"{n}x{p}", *(f"{key}{value}" for key, value in options.items())])
    if not path.exists():
        hd.simulate(path, n_samples=n, n_features=p, **{"shifted": 0} | options)
    return path


def bare(path):
    """The matrix of a store, without its labels."""
    return zarr.open_array(path / "data", mode="r")


def has_data():
    """Whether the public data are there; if not, it says so."""
    if not REFERENCE.exists():
        print("The real data are absent, so their cases are left out; set HDSIGN_TEST_DATA")
    return REFERENCE.exists()


def in_parallel(function, cases):
    return list(_pool().map(function, *zip(*cases, strict=True)))


@functools.cache
def _pool():
    """One for all studies, since each new process imports and loads its data again."""
    return ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"), _one_blas_thread)


def _one_blas_thread():
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own.

    threadpool_limits(1)


def check_peak(run):
    """A budget counts as kept if the whole process needs at most 0.3 GB more, for its imports."""
    verdict(f"peak with --memory {BUDGET}", run.peak / 1e9, most=sized(1.3, 0.6), unit=" GB")


def verdict(what, value, *, most=None, least=None, unit=""):
    met = (most is None or value <= most) and (least is None or value >= least)
    limits = {"at least": least, "at most": most}
    target = " and ".join(f"{word} {one:g}" for word, one in limits.items() if one is not None)
    print(
        f"  {what}: {value:.3g}{unit} (target {target}{unit}: {'met' if met else 'MISSED'})",
        flush=True,
    )
