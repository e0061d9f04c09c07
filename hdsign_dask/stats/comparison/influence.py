"""Step 5 for many samples: each one's whole influence, V = (diag(c) + N) Y, from rows of Y.

ΣV is exact. In each row, M without its diagonal stands in for U in N, which is close where there
are many samples for each covariate.
"""

from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.centring import own_terms
from hdsign_dask.stats.comparison.whitening import Whitening
from hdsign_dask.stats.precision import inner_products

_PANEL_ROWS = 1024


def scatters(whitening: Whitening, y: Array, rows: slice, single: bool = False) -> Array | None:
    """Return the share of ``y``, (rows, p), in the (k, q, p, p) moments that give N Y.

    It is None under the weight ``mean``, for which N is 0.
    """
    if whitening.exponent == 1:
        return None
    factors = whitening.contrasts[rows].T[:, None] * whitening.pull[1][rows].T
    matrices = np.empty((*factors.shape[:2], y.shape[1], y.shape[1]))
    for at in np.ndindex(factors.shape[:2]):
        matrices[at] = inner_products(y.T * factors[at], y.T, single)
    return matrices


class Totals(NamedTuple):
    """The sums that give ΣE. Those of blocks of rows add up."""

    plain: Array
    """cᵀY, (k, p)."""
    moved: Array
    """1ᵀN Y, (k, p)."""
    own: float
    """Σ |v_i|² - Σ C_ii M_ii."""

    @property
    def moving_weights(self) -> float:
        """ΣE."""
        return float(np.vdot(self.moved, 2 * self.plain + self.moved)) - self.own


class Pull(NamedTuple):
    """N, in the form that can be applied to a block of rows."""

    matrices: Array
    """The sum of all `scatters`, (k, q, p, p)."""
    centring: Array
    """1ᵀN is 1ᵀ(N with M in the place of U), less this vector, (n,), times c."""

    @staticmethod
    def of(whitening: Whitening, matrices: Array | None, own: Array) -> "Pull | None":
        """Return N from the sum of the `scatters` and the d that centres M, or None if it is 0."""
        if matrices is None:
            return None
        return Pull(matrices, _centring(whitening, own))


def _centring(whitening: Whitening, own: Array) -> Array:
    first, second = whitening.pull
    return row_products(second, whitening.project(own[:, None] * whitening.project(first)))


def vectors(whitening: Whitening, y: Array, rows: slice, pull: Pull | None) -> tuple[Array, Totals]:
    """Return the rows of V, (rows, k p), for these rows of Y, and their share of the totals."""
    contrasts = whitening.contrasts[rows]
    plain = contrasts.T @ y
    whole = contrasts[:, :, None] * y[:, None, :]
    if pull is None:
        return whole.reshape(len(y), plain.size), Totals(plain, np.zeros(plain.shape), 0.0)
    first, second = (side[rows] for side in whitening.pull)
    moved = np.zeros(whole.shape)
    for column, covariate in np.ndindex(pull.matrices.shape[:2]):
        moved[:, column] += (y * first[:, covariate, None]) @ pull.matrices[column, covariate]
    total = moved.sum(axis=0) - (contrasts.T * pull.centring[rows]) @ y
    moved -= whole * (row_products(first, second) * row_products(y, y))[:, None, None]
    own = float(2 * np.vdot(moved, whole) + np.vdot(moved, moved))
    whole += moved
    return whole.reshape(len(y), plain.size), Totals(plain, total, own)


class MovingWeights(NamedTuple):
    """E of step 5. Off its diagonal it is first firstᵀ - second secondᵀ."""

    first: Array
    """V with the components in the place of Y, (n, k components)."""
    second: Array
    """diag(c) times the components, for each tested column c."""
    total: float
    """ΣE."""


def from_components(whitening: Whitening, components: Array) -> MovingWeights:
    """Return E, with the principal ``components``, (n, components), in the place of Y."""
    plain, (pull, _, total) = each_times(whitening, components), pull_of(whitening, components)
    return MovingWeights(plain + pull, plain, total)


def pull_of(whitening: Whitening, components: Array) -> tuple[Array, Array, float]:
    """Return T = N F, (n, k components), what it adds to each |v_i|², (n,), and ΣE.

    This is `vectors` for the few ``components`` F. With the samples along the last axis NumPy's
    loops are long, which is several times as fast.
    """
    (n, count), k = components.shape, whitening.contrasts.shape[1]
    pull, added = np.zeros((k * count, n)), np.zeros(n)
    if whitening.exponent == 1:
        return pull.T, added, 0.0
    y, c, first, second = (
        np.ascontiguousarray(one.T) for one in (components, whitening.contrasts, *whitening.pull)
    )
    panels = [slice(at, at + _PANEL_ROWS) for at in range(0, n, _PANEL_ROWS)]
    matrices = sum(_products(c, y, rows) @ _products(second, y, rows).T for rows in panels)
    squares = np.einsum("fi,fi->i", y, y)
    centring = _centring(whitening, own_terms(whitening.basis, squares[:, None])[:, 0])
    total, diagonal = (
        -((c * centring) @ y.T).ravel(),
        np.einsum("ai,ai->i", first, second) * squares,
    )
    for rows in panels:
        plain, moved = _products(c, y, rows), matrices @ _products(first, y, rows)
        total += moved.sum(axis=1)
        moved -= plain * diagonal[rows]
        pull[:, rows], added[rows] = moved, np.einsum("fi,fi->i", moved, 2 * plain + moved)
    return pull.T, added, Totals((c @ y.T).ravel(), total, float(added.sum())).moving_weights


def _products(left: Array, right: Array, samples: slice) -> Array:
    """Return each row of (a, n) times each row of (b, n), as (a b, samples)."""
    products: Array = left[:, None, samples] * right[:, samples]
    return products.reshape(-1, products.shape[2])


def each_times(whitening: Whitening, columns: Array) -> Array:
    """Return diag(c) @ columns for each tested column c, side by side."""
    return np.hstack([contrast[:, None] * columns for contrast in whitening.contrasts.T])
