"""Simulated studies that deserve one warning each, and sound ones that resemble them."""

import warnings

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import hdsign_dask as hd
from tests.helpers import heavy, two_groups


def cohort(values, **coords):
    coords = {"group": two_groups(len(values))} | coords
    return xr.DataArray(
        values, {k: ("sample", v) for k, v in coords.items()}, ("sample", "feature")
    )


def logs(rng, n=24, p=200, level=8, spread=2):
    return rng.normal(level, spread, p) + 0.4 * heavy(n, p, rng, factor=0.3).clip(-8, 8)


def estimated_counts(rng):
    means = 2 ** logs(rng)
    return cohort(np.where(rng.random(means.shape[1]) < 0.4, means, rng.poisson(means)))


def with_code(rng, code, share):
    x = logs(rng, level=24)
    return cohort(np.where(rng.random(x.shape) < share, code, x))


def paired(x):
    n = x.sizes["sample"]
    x = x.assign_coords(who=("sample", np.arange(n) % (n // 2)))
    return hd.paired_differences(x, subject="who", visit="group", baseline="a")


def with_subjects(rng, alike, m=12, size=3, p=100):
    who = np.repeat(np.arange(m), size)
    x = alike * heavy(m, p, rng, factor=0.5)[who] + heavy(len(who), p, rng, factor=0.5)
    return cohort(x, who=who.astype(str), plate=rng.integers(0, 8, len(who)))


def series(rng, memories, n=50):
    """One strong mode and two weaker ones, each with its own lag-one correlation."""
    modes = [lfilter([1], [1, -lag], rng.normal(size=n + 30))[30:] for lag in memories]
    x = (np.transpose(modes) * [1, 0.4, 0.4]) @ rng.normal(size=(3, 200))
    return cohort(x + 0.5 * rng.normal(size=x.shape), year=1963 + np.arange(n))


def heavy_series(rng, lag, p):
    return cohort(lfilter([1], [1, -lag], heavy(60, p, rng), axis=0)[30:], year=np.arange(30))


def with_column(rng, values, code):
    column = np.array(rng.choice(values, 24).tolist(), object)
    column[:3] = code
    return cohort(logs(rng), group=column)


FLAWED = {
    "counts with decimals": (estimated_counts, "--counts) first"),
    "paired counts with decimals": (lambda rng: paired(estimated_counts(rng)), "--counts) first"),
    "intensities": (lambda rng: cohort(2 ** logs(rng)), "--transform"),
    "paired intensities": (lambda rng: paired(cohort(2 ** logs(rng))), "--transform"),
    "shares": (lambda rng: cohort(2 ** logs(rng, level=-14, spread=2.5)), "--transform"),
    "0 for 20% of the values": (lambda rng: with_code(rng, 0, 0.2), "--na-values=0"),
    "-999 for 1% of the values": (lambda rng: with_code(rng, -999, 0.01), "--na-values=-999"),
    "paired, with 0 for 10%": (lambda rng: paired(with_code(rng, 0, 0.1)), "--na-values"),
    "-9 as a status": (lambda rng: with_column(rng, [0, 1], -9), "--samples-na-values=-9"),
    "999 as an age": (lambda rng: with_column(rng, range(20, 80), 999), "--samples-na-values=999"),
    "Unknown as a group": (lambda rng: with_column(rng, ["a", "b"], "Unknown"), "=Unknown"),
    "12 subjects with 3 samples": (lambda rng: with_subjects(rng, 1), "--unit who"),
    "150 subjects, 10 features": (lambda rng: with_subjects(rng, 1, 150, 2, 10), "--unit who"),
    "memory in all modes": (lambda rng: heavy_series(rng, 0.5, 200), "neighbours along 'year'"),
    "memory in weaker modes": (lambda rng: series(rng, (-0.1, 0.55, 0.55)), "along 'year'"),
}
SOUND = {
    "log intensities": lambda rng: cohort(logs(rng, level=24)),
    "logarithms to one decimal": lambda rng: cohort(logs(rng, level=28, spread=4).round(1)),
    "paired logarithms": lambda rng: paired(cohort(logs(rng))),
    "log2(TPM + 1)": lambda rng: cohort(np.log2(1 + 2 ** logs(rng, level=0, spread=3))),
    "logarithms of low counts": lambda rng: cohort(
        np.log2(rng.poisson(2 ** logs(rng, level=3)) + 0.5)
    ),
    "methylation fractions": lambda rng: cohort(1 / (1 + 2 ** logs(rng, level=0, spread=4))),
    "genotypes": lambda rng: cohort(rng.binomial(2, rng.uniform(0.05, 0.5, 200), (24, 200))),
    "ages up to 99": lambda rng: cohort(logs(rng), group=[99, *rng.integers(40, 99, 23)]),
    "columns that mean nothing": lambda rng: with_subjects(rng, 0),
    "the same, 300 samples": lambda rng: with_subjects(rng, 0, 150, 2, 10),
    "three modes without memory": lambda rng: series(rng, (0, 0, 0)),
    "30 years of 10 features": lambda rng: heavy_series(rng, 0, 10),
    "30 years of 200 features": lambda rng: heavy_series(rng, 0, 200),
}


def warnings_of(x, test=hd.sign_test, **options):
    """The warnings of a test of the groups, or of paired differences."""
    options = {"compare": "group" if x.ndim == 2 else None} | options
    with warnings.catch_warnings(record=True, action="always") as caught:
        test(x, calibration="normal", **options)
    return [str(one.message) for one in caught]
