"""Screens of scattered sets of 20 to 300 features."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import dask
import dask.array as da
import numpy as np
import zarr
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

import hdsign_dask as hd
from benchmarks import limma
from benchmarks.harness import (
    BUDGET,
    CORES,
    DATA,
    bare,
    blas_seconds,
    check_peak,
    cohort,
    command,
    measure,
    race,
    sized,
    verdict,
)

N_SETS, N_FEATURES = sized((5000, 200_000), (1000, 40_000))
TALL, TALL_SETS = sized(((50_000, 5000), 500), ((20_000, 4000), 60))


@cache
def positions(n_sets, p):
    rng = np.random.default_rng(0)
    return [np.sort(rng.choice(p, rng.integers(20, 301), replace=False)) for _ in range(n_sets)]


@cache
def labelled(n_sets, p):
    labels = np.array([f"feature{at:0{len(str(p - 1))}}" for at in range(p)], object)
    return {f"set{at}": labels[members].tolist() for at, members in enumerate(positions(n_sets, p))}


def gmt(n_sets, p):
    path = DATA / f"{n_sets}-of-{p}.gmt"
    if not path.exists():
        lines = ("\t".join([name, "", *members]) for name, members in labelled(n_sets, p).items())
        path.write_text("\n".join(lines))
    return path


def ours(path, calibration, by_label):
    """From the store and the sets to the adjusted p-values."""
    x = path if by_label else bare(path)
    sets = (
        labelled(N_SETS, N_FEATURES) if by_label else dict(enumerate(positions(N_SETS, N_FEATURES)))
    )
    return hd.screen(x, sets, calibration=calibration).pvalue_normal.values


def numpy_loop(path, by_label):
    """The same statistic, variance and normal p-value, from the matrix loaded whole."""
    sets = positions(N_SETS, N_FEATURES)
    if by_label:
        place = {
            label: at for at, label in enumerate(zarr.open_array(path / "feature")[:].tolist())
        }
        sets = [[place[label] for label in one] for one in labelled(N_SETS, N_FEATURES).values()]
    columns = np.ascontiguousarray(bare(path)[:].T)
    pvalues = []
    n = columns.shape[1]
    for members in sets:
        x = columns[members].astype(np.float64)
        gram = x.T @ x
        k = 1 / np.sqrt(gram.diagonal())
        cosines = gram * np.outer(k, k)
        np.fill_diagonal(cosines, 0)
        centred = ((n - 1) * cosines - cosines.sum(axis=1, keepdims=True)) / (n - 2)
        np.fill_diagonal(centred, 0)
        variance = 2 * (k**2 @ (centred * centred.T) @ k**2) / n**4
        pvalues.append(ndtr(-(k @ cosines @ k) / (n * (n - 1)) / np.sqrt(variance)))
    return np.array(pvalues)


def dask_gram_for_each_set(path):
    x = da.from_zarr(path / "data")
    picked = (x[:, members].astype(np.float64) for members in positions(N_SETS, N_FEATURES))
    return len(dask.compute(*(one @ one.T for one in picked)))


def fry_seconds(path, design=None):
    x = bare(path)[:]
    return limma.fry(x, positions(N_SETS, N_FEATURES), design).seconds


def speed():
    path = cohort(100, N_FEATURES)
    normal, loop, named, named_loop, default = race(
        (ours, path, "normal", False),
        (numpy_loop, path, False),
        (ours, path, "normal", True),
        (numpy_loop, path, True),
        (ours, path, "auto", False),
        repeats=5,
    )
    each = measure(dask_gram_for_each_set, path)
    np.testing.assert_allclose(
        [normal.value, named.value], [loop.value, named_loop.value], rtol=1e-8
    )
    print(f"normal {normal}; NumPy loop {loop}; default {default}; Dask for each set {each}")
    print(f"with sets of labels: normal {named}; NumPy loop {named_loop}")
    verdict("normal calibration / NumPy loop", normal.seconds / loop.seconds, most=1)
    verdict("the same with sets of labels", named.seconds / named_loop.seconds, most=1)
    verdict("Dask for each set / normal calibration", each.seconds / normal.seconds, least=30)
    if not limma.missing():
        other = fry_seconds(path)
        verdict(f"limma's fry ({other:.1f} s) / default p-values", other / default.seconds, least=3)


def tall_products():
    """The two moment matrices of each set, from float64 blocks that are already in memory."""

    def of(members):
        block = np.ones((2500, len(members)), order="F")
        for _ in range(2 * TALL[0] // len(block)):
            block.T @ block

    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        list(pool.map(of, positions(TALL_SETS, TALL[1])))


def screen(n, p, n_sets, calibration):
    """A whole command, so reading the GMT file and writing the result are included."""
    flags = ("--memory", BUDGET, "--calibration", calibration, "-o", DATA / "hits.parquet")
    return command, "screen", cohort(n, p), "--sets", gmt(n_sets, p), *flags


def large():
    for calibration in ("normal", "auto"):
        small, big = race(
            screen(100, N_FEATURES, N_SETS, calibration),
            screen(100, 10 * N_FEATURES, 10 * N_SETS, calibration),
            repeats=sized(3, 2),
        )
        print(f"{calibration}: {N_SETS:,} sets {small}; ten times the sets and features {big}")
        verdict(
            "ten times the sets and features / the small screen",
            big.seconds / small.seconds,
            most=10,
        )
        check_peak(big)


def tall():
    ours, products = race(screen(*TALL, TALL_SETS, "auto"), (tall_products,), repeats=1)
    print(f"{TALL_SETS} sets on {TALL}: {ours}; their matrix products alone {products}")
    floor = blas_seconds(sum(2 * TALL[0] * len(one) ** 2 for one in positions(TALL_SETS, TALL[1])))
    print(f"  {ours.seconds / floor:.2f} times that arithmetic at the rate of large products")
    verdict("screen / its products alone", ours.seconds / products.seconds, most=2)
    check_peak(ours)
