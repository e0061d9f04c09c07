"""The competitive screen: its speed and memory, and how it does in real studies of diseases."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import rankdata

import hdsign_dask as hd
from benchmarks import limma, moved, screens
from benchmarks.harness import (
    BUDGET,
    REFERENCE,
    bare,
    check_peak,
    cohort,
    has_data,
    in_parallel,
    measure,
    race,
    sized,
    verdict,
)
from hdsign_dask.stats.adjust import adjust_pvalues
from tests.reference_comparison import columns

LEUKAEMIA = "leukaemia, 37 against 42"
FOLDER = REFERENCE / "diseases"


def on_leukaemia(competitive):
    x, groups = moved.real_study(LEUKAEMIA)
    sets = dict(enumerate(screens.positions(screens.N_SETS, x.shape[1])))
    return hd.screen(x, sets, compare=groups, competitive=competitive).pvalue.size


def large(path, n_sets):
    x, groups = bare(path), np.arange(100) < 50
    sets = dict(enumerate(screens.positions(n_sets, x.shape[1])))
    return float(
        np.mean(hd.screen(x, sets, compare=groups, competitive=True, memory=BUDGET).pvalue <= 0.05)
    )


def speed():
    if has_data():
        ours, ordinary = race((on_leukaemia, True), (on_leukaemia, False))
        print(f"{ours.value:,} sets on the leukaemia data: {ours}; the ordinary screen {ordinary}")
        if not limma.missing():
            x, groups = moved.real_study(LEUKAEMIA)
            sets, design = (
                screens.positions(ours.value, x.shape[1]),
                columns(np.ones(len(x)), groups),
            )
            print(f"  limma's camera: {limma.camera(x, sets, design).seconds:.1f} s")
        verdict("competitive / ordinary", ours.seconds / ordinary.seconds, most=1)
    p, n_sets = sized((2_000_000, 50_000), (200_000, 5000))
    run = measure(large, cohort(100, p), n_sets)
    print(f"{n_sets:,} null sets on 100 x {p:,}: {run}; {run.value:.1%} have p <= 0.05")
    check_peak(run)


@cache
def disease(name):
    """The values, whether each sample is a case, its patient if paired, the sets and the target."""
    about = pd.read_csv(FOLDER / "studies.csv", index_col=0).loc[name]
    values = pd.read_csv(FOLDER / f"{name}.csv.gz", index_col=0)
    sheet = pd.read_csv(FOLDER / f"{name}_samples.csv", index_col=0).loc[values.columns]
    sets = {
        key: np.flatnonzero(values.index.isin(genes))
        for key, genes in hd.read_sets(FOLDER / "kegg2016.gmt").items()
    }
    sets = {key: members for key, members in sets.items() if 10 <= len(members) <= 500}
    patients = [sheet.patient.to_numpy(str)] if about.paired else []
    cases = (sheet.group != "control").to_numpy()
    return values.to_numpy().T, cases, patients, list(sets.values()), list(sets).index(about.target)


def one_screen(name, kind, seed, peers):
    """The p-values of the competitive screen, and with ``peers`` those of the other tests."""
    warnings.simplefilter("ignore")
    (x, cases, patients, sets, _), rng, options = disease(name), np.random.default_rng(seed), {}
    if kind == "random sets":
        sets = [rng.choice(x.shape[1], len(one), False) for one in sets]
    elif kind != "true labels":  # The labels move only within a patient.
        blocks, cases = pd.factorize(patients[0])[0] if patients else np.zeros(len(x)), cases.copy()
        cases[np.argsort(blocks, kind="stable")] = cases[np.argsort(blocks + rng.random(len(x)))]
    if kind == "shuffled, with units":  # Each array is measured two to four times, with noise.
        units = np.repeat(np.arange(len(x)), rng.integers(2, 5, len(x)))
        x = x[units] + 0.7 * x.std(axis=0) * rng.standard_normal((len(units), x.shape[1]))
        cases, patients, options = cases[units], [one[units] for one in patients], {"unit": units}
    if kind == "shuffled, with gaps":
        x = np.where(rng.random(x.shape) < np.where(cases, 0.3, 0.1)[:, None], np.nan, x)
        options = {"nan_policy": "omit_values"}
    options |= {"compare": cases, "covariates": patients, "rng": seed}
    found = {
        "competitive": hd.screen(
            x, dict(enumerate(sets)), competitive=True, **options
        ).pvalue.values
    }
    if peers and kind == "true labels":
        found["ordinary"] = hd.screen(x, dict(enumerate(sets)), **options).pvalue.values
    if peers:
        design = columns(np.ones(len(x)), *patients, cases)
        found |= {
            test.__name__: test(x, sets, design).pvalues for test in (limma.camera, limma.fry)
        }
    return found


def diseases():
    if not has_data():
        return
    names, peers = pd.read_csv(FOLDER / "studies.csv").study, not limma.missing()
    runs = in_parallel(one_screen, [(name, "true labels", 0, peers) for name in names])
    print("With the true labels, in per cent: the target's rank, and the sets that are hits")
    for test in runs[0]:
        ranks = [
            100 * rankdata(run[test])[disease(name)[-1]] / len(run[test])
            for name, run in zip(names, runs, strict=True)
        ]
        hits = [100 * np.mean(adjust_pvalues(run[test], "bh") <= 0.05) for run in runs]
        print(
            f"{test}: mean rank {np.mean(ranks):.1f}, median {np.median(ranks):.1f}; "
            f"hits {np.mean(hits):.1f}"
        )
        for name, rank, share in zip(names, ranks, hits, strict=True):
            print(f"  {name}: {rank:.0f}, {share:.0f}")
        if test == "competitive":
            verdict("the target's mean rank", np.mean(ranks), most=28, unit="%")
    print("Per cent of the sets with p <= 0.05, and of the screens with a hit")
    for kind, count, most in (
        ("shuffled labels", 20, 6),
        ("random sets", 5, 6),
        ("shuffled, with units", 8, 7),
        ("shuffled, with gaps", 5, 7),
    ):
        with_peers = peers and "with" not in kind
        runs = in_parallel(
            one_screen, [(name, kind, seed, with_peers) for name in names for seed in range(count)]
        )
        for test in runs[0]:
            share = 100 * np.mean([np.mean(run[test] <= 0.05) for run in runs])
            with_hit = 100 * np.mean(
                [np.nanmin(adjust_pvalues(run[test], "bh")) <= 0.05 for run in runs]
            )
            print(
                f"{share:5.1f} {with_hit:5.1f} | {test}, {len(runs)} screens of {kind}", flush=True
            )
            if test == "competitive":
                verdict("sets", share, most=most, unit="%")
            if test == "competitive" and kind == "shuffled labels":
                verdict("screens", with_hit, most=10, unit="%")
