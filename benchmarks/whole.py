"""One test of all features: speed and memory."""

import json
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import zarr
from threadpoolctl import threadpool_limits

import hdsign_dask as hd
from benchmarks.harness import (
    BUDGET,
    CORES,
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

WIDE = sized((200, 1_000_000), (200, 250_000))
SQUARE = sized((2000, 100_000), (1000, 50_000))


def ours(path):
    return float(hd.sign_test(path).z)


def in_single(path):
    return float(hd.sign_test(path, precision="single").z)


def with_label_index(path):
    return float(hd.sign_test(hd.open_cohort(path)).z)


def thread_pool_loop(path):
    """Only reads each stored block, casts it, and adds b @ b.T."""
    array = bare(path)
    starts = range(0, array.shape[1], array.chunks[1])
    width = array.chunks[1]

    def lane(first):
        gram = np.zeros((array.shape[0],) * 2)
        for start in starts[first::CORES]:
            block = array[:, start : start + width].astype(np.float64)
            gram += block @ block.T
        return gram

    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        return sum(pool.map(lane, range(CORES))).trace()


def dask_product(path, dtype):
    x = da.from_zarr(path / "data").astype(dtype)
    with threadpool_limits(1):
        return (x @ x.T).compute().trace()


def speed():
    for shape in (WIDE, SQUARE):
        path = cohort(*shape)
        test, rough, indexed, loop, product, single = race(
            *(
                (function, path)
                for function in (ours, in_single, with_label_index, thread_pool_loop)
            ),
            *((dask_product, path, dtype) for dtype in ("float64", "float32")),
            repeats=11 if shape[0] < 1000 else 3,
        )
        print(f"{shape}: test {test}; loop {loop}; Dask {product}; Dask in float32 {single}")
        print(
            f"  with open_cohort, which indexes the labels: {indexed}, "
            f"{indexed.seconds / loop.seconds:.2f} loops"
        )
        verdict("test / loop", test.seconds / loop.seconds, most=1.2)
        verdict("test / Dask x @ x.T", test.seconds / product.seconds, most=1)
        print(f"  with precision single: {rough}")
        verdict("that / Dask x @ x.T in float32", rough.seconds / single.seconds, most=1)
        moved = cohort(*shape, shifted=0.05)
        for z, other in (test.value, rough.value), (ours(moved), in_single(moved)):
            verdict(f"it moves z = {z:.1f} by", abs(z - other), most=1e-4)


def memory():
    for shape in sized(
        ((200, 10_000_000), (500_000, 500), (20_000, 20_000)),
        ((200, 1_000_000), (200_000, 500), (9000, 9000)),
    ):
        run = measure(command, "test", cohort(*shape), "--memory", BUDGET, "--json")
        print(f"{shape}: {run}, z = {json.loads(run.value)[0]['z']:.3f}")
        floor = blas_seconds(min(shape) ** 2 * max(shape))
        print(f"  {run.seconds / floor:.2f} times one product of the data with itself in BLAS")
        check_peak(run)


def configured(path, config):
    with zarr.config.set(config):
        return ours(path)


def codec_pipeline():
    configs = ({}, {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"})
    for shape, repeats in ((WIDE, 11), (SQUARE, 3)):
        usual, other = race(*((configured, cohort(*shape), c) for c in configs), repeats=repeats)
        np.testing.assert_allclose(other.value, usual.value, rtol=1e-12)
        print(f"{shape}: {usual}; with zarrs {other}; ratio {other.seconds / usual.seconds:.2f}")
