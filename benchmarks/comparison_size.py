"""How often comparisons reject a true null."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import hdsign_dask as hd
from benchmarks import limma
from benchmarks.harness import REFERENCE, has_data, in_parallel, verdict
from tests.helpers import heavy, two_groups
from tests.reference_comparison import columns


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


def simulated(first, second):
    """More samples than the leukaemia study has."""

    def draw(rng, runs):
        n = first + second
        x = np.array([heavy(n, 10, rng, factor=rng.choice([0, 0.7, 2])) for _ in range(runs)])
        return x, {"compare": two_groups(n, first)}

    return draw


def cohort(n, factor):
    """A third are cases, which may have a ``factor`` of their own. The covariates have effects."""

    def draw(rng, runs):
        labels = two_groups(n, n // 3)
        covariates = rng.normal(size=(n, 12)) + 0.3 * (labels == "a")[:, None]
        x = np.array([heavy(n, 30, rng, factor=rng.choice([0, 0.7])) for _ in range(runs)])
        x[:, : n // 3] += factor * rng.normal(size=(runs, n // 3, 1))
        x += covariates @ rng.normal(size=(runs, 12, 30))
        return x, {"compare": labels, "covariates": covariates}

    return draw


def rare_variants(cases, controls, adjusted=False):
    """Ten variants of frequency 0.006. An ancestry may raise it, and is commoner among cases."""

    def draw(rng, runs):
        n, options = cases + controls, {}
        labels, frequency = two_groups(n, cases), np.full(n, 0.006)
        if adjusted:
            ancestry = rng.random(n) < np.where(labels == "a", 0.5, 0.3)
            frequency *= 1 + ancestry
            options["covariates"] = [ancestry, rng.normal(size=n) + (labels == "a")]
        x = rng.binomial(2, frequency[:, None], (runs, n, 10)).astype(float)
        return x, {"compare": labels, **options}

    return draw


def with_gaps(first, second, shares, wider=1):
    """Each group lacks its own share of the values of 100 probes, at random."""

    def draw(rng, runs):
        x = real(rng, runs, first + second, 100)
        x[:, :first] *= wider
        x[rng.random(x.shape) < np.repeat(shares, [first, second])[:, None]] = np.nan
        return x, {"compare": two_groups(first + second, first), "nan_policy": "omit_values"}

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
UNEQUAL = {
    "8 against 24": groups(8, 24),
    "15 against 3,000 simulated": simulated(15, 3000),
    "rare variants, 24 against 376": rare_variants(24, 376),
    "rare variants, 100 against 5,000, confounded": rare_variants(100, 5000, adjusted=True),
}
GAPS = {
    "12 half as wide against 26, 10% and 50% missing": with_gaps(12, 26, (0.1, 0.5), 0.5),
    "12 against 26, 60% and 0% missing": with_gaps(12, 26, (0.6, 0)),
    "20 twice as wide against 20, 40% and 10% missing": with_gaps(20, 20, (0.4, 0.1), 2),
    "20 against 20, 30% missing": with_gaps(20, 20, (0.3, 0.3)),
}
COHORTS = {
    "1,000 with 12 covariates, a factor in one group": cohort(1000, factor=2),
    "5,000 with 12 covariates": cohort(5000, factor=0),
    "5,000 with 12 covariates, a factor in one group": cohort(5000, factor=2),
}
DESIGNS = ALIKE | UNLIKE | SMALL_AND_UNLIKE | UNEQUAL | GAPS | COHORTS


def null_pvalues(name, seed, runs, with_fry):
    warnings.simplefilter("ignore")
    x, options = DESIGNS[name](np.random.default_rng([list(DESIGNS).index(name), seed]), runs)
    if x.shape[1] > 2000:  # As sets of a screen, each test's values are prepared only once.
        found = [hd.screen(np.hstack(list(x)), hd.Windows(x.shape[2]), rng=seed, **options)]
    else:
        found = [hd.sign_test(x, sample_dim=1, feature_dim=2, rng=seed, **options)]
    found = [found[0].pvalue.values]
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


def rejections(name, batches, runs, with_fry=False, **limits):
    """Print how often a design is rejected, and return its p-values."""
    cases = [(name, seed, runs, with_fry) for seed in range(batches)]
    ours, *other = np.hstack(in_parallel(null_pvalues, cases))
    beside = "".join(f"; fry rejects {np.mean(one <= 0.05):.1%} at 0.05" for one in other)
    levels = ", ".join(f"{np.mean(ours <= a) / a:.2f} times {a}" for a in (0.01, 0.001))
    print(f"{name}, {len(ours):,} tests: {levels}{beside}")
    verdict("rejected at 0.05", 100 * np.mean(ours <= 0.05), unit="%", **limits)
    return ours


def gaps():
    for name in GAPS if has_data() else ():
        rejections(name, 8, 500, least=3, most=7)


def cohorts():
    for name in COHORTS:
        rejections(name, 30, 100, most=10 if "factor" in name else 6)  # As in `unlike` and `size`.


def unlike():
    for name in UNLIKE | SMALL_AND_UNLIKE if has_data() else ():
        rejections(name, 8, 500, not limma.missing(), most=10)


def size():
    if not has_data():
        return
    estimated_mu()
    rare = [rejections(name, 40, 250, most=6) <= 0.001 for name in ALIKE | UNEQUAL]
    rare = np.concatenate(rare)
    verdict(
        f"{len(rare):,} tests, rejected at 0.001, over the level", rare.mean() / 0.001, most=1.5
    )
