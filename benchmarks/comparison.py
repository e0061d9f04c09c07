"""Comparisons of groups: speed and memory."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import hdsign_dask as hd
from benchmarks import limma, screens, whole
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
from tests.reference_comparison import columns


def sheet(n):
    """Two groups, and three covariates: a number, two sexes and four batches."""
    rng = np.random.default_rng(0)
    covariates = {
        "age": rng.normal(50, 10, n),
        "sex": rng.choice(["f", "m"], n),
        "batch": rng.choice(list("wxyz"), n),
    }
    return {"compare": np.resize(["a", "b"], n), "covariates": covariates}


def compared(path, n):
    return float(hd.sign_test(path, **sheet(n)).z)


def screened(path):
    sets = dict(enumerate(screens.positions(screens.N_SETS, screens.N_FEATURES)))
    return hd.screen(bare(path), sets, **sheet(100)).pvalue.values


def speed():
    for options in ({}, {"shifted": 0.05, "difference": 0.5}):
        path = cohort(*whole.WIDE, **options)
        ours, plain = race((compared, path, 200), (whole.ours, path), repeats=11)
        print(f"{whole.WIDE}, z = {ours.value:.1f}: comparison {ours}; one sample {plain}")
        verdict("comparison / one sample", ours.seconds / plain.seconds, most=1.3)
    path, design = cohort(100, screens.N_FEATURES), sheet(100)
    (ours,) = race((screened, path), repeats=5)
    print(f"{screens.N_SETS:,} null sets on 100 x {screens.N_FEATURES:,}: {ours}")
    if not limma.missing():
        matrix = columns(np.ones(100), *design["covariates"].values(), design["compare"])
        other = screens.fry_seconds(path, matrix)
        verdict(f"limma's fry ({other:.1f} s) / the screen", other / ours.seconds, least=3)


def with_gaps():
    """A screen of real data, whole and with values missing at random, and then with covariates."""
    if not has_data():
        return
    warnings.simplefilter("ignore")
    x, rng = leukaemia(), np.random.default_rng(0)
    groups = pd.read_csv(REFERENCE / "leukaemia_samples.csv").group.to_numpy()
    sets = dict(enumerate(screens.positions(sized(5000, 500), x.shape[1])))
    holed = np.where(rng.random(x.shape) < 0.3, np.nan, x)
    for covariates in None, sheet(len(x))["covariates"]:
        run = partial(_screen_in_memory, sets=sets, compare=groups, covariates=covariates)
        whole_, gaps = race((run, x, "raise"), (run, holed, "omit_values"), repeats=2)
        print(f"{len(sets):,} sets, {len(covariates or ())} covariates: {whole_}; gaps {gaps}")
        if covariates is None:
            verdict("30% missing / none", gaps.seconds / whole_.seconds, most=4)


def _screen_in_memory(x, nan_policy, sets, **options):
    return hd.screen(x, sets, nan_policy=nan_policy, **options).pvalue.values
