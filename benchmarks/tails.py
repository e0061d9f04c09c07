"""Small default p-values, against enumeration and against a long run of splitting."""

import numpy as np

from benchmarks.calibration import timed_pvalue
from benchmarks.comparison_size import real
from benchmarks.harness import has_data, in_parallel, verdict
from hdsign_dask.stats.pvalues import flips
from hdsign_dask.stats.pvalues.splitting import splitting_pvalue
from tests.reference_comparison import Comparison

FACTORS = {"independent": 0, "one-factor": 1, "three-factor": 3}


def noise(kind, n, p, rng):
    if kind not in FACTORS:  # Differences of random pairs of patients.
        x, first = real(rng, 1, 79, p)[0], rng.integers(79, size=n)
        x = x[first] - x[(first + rng.integers(1, 79, size=n)) % 79]
        return x / x.std()
    x = rng.normal(size=(n, p))
    x += rng.normal(size=(n, FACTORS[kind])) @ rng.normal(size=(FACTORS[kind], p))
    return x / np.sqrt(rng.chisquare(3, (n, 1)) / 3)


def steered(kind, n, rng):
    """A pair matrix whose p-value is drawn evenly in its logarithm, by a seed of its own."""
    p, exponent = int(rng.choice([20, 60, 300])), rng.choice([-1, -1, 0, 1])
    x, shift, groups = noise(kind, n, p, rng), rng.normal(size=p), np.arange(n) % 2
    age = rng.normal(size=n)

    def pairs(size):
        if kind == "real, compared":
            found = Comparison(
                x + 2 * size * np.outer(groups, shift), groups, [age], exponent
            ).pairs()
        else:
            moved = x + size * shift
            moved *= np.linalg.norm(moved, axis=1, keepdims=True) ** (exponent - 1.0)
            found = moved @ moved.T
        return found - np.diag(found.diagonal())

    wanted, low, high = 10 ** rng.uniform(max(-20, (2 - n) * np.log10(2)), -1), -5.0, 2.0
    for _ in range(9):
        middle = (low + high) / 2
        weak = timed_pvalue(pairs(np.exp(middle)), 10**6)[0] > wanted
        low, high = (middle, high) if weak else (low, middle)
    return pairs(np.exp(low))


def against_reference(kind, n, seed):
    pairs = steered(kind, n, np.random.default_rng([n, seed, *kind.encode()]))
    tie = flips.TIE * np.linalg.norm(pairs)
    if n <= 30:
        known, bound = flips.exact_pvalue(pairs, pairs.sum() - tie), False
    else:
        known, bound = splitting_pvalue(pairs, pairs.sum() - tie, tie, seed + 1000, effort=20)
    return np.nan if bound else known, timed_pvalue(pairs, seed)[0] / known


def accuracy():
    kinds = [*FACTORS, *["real", "real, compared"] * has_data()]
    for sizes, seeds in ((24, 26, 28, 30), 10), ((64,), 12), ((120,), 12), ((300,), 8):
        cases = [(kind, n, seed) for kind in kinds for n in sizes for seed in range(seeds)]
        known, ratios = np.array(in_parallel(against_reference, cases)).T
        ratios = ratios[~np.isnan(known)]
        print(
            f"n = {sizes}: {len(ratios)} cases, with median {np.nanmedian(known):.0e} and least "
            f"{np.nanmin(known):.0e}; ratios from {ratios.min():.2f} to {ratios.max():.2f}"
        )
        errors = np.abs(np.log(ratios))
        verdict("within a factor of 1.5", 100 * np.mean(errors <= np.log(1.5)), least=95, unit="%")
        verdict("the worst factor", np.exp(errors.max()), most=3)
