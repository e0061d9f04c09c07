"""Steps 2 and 3 for one weight: Y = P diag(s) X, M = YYᵀ, and U, which is M centred.

Arrays have a first axis for the tests where a stack of them is taken at once.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.centring import own_terms
from hdsign_dask.stats.comparison.radii import Radii
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.weights import effective_samples


class Centring(NamedTuple):
    """What turns G into U. Off its diagonal, U = diag(s) G diag(s) + Q Rᵀ + R Qᵀ."""

    squares: Array
    """The diagonal of M, (..., n)."""
    own: Array
    """The d that centres M, (..., n)."""
    rest: Array
    """R, (..., n, q)."""
    divisor: Array
    """The denominator of the statistic, whose numerator is ΣA."""
    noise: Array
    """The Frobenius norm up to which A is mere rounding."""

    def apply(self, tile: Array, basis: Array, rows: slice, columns: slice) -> None:
        """Turn a tile of diag(s) G diag(s), on the diagonal or clear of it, into that of U."""
        down = np.concatenate([basis[..., rows, :], self.rest[..., rows, :]], axis=-1)
        across = np.concatenate([self.rest[..., columns, :], basis[..., columns, :]], axis=-1)
        tile += down @ across.mT
        if rows == columns:
            np.einsum("...ii->...i", tile)[:] = 0.0


@dataclass(frozen=True)
class Whitening:
    """The design, weighted by the samples' precisions under the weight K(r) = r^exponent."""

    radii: Radii
    exponent: float
    scales: Array
    """s, (..., n), in a unit that makes the longest row of Y about 1."""
    basis: Array
    """Q, (..., n, q), with P = I - QQᵀ."""
    contrasts: Array
    """c, (..., n, k)."""
    length: Array
    """|c₀|, where one column is tested."""

    @staticmethod
    def of(matrices: DesignMatrices, radii: Radii, exponent: float) -> "Whitening":
        """Return the whitening of the design's samples under one weight."""
        scales, q = scales_of(radii.values, exponent), matrices.basis.shape[1]
        axes, sizes = np.linalg.qr(scales[..., None] * matrices.columns)
        return Whitening(radii, exponent, scales, axes[..., :q], axes[..., q:], sizes[..., q, q])

    def __getitem__(self, test: int) -> "Whitening":
        """Return the whitening of one test of a stack."""
        radii = replace(
            self.radii, squares=self.radii.squares[test], values=self.radii.values[test]
        )
        arrays = self.scales, self.basis, self.contrasts, self.length
        return Whitening(radii, self.exponent, *(one[test] for one in arrays))

    @cached_property
    def own_contrast(self) -> Array:
        """The diagonal of C = ccᵀ, (..., n)."""
        return row_products(self.contrasts, self.contrasts)

    @cached_property
    def diagonal_share(self) -> Array:
        """trace D / ΣD, which turns Σ(A + E) into the sum over the pairs of A + E - tD."""
        unexplained = 1 - row_products(self.basis, self.basis)
        share: Array = np.sum(self.own_contrast * unexplained, axis=-1) / self.contrasts.shape[-1]
        return share

    @cached_property
    def lengths(self) -> Array:
        """s r, (..., n), which is about the length of each row of Y."""
        lengths: Array = self.scales * self.radii.values
        return lengths

    @cached_property
    def pull(self) -> tuple[Array, Array]:
        """Two matrices, (..., n, q), with which step 5 has N = ((first secondᵀ) ∘ U) diag(c)."""
        radii, lengths = self.radii.values[..., None], self.lengths[..., None]
        first = (1 - self.exponent) * self.radii.probe * radii / lengths
        return first, self.radii.basis / radii / lengths

    @property
    def effective_samples(self) -> Array:
        """How many equal samples would carry the statistic as these do, (...)."""
        return effective_samples(self.own_contrast * self.lengths**2)

    def project(self, columns: Array) -> Array:
        """Return P @ columns, for (..., n, columns)."""
        projected: Array = columns - self.basis @ (self.basis.mT @ columns)
        return projected

    def divisor(self, contrast_terms: Array) -> Array:
        """Return the statistic's denominator, given C's centring terms d, (..., n)."""
        return self.divisor_less(row_products(self.own_contrast, contrast_terms))

    def divisor_less(self, lost: Array | float) -> Array:
        """Return the same, given the share of a shift that is ``lost`` with the pairs left out."""
        if self.contrasts.shape[-1] > 1:
            return row_products(self.scales, self.scales)
        divisor: Array = self.length**2 * (1 - lost)
        return divisor

    @property
    def noise(self) -> Array:
        """The Frobenius norm up to which A is mere rounding."""
        sizes = self.radii.squares * self.scales * self.scales
        noise: Array = 1e-13 * (row_products(sizes, self.own_contrast) + sizes.mean(axis=-1))
        return noise

    def centring(self, squares: Array, product: Array | None = None) -> Centring:
        """Return the centring of M (step 3).

        With W = diag(s) G diag(s), ``squares``, (..., n), is the diagonal of W, and ``product``,
        (..., n, q), is WQ. Without a product, ``squares`` is the diagonal of M itself.
        """
        basis = self.basis
        product = np.zeros(basis.shape) if product is None else product
        squares = squares + 2 * row_products(_rest(basis, product), basis)
        solved = own_terms(basis, np.stack([squares, self.own_contrast], axis=-1))
        rest = _rest(basis, product - solved[..., :1] * basis)
        return Centring(squares, solved[..., 0], rest, self.divisor(solved[..., 1]), self.noise)


def scales_of(radii: Array, exponent: float) -> Array:
    """Return s = r^((m - 1) / 2), (..., n), in a unit that makes the largest s r equal to 1."""
    logs = (exponent + 1) / 2 * np.log(radii)
    scales: Array = np.exp(logs - logs.max(axis=-1, keepdims=True)) / radii
    return scales


def whitenings(matrices: DesignMatrices, radii: Radii, options: Options) -> list[Whitening]:
    """Return the whitening of each plain weight."""
    return [Whitening.of(matrices, radii, exponent) for exponent in options.exponents]


def _rest(basis: Array, product: Array) -> Array:
    """Return the R with PWP = W + QRᵀ + RQᵀ, (..., n, q), given Q and WQ."""
    rest: Array = basis @ (basis.mT @ product / 2) - product
    return rest
