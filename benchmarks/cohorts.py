"""Comparisons of large cohorts with covariates: speed, memory, and reads of the store."""

import numpy as np
import zarr

import hdsign_dask as hd
from benchmarks import limma, screens
from benchmarks.harness import BUDGET, bare, check_peak, cohort, measure, race, sized, verdict
from hdsign_dask.engine.runtime.resources import Resources
from tests.helpers import CountingStore, analysis_of
from tests.reference_comparison import columns

SIGNALS = {
    "null": {"confounding": 0.5},
    "signal": {"confounding": 0.5, "shifted": 0.05, "difference": 0.1},
}


def design(path, count):
    """The store's two groups and ages, and further covariates of noise."""
    samples = hd.open_cohort(path)
    n, rng = samples.sizes["sample"], np.random.default_rng(0)
    others = list(rng.normal(size=(count - 1, n)))
    return {"compare": samples.group.values.tolist(), "covariates": [samples.age.values, *others]}


def counted(path, n_sets, n_covariates, memory):
    """The median p-value of a screen, or of one test, and how often the store was read."""
    store = CountingStore(zarr.storage.LocalStore(path, read_only=True))
    x, options = zarr.open_array(store, path="data", mode="r"), {"memory": memory}
    options |= design(path, n_covariates) if n_covariates else {}
    if n_sets:
        found = hd.screen(x, dict(enumerate(screens.positions(n_sets, x.shape[1]))), **options)
    else:
        found = hd.sign_test(x, **options)
    return float(np.median(found.pvalue)), np.mean(list(store.reads.values()))


def many_covariates():
    shape, n_sets = sized(((20_000, 2000), 40), ((5000, 2000), 20))
    for name, options in SIGNALS.items():
        path = cohort(*shape, **options)
        (ours,) = race((counted, path, n_sets, 12, None), repeats=2)
        print(f"{n_sets} sets on {shape}, 12 covariates, {name}: {ours}; p {ours.value[0]:.2g}")
        if not limma.missing():
            given = design(path, 12)
            matrix = columns(np.ones(shape[0]), *given["covariates"], given["compare"])
            other = limma.fry(bare(path)[:], screens.positions(n_sets, shape[1]), matrix).seconds
            verdict(f"limma's fry ({other:.1f} s) / the screen", other / ours.seconds, least=8)


def large_screen():
    (n, p), n_sets = screens.TALL, screens.TALL_SETS
    for name, options in SIGNALS.items():
        path, tenth = cohort(n, p, **options), cohort(n // 10, p, **options)
        ours, plain, small = race(
            (counted, path, n_sets, 1, BUDGET),
            (counted, path, n_sets, 0, BUDGET),
            (counted, tenth, n_sets, 1, BUDGET),
            repeats=1,
        )
        print(f"{n_sets} sets on {n, p}, {name}: {ours}; p {ours.value[0]:.2g}")
        print(f"  as one sample {plain}; compared on a tenth of the samples {small}")
        verdict("reads of the store", ours.value[1], most=4)
        verdict("comparison / one sample", ours.seconds / plain.seconds, most=3)
        verdict("all samples / a tenth of them", ours.seconds / small.seconds, most=12)
        check_peak(ours)


def one_test():
    for shape in sized(((50_000, 5000), (500_000, 500)), ((8000, 4000), (200_000, 500))):
        path = cohort(*shape, **SIGNALS["null"])
        run = measure(counted, path, 0, 1, BUDGET)
        plan = analysis_of(bare(path), **design(path, 1)).plan(
            Resources.find(BUDGET), own_threads=True
        )
        (one,) = plan.passes
        print(f"{shape}, {one.route}: {run}; p {run.value[0]:.2g}; {run.value[1]:.1f} reads")
        if one.route == "tiled":
            verdict("reads, less one a row of tiles", run.value[1] - len(one.rows), most=15)
        check_peak(run)
