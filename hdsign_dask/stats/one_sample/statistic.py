"""From sums over the pairs to the paper's statistic, its variance and its p-values.

All routes end here. This is "Statistic and variance" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.checks import heavy_samples
from hdsign_dask.stats.options import MIN_SAMPLES, Options
from hdsign_dask.stats.results import PValue, Results, Status, blank, records_of_z, with_pvalues
from hdsign_dask.stats.weights import effective_samples, weigh

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Weighting:
    """The radii and the weights of the samples of a stack of tests."""

    radii: Array
    """r, (tests, rows). It is 0 for a sample at ``mu`` and for an omitted one."""
    n: Array
    """How many samples count in each test, (tests,), those at ``mu`` among them."""
    k: Array
    """K(r), (tests, weights, rows), in the unit ``exp(log_unit)``."""
    log_unit: Array

    @staticmethod
    def of(squares: Array, options: Options) -> "Weighting":
        """Return the weights for squared radii, (tests, rows), in which NaN marks an omitted
        sample.
        """
        used = ~np.isnan(squares)
        radii = np.sqrt(np.where(used, squares, 0.0))
        k, log_unit = zip(*(weigh(radii, weight) for weight in options.weights), strict=True)
        return Weighting(radii, used.sum(axis=1), np.stack(k, axis=1), np.stack(log_unit, axis=1))

    def __getitem__(self, tests: slice) -> "Weighting":
        return Weighting(self.radii[tests], self.n[tests], self.k[tests], self.log_unit[tests])

    @property
    def inverse_radii(self) -> Array:
        inverse: Array = np.divide(
            1.0, self.radii, out=np.zeros(self.radii.shape), where=self.radii > 0
        )
        return inverse

    @property
    def divisor(self) -> Array:
        """n - 2, kept positive for tests that will be turned down for their size."""
        divisor: Array = np.maximum(self.n - 2, 1)
        return divisor


@dataclass(frozen=True)
class PairSums:
    """Sums over the pairs i ≠ j, for a stack of tests."""

    total: Array
    """Σ k_i k_j C_ij, (tests, weights)."""
    spread: Array
    """Σ k_i² k_j² (a C_ij - t_i)(a C_ij - t_j), (tests, weights)."""
    cosines: Array
    """Σ C_ij, (tests,)."""


def finish(
    weighting: Weighting,
    sums: PairSums,
    n_features: Array,
    pvalue_of: Callable[[int, int, float], PValue],
    options: Options,
) -> Results:
    """Return the results of a stack of tests, whose numbers of features are ``n_features``.

    ``pvalue_of(test, weight, effective_samples)`` is called only where it is needed.
    """
    records = _paper_quantities(weighting, sums)
    records[weighting.n < MIN_SAMPLES] = blank((), Status.TOO_FEW_SAMPLES)
    records[n_features == 0] = blank((), Status.NO_FEATURES)
    records["n_samples"], records["n_features"] = weighting.n[:, None], n_features[:, None]
    records["heavy"] = heavy_samples(weighting.radii, n_features, options)[:, None]
    testable = (weighting.n >= MIN_SAMPLES) & (n_features > 0)
    effective = records["effective_samples"]
    return with_pvalues(
        records, testable, lambda test, at: pvalue_of(test, at, effective[test, at]), options
    )


def _paper_quantities(weighting: Weighting, sums: PairSums) -> Array:
    """Return the records, (tests, weights), with the statistic, its variance and z."""
    n = np.maximum(weighting.n, MIN_SAMPLES)[:, None].astype(float)
    spread = np.where(np.abs(sums.spread) <= _noise(weighting, sums), 0.0, sums.spread)
    statistic = sums.total / (n * (n - 1))
    variance = 2 * spread / n**4
    records = records_of_z(statistic / np.sqrt(np.where(variance > 0, variance, np.nan)))
    records["statistic"] = _times_exp(statistic, 2 * weighting.log_unit)
    records["variance"] = _times_exp(variance, 4 * weighting.log_unit)
    records["effective_samples"] = effective_samples(weighting.k**2)
    records["mean_cosine"] = sums.cosines[:, None] / (n * (n - 1))
    whole = np.vecdot(weighting.k, weighting.inverse_radii[:, None])
    whole *= np.vecdot(weighting.k, weighting.radii[:, None])
    records["r_squared"] = sums.total / np.where(whole > 0, whole, np.nan)
    return records


def _noise(weighting: Weighting, sums: PairSums) -> Array:
    """Return how far rounding can move the spread from a true 0, which must not become a huge z."""
    q = weighting.k**2
    pair_weight = 2 * np.sum(q[..., 1:] * np.cumsum(q, axis=-1)[..., :-1], axis=-1)
    sign_sum_squared = sums.cosines + np.count_nonzero(weighting.radii, axis=1)
    scatter = np.abs(1 - sign_sum_squared / np.maximum(weighting.n, 1) ** 2) + _ROUNDING
    noise: Array = _ROUNDING * scatter[:, None] * pair_weight
    return noise


def _times_exp(values: Array, logs: Array) -> Array:
    """Return values * exp(logs), also where exp(logs) alone is out of range."""
    twos = np.round(logs / np.log(2))
    with np.errstate(over="ignore", under="ignore"):
        scaled: Array = np.ldexp(values * np.exp(logs - twos * np.log(2)), twos.astype(np.int32))
    return scaled
