"""Screens in which most sets have moved, so that nearly every p-value lies far in the tail."""

import itertools
from functools import cache

import numpy as np
import pandas as pd

import hdsign_dask as hd
from benchmarks import limma
from benchmarks.comparison_size import leukaemia
from benchmarks.harness import (
    REFERENCE,
    bare,
    cohort,
    has_data,
    race,
    sized,
    verdict,
)
from benchmarks.screens import N_FEATURES, N_SETS, positions
from tests.reference_comparison import columns


@cache
def study(n, compares, size):
    """Differences of random pairs of patients, shifted towards one type of leukaemia.

    In a comparison every other sample is shifted.
    """
    x, rng = leukaemia(), np.random.default_rng(n)
    is_fused = pd.read_csv(REFERENCE / "leukaemia_samples.csv").group == "BCR/ABL"
    shift = size * (x[is_fused].mean(axis=0) - x[~is_fused].mean(axis=0))
    first = rng.integers(len(x), size=n)
    differences = x[first] - x[(first + rng.integers(1, len(x), size=n)) % len(x)]
    moved = np.arange(n) % 2 if compares else np.ones(n)
    return differences + np.outer(moved, shift), moved.astype(bool) if compares else None


def screened(n, compares, size, n_sets=N_SETS):
    x, groups = study(n, compares, size)
    result = hd.screen(x, dict(enumerate(positions(N_SETS, x.shape[1])[:n_sets])), compare=groups)
    return result.pvalue.values, result.pvalue_method.values


def size_for_median(n, compares):
    """The shift that gives a median p-value near 1e-8."""
    low, high = 0.0, 8.0
    for _ in range(8):
        middle = (low + high) / 2
        weak = np.median(screened(n, compares, middle, 200)[0]) > 1e-8
        low, high = (middle, high) if weak else (low, middle)
    return high


def simulated(path):
    sets = dict(enumerate(positions(N_SETS, N_FEATURES)))
    result = hd.screen(bare(path), sets)
    return result.pvalue.values, result.pvalue_method.values


STUDIES = {
    "leukaemia, 37 against 42": ("leukaemia_expression.csv.gz", "leukaemia_samples.csv"),
    "GSE1145, 11 against 15": ("diseases/GSE1145.csv.gz", "diseases/GSE1145_samples.csv"),
}


@cache
def real_study(name):
    values, sheet = (pd.read_csv(REFERENCE / file, index_col=0) for file in STUDIES[name])
    return values.to_numpy().T, sheet.group[values.columns].to_numpy(str)


def as_published(name):
    x, groups = real_study(name)
    result = hd.screen(x, dict(enumerate(positions(N_SETS, x.shape[1]))), compare=groups)
    return result.pvalue.values, result.pvalue_method.values


def studies():
    for name in STUDIES if has_data() and not limma.missing() else ():
        (ours,), (x, groups) = race((as_published, name)), real_study(name)
        report(name, ours, x, columns(np.ones(len(x)), groups), least=2)


def report(what, ours, x, design, least):
    pvalues, methods = ours.value
    counts = ", ".join(f"{name} {n:,}" for name, n in pd.Series(methods).value_counts().items())
    print(f"{what}: {ours}; median p {np.median(pvalues):.1e}; {counts}")
    other = limma.fry(x, positions(N_SETS, x.shape[1]), design).seconds
    verdict(f"limma's fry ({other:.1f} s) / the screen", other / ours.seconds, least=least)


def speed():
    if limma.missing():
        return
    for compares, n in (
        itertools.product((False, True), sized((64, 200), (64,))) if has_data() else ()
    ):
        size = size_for_median(n, compares)
        (ours,) = race((screened, n, compares, size), repeats=2)
        x, groups = study(n, compares, size)
        what = f"{n // 2} against {n // 2}" if compares else f"{n} differences"
        report(what, ours, x, columns(np.ones(n), groups) if compares else None, least=2)
    path = cohort(100, N_FEATURES, shifted=1)
    (ours,) = race((simulated, path), repeats=2)
    report(f"100 x {N_FEATURES:,}, all shifted", ours, bare(path)[:], None, least=1)
