"""Each sample's whole influence, V = (diag(c) + N) Y, from blocks of rows of Y.

ΣV is exact. In each row, M without its diagonal stands in for U in N, which is close where there
are many samples for each covariate.
"""

from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison.whitening import Whitening, row_products
from hdsign_dask.stats.precision import inner_products


def scatters(view: Whitening, y: Array, rows: slice, single: bool = False) -> Array | None:
    """These rows' share of the (k, q) matrices p × p with which N Y is a product; None if N = 0."""
    if view.exponent == 1:
        return None
    factors = view.contrasts[rows].T[:, None] * view.pull[1][rows].T
    matrices = np.empty((*factors.shape[:2], y.shape[1], y.shape[1]))
    for at in np.ndindex(factors.shape[:2]):
        matrices[at] = inner_products(y.T * factors[at], y.T, single)
    return matrices


class Totals(NamedTuple):
    """What ΣE needs. Blocks of rows add up."""

    plain: Array
    """cᵀY"""
    moved: Array
    """1ᵀN Y"""
    own: float
    """Σ |v_i|² - Σ C_ii M_ii"""

    @property
    def moving_weights(self) -> float:
        """ΣE"""
        return float(np.vdot(self.moved, 2 * self.plain + self.moved)) - self.own


class Pull(NamedTuple):
    """N, for blocks of rows."""

    matrices: Array
    """The sum of all `scatters`."""
    centring: Array
    """1ᵀN is 1ᵀ(N with M for U), less this times c."""

    @staticmethod
    def of(view: Whitening, matrices: Array | None, own: Array) -> "Pull | None":
        """``own`` is the d that centres M."""
        if matrices is None:
            return None
        first, second = view.pull
        return Pull(
            matrices, row_products(second, view.project(own[:, None] * view.project(first)))
        )


def vectors(view: Whitening, y: Array, rows: slice, pull: Pull | None) -> tuple[Array, Totals]:
    """These rows of V, with its k parts side by side."""
    contrasts = view.contrasts[rows]
    plain = contrasts.T @ y
    whole = contrasts[:, :, None] * y[:, None, :]
    if pull is None:
        return whole.reshape(len(y), plain.size), Totals(plain, np.zeros(plain.shape), 0.0)
    first, second = (side[rows] for side in view.pull)
    moved = np.zeros(whole.shape)
    for column, covariate in np.ndindex(pull.matrices.shape[:2]):
        moved[:, column] += (y * first[:, covariate, None]) @ pull.matrices[column, covariate]
    total = moved.sum(axis=0) - (contrasts.T * pull.centring[rows]) @ y
    moved -= whole * (row_products(first, second) * row_products(y, y))[:, None, None]
    own = float(2 * np.vdot(moved, whole) + np.vdot(moved, moved))
    whole += moved
    return whole.reshape(len(y), plain.size), Totals(plain, total, own)
