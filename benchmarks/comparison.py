"""Comparisons of groups: speed, memory, and size under a true null."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd

import hdsign_dask as hd
from benchmarks import limma, screens, whole
from benchmarks.harness import (
    BUDGET,
    DATA,
    REFERENCE,
    bare,
    check_peak,
    cohort,
    command,
    has_data,
    in_parallel,
    measure,
    race,
    sized,
    verdict,
)
from tests.helpers import heavy, two_groups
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


FLAGS = ("--compare", "group", "--covariates", "age", "--memory", BUDGET)


def memory():
    for shape in sized(((50_000, 5000), (500_000, 500)), (screens.TALL, (200_000, 500))):
        path = cohort(*shape, confounding=0.5)
        run = measure(command, "test", path, *FLAGS, "--json")
        print(f"{shape}: {run}, z = {json.loads(run.value)[0]['z']:.3f}")
        check_peak(run)


def large_screen():
    sets = ("--sets", screens.gmt(screens.TALL_SETS, screens.TALL[1]), "-o", DATA / "hits.parquet")
    run = measure(command, "screen", cohort(*screens.TALL, confounding=0.5), *sets, *FLAGS)
    print(f"{screens.TALL_SETS} sets on {screens.TALL}: {run}")
    check_peak(run)


@cache
def leukaemia():
    """Samples by probes, each probe centred."""
    x = pd.read_csv(REFERENCE / "leukaemia_expression.csv.gz", index_col=0).to_numpy().T
    return x - x.mean(axis=0)


def real(rng, runs, n, p=30):
    """For each run, other patients and other probes: (runs, n, p)."""
    x = leukaemia()
    draws = ((rng.permutation(len(x))[:n], rng.choice(x.shape[1], p, False)) for _ in range(runs))
    return np.array([x[np.ix_(*draw)] for draw in draws])


def groups(first, second, wider=1, factor=0, **options):
    """The first group may be ``wider``, or have a ``factor`` of its own."""

    def draw(rng, runs):
        x = real(rng, runs, first + second)
        x[:, :first] *= wider
        x[:, :first] += (
            factor * x.std(axis=(1, 2), keepdims=True) * rng.normal(size=(runs, first, 1))
        )
        return x, {"compare": two_groups(first + second, first), **options}

    return draw


def confounded(rng, runs, n=40):
    labels = two_groups(n)
    age = rng.normal(size=n) + (labels == "a")
    batch = np.where(rng.random(n) < np.where(labels == "a", 0.7, 0.3), "u", "v")
    if n <= len(leukaemia()):
        x = real(rng, runs, n)
    else:
        x = np.array([heavy(n, 30, rng, factor=rng.choice([0, 0.7, 2])) for _ in range(runs)])
    x += columns(age, batch) @ rng.normal(size=(runs, 2, 30))
    return x, {"compare": labels, "covariates": [age, batch]}


def many_covariates(rng, runs):
    return real(rng, runs, 40, 500), {
        "compare": two_groups(40),
        "covariates": rng.normal(size=(40, 12)),
    }


def pairs(rng, runs):
    subjects = np.repeat([f"subject{at}" for at in range(15)], 2)
    return real(rng, runs, 30), {"compare": np.resize(["a", "b"], 30), "covariates": [subjects]}


ALIKE = {
    "8 against 8": groups(8, 8),
    "20 against 20": groups(20, 20),
    "15 against 45": groups(15, 45),
    "40, with a confounded covariate and batch": confounded,
    "40, with 12 covariates (500 probes)": many_covariates,
    "three groups of 12": lambda rng, runs: (real(rng, runs, 36), {"compare": list("abc") * 12}),
    "a log-normal outcome, 40": lambda rng, runs: (
        real(rng, runs, 40),
        {"compare": rng.lognormal(size=40)},
    ),
    "15 pairs as a covariate": pairs,
    "1,000 simulated, confounded": lambda rng, runs: confounded(rng, runs, 1000),
    "20 against 20, diagonal": groups(20, 20, scale="diagonal"),
    "4 against 16, permuted": groups(4, 16),
}
UNLIKE = {
    "10 twice as wide against 30": groups(10, 30, wider=2),
    "10 three times as wide against 30": groups(10, 30, wider=3),
    "20 three times as wide against 20": groups(20, 20, wider=3),
    "30 three times as wide against 10": groups(30, 10, wider=3),
    "10 with a factor against 30": groups(10, 30, factor=2),
    "20 with a factor against 20": groups(20, 20, factor=2),
}
SMALL_AND_UNLIKE = {
    "5 three times as wide against 15, permuted": groups(5, 15, wider=3),
    "15 three times as wide against 5, permuted": groups(15, 5, wider=3),
}
DESIGNS = ALIKE | UNLIKE | SMALL_AND_UNLIKE


def null_pvalues(name, seed, runs, with_fry):
    warnings.simplefilter("ignore")
    x, options = DESIGNS[name](np.random.default_rng([list(DESIGNS).index(name), seed]), runs)
    found = [hd.sign_test(x, sample_dim=1, feature_dim=2, rng=seed, **options).pvalue.values]
    if with_fry:
        sets = np.arange(runs * x.shape[2]).reshape(runs, -1)
        design = columns(np.ones(x.shape[1]), options["compare"])
        found.append(limma.fry(np.hstack(list(x)), sets, design).pvalues)
    return found


def estimated_mu(runs=200):
    """Random splits of patients of one kind, with the mean of one half as mu for the other."""
    x = leukaemia()[pd.read_csv(REFERENCE / "leukaemia_samples.csv").group == "NEG"]
    splits = (np.split(np.random.default_rng(run).permutation(x), 2) for run in range(runs))
    found = [hd.sign_test(one, mu=other.mean(axis=0)).pvalue.item() for one, other in splits]
    print(
        f"21 against the mean of 21 others as mu: {np.mean(np.array(found) <= 0.05):.0%} rejected"
    )


def size():
    if not has_data():
        return
    estimated_mu()
    rare, with_fry = [], not limma.missing()
    for name in DESIGNS:
        batches, runs = (40, 250) if name in ALIKE else (8, 500)
        cases = [(name, seed, runs, with_fry and name not in ALIKE) for seed in range(batches)]
        ours, *other = np.hstack(in_parallel(null_pvalues, cases))
        beside = "".join(f"; fry rejects {np.mean(one <= 0.05):.1%} at 0.05" for one in other)
        levels = ", ".join(f"{np.mean(ours <= a) / a:.2f} times {a}" for a in (0.01, 0.001))
        print(f"{name}, {len(ours):,} tests: {levels}{beside}")
        verdict(
            "rejected at 0.05",
            100 * np.mean(ours <= 0.05),
            most=6 if name in ALIKE else 10,
            unit="%",
        )
        rare += [ours <= 0.001] * (name in ALIKE)
    rare = np.concatenate(rare)
    verdict(
        f"{len(rare):,} tests, rejected at 0.001, over the level", rare.mean() / 0.001, most=1.5
    )
