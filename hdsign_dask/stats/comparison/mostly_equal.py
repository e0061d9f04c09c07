"""The comparison of a set in which over half of the samples are equal, as with rare variants.

There the radii mean nothing, and a group without a carrier looks wonderfully alike. So all samples
get one weight, and the plain |cᵀY|² is permuted, as in SKAT. Since c is orthogonal to a constant,
only the differences D from the equal samples enter it. This is "Sets in which most samples are
equal" in docs/method.md.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, ndtri

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison.gap_labellings import relabellings
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.effects import plain_shift
from hdsign_dask.stats.model import Samples
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.results import (
    SHIFTS,
    Method,
    PValue,
    Results,
    Tested,
    records_of_z,
    with_pvalues,
)
from hdsign_dask.stats.weights import effective_samples


@dataclass(frozen=True)
class MostlyEqual:
    """One such set. Its m columns are the features in which some sample differs."""

    matrices: DesignMatrices
    options: Options
    differences: sparse.csr_array
    """D, (n, m), in the data's unit. A missing value has the mean of those that are seen."""
    weights: Array
    """The features' weights, (m,)."""
    total_weight: float
    """The weight of all the test's features, those without a difference included."""

    @staticmethod
    def of(samples: Samples) -> "MostlyEqual | None":
        """Return the set, or None unless most samples are equal and there is something to test.

        Related samples are tested by the means of their units, which needs one g in each unit.
        """
        matrices, known = samples.matrices, samples.differences
        if known is None or not known.entries or not known.are_few(matrices.places):
            return None
        rows, columns, values, weights = map(np.concatenate, zip(*known.entries, strict=True))
        rows = matrices.spread(np.arange(len(matrices)), -1)[rows].astype(int)
        used = (rows >= 0) & np.isin(columns, columns[(rows >= 0) & ~np.isnan(values)])
        _, first, columns = np.unique(columns[used], return_index=True, return_inverse=True)
        rows, values, gaps = rows[used], values[used], np.isnan(values[used])
        seen = len(matrices) - np.bincount(columns, gaps)
        values = np.where(
            gaps, (np.bincount(columns, np.nan_to_num(values)) / seen)[columns], values
        )
        table = sparse.csr_array((values, (rows, columns)), (len(matrices), len(first)))
        if (units := matrices.units) is not None:
            if (between := matrices.between) is None:
                return None
            means = units.adder(1 / units.sizes[units.codes])[between.places] @ table
            matrices, table = between, sparse.csr_array(means)
        table.sort_indices()
        found = MostlyEqual(matrices, samples.options, table, weights[used][first], samples.weight)
        return found if found.squares.any() else None

    @property
    def freedom(self) -> int:
        """n - q."""
        return len(self.matrices) - int(self.matrices.basis.shape[1])

    @cached_property
    def squares(self) -> Array:
        """|Y_f|² before any scale or weight, (m,)."""
        return self._residual_squares(self.differences)

    @cached_property
    def factors(self) -> Array:
        """What each column is multiplied by, (m,). Diagonal scales are plain deviations here."""
        variances = np.where(self.squares > 0, self.squares, np.inf) / self.freedom
        factors: Array = np.sqrt(self.weights / (variances if self.options.fits_scales else 1.0))
        return factors

    def results(self, n_features: int) -> Results:
        """Return the results of the dense test, which are the same under every weight."""
        matrices, options, table = self.matrices, self.options, self.differences * self.factors
        table, contrasts = sparse.csr_array(table), matrices.contrasts
        k, trace = contrasts.shape[1], self.squares @ self.factors**2
        excess = np.sum((table.T @ contrasts) ** 2) - k * trace / self.freedom
        deviation = np.sqrt(2 * k) * self._norm_of_moments(table) / self.freedom
        records = records_of_z(np.full((1, len(options.weights)), excess / deviation))
        records["statistic"] = excess / divisor(matrices)
        records["variance"] = (deviation / divisor(matrices)) ** 2
        records["r_squared"], records["equal_weights"] = excess / trace, True
        records["effective_samples"] = effective_samples(np.sum(contrasts**2, axis=1))
        records["n_features"] = n_features
        records["smallest_pvalue"] = matrices.smallest_pvalue("permutation")
        if k == 1:
            whole = self.weights.sum() if options.fits_scales else self.total_weight
            means = self.differences @ (self.weights / whole)
            for name, value in zip(
                SHIFTS, plain_shift(means[None], matrices.columns)[0], strict=True
            ):
                records[name] = value
        pvalue = self._permuted(table, largest=False) if options.resamples else PValue()
        return with_pvalues(records, np.ones(1, bool), lambda *_: pvalue, options)

    def alternative(self, name: str) -> Tested:
        """Return the test for a few large shifts, or that of the features' sum: the burden test."""
        table = self.differences
        if name == "directional":
            table = sparse.csr_array((table @ (self.factors * np.sqrt(self.weights)))[:, None])
        squares = self._residual_squares(table)
        table = sparse.csr_array(table / np.sqrt(np.where(squares > 0, squares, np.inf)))
        largest = float(np.sum((table.T @ self.matrices.contrasts) ** 2, axis=1).max())
        z, k = (largest * self.freedom) ** 0.5, self.matrices.contrasts.shape[1]
        own = min(chdtrc(k, z * z), 1 - 1e-16)
        normal = float(-np.expm1(max(np.count_nonzero(squares), 1) * np.log1p(-own)))
        statistic = z * z if name == "directional" else largest
        return Tested(statistic, z, normal, self._permuted(table, largest=True))

    def _residual_squares(self, table: sparse.csr_array) -> Array:
        """Return the squared length of each column's residual on Z, or 0 where it is rounding."""
        whole = (table * table).sum(axis=0)
        squares = whole - np.sum((table.T @ self.matrices.basis) ** 2, axis=1)
        return np.where(squares > 1e-12 * whole, squares, 0.0)

    def _norm_of_moments(self, table: sparse.csr_array) -> float:
        """Return the Frobenius norm of YᵀY = DᵀD - BBᵀ, with B = DᵀZ."""
        unit = float(np.abs(table.data).max())
        table = table / unit
        fit = table.T @ self.matrices.basis
        gram = table.T @ table if table.shape[1] < table.shape[0] else table @ table.T
        squares = np.sum(gram.data**2) - 2 * np.sum((table @ fit) ** 2) + np.sum((fit.T @ fit) ** 2)
        return float(np.sqrt(max(squares, 1e-24))) * unit**2

    def _permuted(self, table: sparse.csr_array, largest: bool) -> PValue:
        """Return the p-value of the sum, or the ``largest``, of the columns' |cᵀD_f|²."""
        matrices, options = self.matrices, self.options
        table = table / (np.abs(table.data).max(initial=0.0) or 1.0)
        resampler = relabellings(matrices, np.ones(len(matrices)), options)
        if resampler.listed:
            over_features = np.max if largest else np.sum
            observed, *drawn = (
                over_features(sum((table.T @ column) ** 2 for column in batch), axis=0)
                for batch in (resampler.observed, *resampler.batches())
            )
            share = np.mean(np.concatenate(drawn) >= observed * (1 - 1e-9) - 1e-24)
            pvalue = PValue(float(share), Method.PERMUTATION)
        else:
            # This imports Numba, which is slow, and most screens never come here.
            from hdsign_dask.stats.pvalues.few_rows import permutation_pvalue

            pvalue = permutation_pvalue(
                table, matrices.contrasts, matrices.strata, largest, options
            )
        pvalue = pvalue.at_least(matrices.smallest_pvalue("permutation"))
        if not options.shared_draws:
            return pvalue
        # These statistics are too skewed to share a scale, so maxt gets the p-value as a normal
        # score. Sets with other carriers count as independent, which is cautious.
        rng = np.random.default_rng(
            [options.seed, zlib.crc32(table.indptr.astype("<i8").tobytes())]
        )
        score = float(-ndtri(min(pvalue.value, 1 - 1e-16)))
        return pvalue._replace(score=score, shared=rng.standard_normal(options.n_resamples))


def divisor(matrices: DesignMatrices) -> float:
    """Return the statistic's denominator. With one column it estimates |shift|², as always."""
    if matrices.contrasts.shape[1] > 1:
        return float(len(matrices))
    freedom = len(matrices) - matrices.basis.shape[1]
    return float((matrices.contrasts[:, 0] @ matrices.tested[:, 0]) ** 2 * (1 - 1 / freedom))
