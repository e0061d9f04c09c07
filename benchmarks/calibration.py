"""P-values: their cost, and their size under a true null."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

import hdsign_dask as hd
from benchmarks.harness import (
    REFERENCE,
    has_data,
    in_parallel,
    measure,
    verdict,
)
from hdsign_dask.stats.one_sample.gram import from_grams
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Pairs
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.results import combine
from tests.helpers import heavy
from tests.reference import pair_matrix


def timed_pvalue(pairs, seed=0):
    options, start = Options.parse(rng=seed), time.perf_counter()
    pvalue = SignFlips(np.arange(len(pairs)), options).pvalue(Pairs.whole(pairs)).value
    return pvalue, time.perf_counter() - start


def first_and_second_call():
    pairs = pair_matrix(heavy(100, 50, shift=0.2))
    return [timed_pvalue(pairs)[1] for _ in range(2)]


def cost():
    with threadpool_limits(1):
        runs = [timed_pvalue(pair_matrix(heavy(100, 200, s, shift=0.095))) for s in range(60)]
        tail = [seconds for pvalue, seconds in runs[1:] if 1e-11 < pvalue < 1e-9]
        null = [timed_pvalue(pair_matrix(heavy(100, 200, s, factor=0.5)))[1] for s in range(5000)]
    verdict("null p-value at n = 100, mean of 5,000", 1000 * np.mean(null), most=1, unit=" ms")
    verdict(f"p-value near 1e-10, mean of {len(tail)}", np.mean(tail), most=0.2, unit=" s")
    first, second = measure(first_and_second_call).value
    verdict("added by the first call in a process", first - second, most=1.5, unit=" s")


def pvalues_of(x, seed, **options):
    """The default and the normal p-value, for each weight."""
    if len(x) > 256:
        result = hd.sign_test(x, rng=seed, **options)
        return np.atleast_1d(result.pvalue), np.atleast_1d(result.pvalue_normal)
    parsed = Options.parse(rng=seed, **options)
    results = from_grams((x @ x.T)[None], np.array(x.shape[1:]), np.arange(len(x)), parsed)
    (record,) = combine(results, parsed).records
    return record["pvalue"], record["pvalue_normal"]


def influenza_nulls(seed, runs):
    """Real gene sets at a random hour, with each subject's sign drawn at random."""
    x = hd.open_cohort(REFERENCE / "flu_change.zarr").dropna("hour")
    values = x.values
    genes = x.indexes["gene"]
    rng = np.random.default_rng([17, seed])
    sets = [
        genes.get_indexer(members)
        for name in ("btm", "kegg")
        for members in hd.read_sets(REFERENCE / f"{name}.gmt").values()
    ]
    sets = [found[found >= 0] for found in sets if np.sum(found >= 0) >= 5]
    draws = (
        values[:, rng.integers(values.shape[1]), sets[rng.integers(len(sets))]] for _ in range(runs)
    )
    return [pvalues_of(x * rng.choice([-1, 1], (17, 1)), 0) for x in draws]


def simulated_nulls(n, seed, runs):
    """t(3) data on 20 to 100 features; in two tests of three they share a strong factor."""
    rng, found = np.random.default_rng([n, seed]), []
    for run in range(runs):
        x = heavy(n, rng.integers(20, 101), [n, seed, run], factor=rng.choice([0, 0.7, 2]))
        found.append(pvalues_of(x, seed * runs + run))
    return found


def size():
    for n, runs in ((17, 40_000), (40, 40_000), (100, 30_000), (1000, 10_000)):
        if n == 17 and not has_data():
            continue
        cases = [(seed, runs // 10) if n == 17 else (n, seed, runs // 10) for seed in range(10)]
        nulls = influenza_nulls if n == 17 else simulated_nulls
        found = np.concatenate(in_parallel(nulls, cases))[:, :, 0]
        common, rare = (np.mean(found <= level, axis=0) for level in (0.05, 0.001))
        print(
            f"n = {n}, {runs:,} tests; the normal p-value: {common[1]:.2%} at 0.05, "
            f"{rare[1] / 0.001:.1f} times 0.001"
        )
        verdict("rejected at 0.05", 100 * common[0], most=5.6, unit="%")
        verdict("rejected at 0.001, over the level", rare[0] / 0.001, most=1.5)


def skewed_nulls(kind, n, runs):
    rng, found = np.random.default_rng([n, len(kind)]), []
    for run in range(runs):
        if kind == "exponential features":
            x = rng.exponential(size=(n, 50)) - 1
        else:
            logs = (rng.standard_normal((2, n, 50)) + rng.standard_normal((2, n, 1))) / 2**0.5
            x = np.exp(logs[0]) - (
                np.exp(0.5) if kind == "correlated log-normal" else np.exp(logs[1])
            )
        found.append(pvalues_of(x, run, weight=["optimal", "sign", "mean"])[0])
    return np.mean(np.array(found) <= 0.05, axis=0)


def weight_power(kind, runs):
    rng, found = np.random.default_rng(len(kind)), []
    for run in range(runs):
        x = rng.standard_normal((40, 200))
        if kind.startswith("t(3)"):
            x = x / np.sqrt(rng.chisquare(3, (40, 1)) / 3) + 0.09 * kind.endswith("common shift")
        elif kind.startswith("MN"):
            x = x * np.where(rng.random((40, 1)) < 0.8, 10, 1) + 0.2
        else:
            x[:7] += 0.5
        found.append(pvalues_of(x, run, weight=["optimal", "sign", "mean", "adaptive"])[0])
    return np.mean(np.array(found) <= 0.05, axis=0)


def skew():
    """The size on skewed data whose mean is mu, and the power of each weight."""
    kinds = ("exponential features", "correlated log-normal", "differences of two such")
    cases = [(kind, n, 1000) for kind in kinds for n in (20, 100)]
    for (kind, n, _), rates in zip(cases, in_parallel(skewed_nulls, cases), strict=True):
        print(f"{kind}, n = {n}: size of optimal, sign, mean at 5%: {np.round(100 * rates, 1)}")
    kinds = (
        "t(3), no shift",
        "t(3), common shift",
        "MN(0.8, 10), common shift",
        "normal, 7 of 40 respond",
    )
    for kind, rates in zip(
        kinds, in_parallel(weight_power, [(kind, 1000) for kind in kinds]), strict=True
    ):
        print(f"{kind}: power of optimal, sign, mean, adaptive: {np.round(100 * rates)}")
