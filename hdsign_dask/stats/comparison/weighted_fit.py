"""What both p × p forms of the comparison share: the rows of Y, and z from their moments.

With ỹ_i = (y_i, Q_i, R_i), U_ij = ỹ_iᵀ J ỹ_j for i ≠ j. So the moments of the ỹ_i give z exactly.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.comparison import f_test
from hdsign_dask.stats.comparison.statistic import PairSums, finish
from hdsign_dask.stats.comparison.whitening import Centring, Whitening
from hdsign_dask.stats.design import subtract_fit
from hdsign_dask.stats.model import RowStep, Samples, Step
from hdsign_dask.stats.results import PValue
from hdsign_dask.stats.values import Values


class WeightedFit(NamedTuple):
    """One weight's fit of all columns on the covariates."""

    whitening: Whitening
    coefficients: Array
    """Qᵀ diag(s) X, (q, p)."""

    def whitened(self, x: Array, rows: slice) -> Array:
        """Return the rows of Y, (rows, p), for these rows of X."""
        y: Array = x * self.whitening.scales[rows, None]
        subtract_fit(y, self.whitening.basis[rows], self.coefficients)
        return y

    def times(self, x: Array, rows: slice, axes: Array) -> Array:
        """Return those rows of Y times ``axes``, (p, columns), without forming Y."""
        product: Array = (axes.T @ x.T) * self.whitening.scales[rows]
        product -= (self.coefficients @ axes).T @ self.whitening.basis[rows].T
        return product.T

    def transposed_times(self, x: Array, rows: slice, columns: Array) -> Array:
        """Return the share of those rows in Yᵀ ``columns``, which is (p, columns)."""
        product: Array = ((columns.T * self.whitening.scales[rows]) @ x).T
        product -= self.coefficients.T @ (self.whitening.basis[rows].T @ columns)
        return product


@dataclass(frozen=True)
class FitStep(RowStep[tuple[Array, ...]]):
    """Adds up each weight's coefficients on the covariates."""

    samples: Samples
    weighted: list[Whitening]
    then: Callable[[Samples, list[WeightedFit]], Step]

    def block(self, values: Values) -> tuple[Array, ...]:
        x, rows = values.x, values.rows
        return tuple((one.basis[rows].T * one.scales[rows]) @ x for one in self.weighted)

    def advance(self, sums: tuple[Array, ...]) -> Step:
        return self.then(self.samples, list(map(WeightedFit, self.weighted, sums)))


def pair_factors(contrasts: Array) -> Array:
    """Return the rows f, (k (k + 1) / 2, n), for which C_ij² is the sum of f_i f_j."""
    pairs = itertools.combinations_with_replacement(contrasts.T, 2)
    return np.array([a * b * (1 if a is b else np.sqrt(2)) for a, b in pairs])


def pair_sums(
    whitening: Whitening,
    centring: Centring,
    plain: Array,
    lifted: Array,
    apart: Array,
    heavy: Array,
) -> PairSums:
    """Return ΣA and Σ A_ij².

    ``plain`` is cᵀY, (k, p). ``heavy``, (h, p + 2q), has the ỹ_i of the rows ``apart``, (h,), and
    ``lifted`` has Σ f_i ỹ_i ỹ_iᵀ over the other rows, for each of the `pair_factors`.
    """
    q, own = whitening.basis.shape[1], whitening.own_contrast * centring.own
    total = float(np.vdot(plain, plain) - own.sum())
    own[apart] = 0.0
    contrasts, size = whitening.contrasts[apart], heavy.shape[1]
    turn = np.r_[: size - 2 * q, size - q : size, size - 2 * q : size - q]  # This is J.
    pairs = contrasts @ contrasts.T * (heavy @ heavy[:, turn].T)
    np.fill_diagonal(pairs, 0.0)
    squares = float(np.vdot(pairs, pairs) - own @ own)
    for factors, light in zip(pair_factors(contrasts), lifted, strict=True):
        turned = light[turn][:, turn]
        squares += np.vdot(light, turned) + 2 * factors @ row_products(heavy @ turned, heavy)
    squares = squares if squares > 1e-13 * own @ own else 0.0
    return PairSums(whitening, centring, total, squares)


def end(samples: Samples, sums: list[PairSums], pvalue_of: Callable[[int, float], PValue]) -> Step:
    """Return the results, or the step towards their F-type p-value.

    ``pvalue_of(weight, effective_samples)`` is called only where it is needed.
    """
    matrices, _, _, n_features, options = samples[:5]
    results = finish(
        matrices, sums, np.array([n_features]), lambda _, *given: pvalue_of(*given), options
    )
    scales = [one.whitening.scales for one in sums]
    return f_test.where_needed(results, matrices, scales, "features", options)
