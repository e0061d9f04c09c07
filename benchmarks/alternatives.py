"""What moved: the alternatives, the interval of the mean shift, and their cost."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import hdsign_dask as hd
from benchmarks import comparison, comparison_size, screens, whole
from benchmarks.harness import (
    CORES,
    bare,
    cohort,
    has_data,
    in_parallel,
    race,
    verdict,
)
from tests.helpers import heavy, two_groups

NAMES = ("dense", "sparse", "directional", "any")
FEATURES = np.arange(1000)
SHIFTS = {
    "0.7 in three features": (0.7 * (FEATURES < 3), (36, 67, 6, 55)),
    "±0.05 in all": (0.05 * (-1) ** FEATURES, (71, 8, 6, 55)),
    "+0.015 in all": (np.full(1000, 0.015), (9, 5, 83, 67)),
}
"""With the power in per cent of a plain NumPy prototype, in 500 runs of one sample."""


def pvalues(x, seed, **options):
    """(alternatives, runs). `any` is Simes' rule over the others, which a test checks."""
    warnings.simplefilter("ignore")
    three = len(set(np.ravel(options.get("compare")))) == 3
    dims = {"sample_dim": 1, "feature_dim": 2, "rng": seed}
    found = np.full((4, len(x)), np.nan)
    for at, name in enumerate(NAMES[: 2 if three else 3]):
        found[at] = hd.sign_test(x, alternative=name, **dims, **options).pvalue.values
    steps = (2 if three else 3) / np.arange(1, 4)[:, None]
    found[3] = np.nanmin(np.sort(found[:3], axis=0) * steps, axis=0)
    return found


def simulated(shift, compares, seed, runs=100, p=1000, factor=0.0):
    """In a comparison the halves lie that far to either side, which is the same signal."""
    x = heavy(runs * 40, p, [seed, compares], factor=factor).reshape(runs, 40, p)
    x += np.where(np.arange(40)[:, None] < 20 * compares, -shift, shift)
    return pvalues(x, seed, compare=two_groups(40) if compares else None)


def real(name, seed, runs=250):
    rng = np.random.default_rng([seed, 1])
    if name is None:
        x = comparison_size.real(rng, runs, 40)
        return pvalues(x[:, :20] - x[:, 20:], seed)
    x, options = comparison_size.DESIGNS[name](rng, runs)
    return pvalues(x, seed, **options)


def rates(found, level):
    return " ".join(f"{100 * np.mean(one <= level):6.2f}" for one in found)


def size():
    studies = {
        f"t(3), 40 x 100, factor {factor}, {'20 against 20' if compares else 'one sample'}": (
            simulated,
            [(0, compares, seed, 250, 100, factor) for seed in range(80)],
        )
        for compares in (False, True)
        for factor in (0, 1)
    }
    unlike = ("10 three times as wide against 30", "20 with a factor against 20")
    alike = ("20 against 20", "15 against 45", "40, with a confounded covariate and batch")
    alike += ("three groups of 12", "4 against 16, permuted")
    for name in (None, *alike, *unlike) if has_data() else ():
        studies[name or "20 differences"] = real, [(name, seed) for seed in range(40)]
    print(f"Per cent rejected at 0.05, and at 0.001, by {', '.join(NAMES)}")
    pooled = {False: [], True: []}
    for name, (function, cases) in studies.items():
        found = np.hstack(in_parallel(function, cases))
        print(f"{rates(found, 0.05)} | {rates(found, 0.001)} | {found.shape[1]:,} of {name}")
        if name not in unlike:
            pooled["one sample" not in name and "differences" not in name].append(found)
    for compares, parts in pooled.items():
        what, every = "comparisons" if compares else "one sample", np.hstack(parts)
        worst = max(np.mean(part <= 0.05, axis=1).max() for part in parts)
        verdict(f"{what}, the most rejected at 0.05", 100 * worst, most=6, unit="%")
        rare = np.sum(every <= 0.001, axis=1) / np.isfinite(every).sum(axis=1)
        verdict(f"{what}, pooled, the most at 0.001 over the level", rare.max() / 0.001, most=1.5)


def power():
    print(f"Per cent rejected at 0.05 in 5,000 runs of t(3), 40 x 1,000, by {', '.join(NAMES)}")
    for compares in (False, True):
        gaps = []
        for name, (shift, expected) in SHIFTS.items():
            found = np.hstack(in_parallel(simulated, [(shift, compares, s) for s in range(50)]))
            print(f"{rates(found, 0.05)} | {name}, {'20 against 20' if compares else 'one sample'}")
            gaps += list(expected - 100 * np.mean(found <= 0.05, axis=1))
        verdict("the most points below the prototype's one sample", max(gaps), most=5)


def coverage(runs=4000):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    cases = [(n, None) for n in (4, 5, 6, 10, 17, 100)] + [(n, 0) for n in (6, 8, 16, 40)]
    for n, covariates in (*cases, (40, 3), (200, 3)):
        x, options = heavy(runs * n, 20, n, factor=0.5).reshape(runs, n, 20), {}
        moved = np.ones(n) if covariates is None else np.arange(n) % 2
        x += 0.5 * moved[:, None]
        if covariates is not None:
            others = rng.standard_normal((n, covariates)) + moved[:, None]
            x += others.sum(axis=1, keepdims=True)
            options = {"compare": moved > 0, "covariates": others if covariates else None}
        found = hd.sign_test(x, sample_dim=1, feature_dim=2, calibration="normal", **options)
        share = 100 * float(np.mean((found.mean_shift_low <= 0.5) & (found.mean_shift_high >= 0.5)))
        what = "one sample" if covariates is None else f"two groups, {covariates} covariates"
        verdict(f"{what}, n = {n}: covered", share, least=94, most=97.5, unit="%")


def screened(path, compares, leading=0, effects=True):
    """Without ``effects``, Huber's regression is left out, which is nearly all that they cost."""
    sets, design = (
        dict(enumerate(screens.positions(screens.N_SETS, screens.N_FEATURES))),
        comparison.sheet(100),
    )
    without = mock.patch(
        "hdsign_dask.engine.reducers.summary.mean_shifts", return_value=np.zeros((1, 3))
    )
    with nullcontext() if effects else without:
        x = bare(path)
        return hd.screen(x, sets, leading=leading, **design if compares else {}).pvalue.size


def sparse_test(path, mu):
    result = hd.sign_test(bare(path), alternative="sparse", mu=mu)
    return f"p = {result.pvalue.item():.2g} by {result.pvalue_method.item()}"


def sparse_products():
    """The scores of 9,999 flips in float32, from a block that is already in memory."""
    signs, block = np.ones((200, 9999), "f"), np.ones((2000, 200), "f")

    def of(count):
        out = np.empty((2000, 9999), "f")
        for _ in range(count):
            np.matmul(block, signs, out=out)

    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        list(pool.map(of, [whole.WIDE[1] // 2000 // CORES] * CORES))


def speed():
    path = cohort(100, screens.N_FEATURES)
    for compares in (False, True):
        without, plain, leading = race(
            (screened, path, compares, 0, False),
            (screened, path, compares),
            (screened, path, compares, 10),
            repeats=5,
        )
        print(f"{screens.N_SETS:,} null sets, compare {compares}: {plain}")
        print(f"  without the effects {without}; with leading=10 {leading}")
        verdict("with the effects / without", plain.seconds / without.seconds, most=1.15)
        verdict("leading=10 / without", leading.seconds / plain.seconds, most=2)
    path, one_feature = cohort(*whole.WIDE), np.arange(whole.WIDE[1]) == 0
    cases = [(sparse_test, path, size * one_feature) for size in (0, 0.55, 2)]
    *runs, products = race(*cases, (sparse_products,), repeats=1)
    for run in runs:
        print(f"sparse on {whole.WIDE}, {run.value}: {run}; the products alone {products}")
        verdict("sparse / the products of all flips", run.seconds / products.seconds, most=1.5)
