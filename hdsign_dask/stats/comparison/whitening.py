"""One weight's view of the samples: Y = P diag(s) X, M = YYᵀ, and U, which is M centred.

Arrays have a leading axis where a stack of tests is taken at once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.centring import own_terms
from hdsign_dask.stats.comparison.radii import Rounds
from hdsign_dask.stats.design import Layout
from hdsign_dask.stats.weights import Weight


class Centring(NamedTuple):
    """Off its diagonal, U = diag(s) G diag(s) + Q Rᵀ + R Qᵀ."""

    squares: Array
    """The diagonal of M."""
    own: Array
    """d"""
    rest: Array
    """R"""
    divisor: Array
    """ΣA over this is the statistic."""
    noise: Array
    """Up to this Frobenius norm, A is rounding."""

    def apply(self, tile: Array, basis: Array, left: slice, right: slice) -> None:
        """Turn a tile of diag(s) G diag(s), on the diagonal or clear of it, into that of U."""
        down = np.concatenate([basis[..., left, :], self.rest[..., left, :]], axis=-1)
        across = np.concatenate([self.rest[..., right, :], basis[..., right, :]], axis=-1)
        tile += down @ across.mT
        if left == right:
            np.einsum("...ii->...i", tile)[:] = 0.0


@dataclass(frozen=True)
class Whitening:
    rounds: Rounds
    exponent: float
    scales: Array
    """s, in a unit that makes the longest y about 1."""
    basis: Array
    """Q, with P = I - QQᵀ."""
    contrasts: Array
    """c, (..., n, k)."""
    length: Array
    """|c₀|, for one column."""

    @staticmethod
    def of(layout: Layout, rounds: Rounds, weight: Weight) -> "Whitening":
        assert not callable(weight.rule)
        logs = (weight.rule + 1) / 2 * np.log(rounds.radii)
        scales = np.exp(logs - logs.max(axis=-1, keepdims=True)) / rounds.radii
        q, columns = layout.basis.shape[1], np.hstack([layout.basis, layout.tested])
        axes, sizes = np.linalg.qr(scales[..., None] * columns)
        return Whitening(
            rounds, weight.rule, scales, axes[..., :q], axes[..., q:], sizes[..., q, q]
        )

    @cached_property
    def own_contrast(self) -> Array:
        """The diagonal of C."""
        return row_products(self.contrasts, self.contrasts)

    @cached_property
    def diagonal_share(self) -> Array:
        """trace D / ΣD, which turns Σ(A + E) into the sum over the pairs of A + E - tD."""
        unexplained = 1 - row_products(self.basis, self.basis)
        share: Array = np.sum(self.own_contrast * unexplained, axis=-1) / self.contrasts.shape[-1]
        return share

    @cached_property
    def lengths(self) -> Array:
        """s r"""
        lengths: Array = self.scales * self.rounds.radii
        return lengths

    @cached_property
    def pull(self) -> tuple[Array, Array]:
        """Two (..., n, q) matrices with N = ((first secondᵀ) ∘ U) diag(c)."""
        radii, lengths = self.rounds.radii[..., None], self.lengths[..., None]
        first = (1 - self.exponent) * self.rounds.probe * radii / lengths
        return first, self.rounds.basis * self.rounds.stretch[..., None] / radii / lengths

    def project(self, columns: Array) -> Array:
        """P @ columns"""
        projected: Array = columns - self.basis @ (self.basis.mT @ columns)
        return projected

    def divisor(self, contrast_terms: Array) -> Array:
        """Told the d that centres C."""
        if self.contrasts.shape[-1] > 1:
            return row_products(self.scales, self.scales)
        divisor: Array = self.length**2 * (1 - row_products(self.own_contrast, contrast_terms))
        return divisor

    def centring(self, squares: Array, product: Array | None = None) -> Centring:
        """From the diagonal of W = diag(s) G diag(s) and from WQ; or from M's diagonal alone."""
        basis = self.basis
        product = np.zeros(basis.shape) if product is None else product
        squares = squares + 2 * row_products(_rest(basis, product), basis)
        solved = own_terms(basis, np.stack([squares, self.own_contrast], axis=-1))
        rest = _rest(basis, product - solved[..., :1] * basis)
        sizes = self.rounds.squares * self.scales * self.scales
        noise = 1e-13 * (row_products(sizes, self.own_contrast) + sizes.mean(axis=-1))
        return Centring(squares, solved[..., 0], rest, self.divisor(solved[..., 1]), noise)


def row_products(first: Array, second: Array) -> Array:
    products: Array = np.einsum("...j,...j->...", first, second)
    return products


def _rest(basis: Array, product: Array) -> Array:
    """R with PWP = W + QRᵀ + RQᵀ, from WQ."""
    rest: Array = basis @ (basis.mT @ product / 2) - product
    return rest
