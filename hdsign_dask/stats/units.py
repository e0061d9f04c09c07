"""Samples that belong together, such as the visits of a subject, and sums over them.

The m units of a test are independent of each other. This is "Related samples" in docs/method.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.gram_schmidt import orthonormalisers

_TOLERANCE, _MOST_ROUNDS = 1e-12, 500


class Units:
    """The units of n samples, which may come in any order.

    A symmetric matrix that is zero between units is held as its *blocks*: its entries at `pairs`.
    """

    def __init__(self, ids: Array) -> None:
        """Take the number that each sample's unit has in the cohort, (n,)."""
        found, codes = np.unique(ids.astype(np.int64), return_inverse=True)
        self.ids: Array = found
        """The increasing numbers of the m units."""
        self.codes: Array = codes
        """Each sample's unit, from 0 to m - 1."""
        self.sizes: Array = np.bincount(codes, minlength=len(found))

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def _starts(self) -> Array:
        return np.append(0, np.cumsum(self.sizes))

    @property
    def firsts(self) -> Array:
        """The first sample of each unit, (m,)."""
        firsts: Array = self._order[self._starts[:-1]]
        return firsts

    @cached_property
    def members(self) -> Array:
        """1 for each sample's own unit, (n, m). Only the n × n form has room for it."""
        members: Array = (self.codes[:, None] == np.arange(len(self))).astype(float)
        return members

    def adder(self, weights: Array | float = 1.0) -> sparse.csr_array:
        """Return the matrix, (m, n), that adds up each unit's rows with these ``weights``, (n,)."""
        data = np.broadcast_to(weights, self.codes.shape)[self._order].astype(float)
        return sparse.csr_array((data, self._order, self._starts), (len(self), len(self.codes)))

    @cached_property
    def _plain_adder(self) -> sparse.csr_array:
        return self.adder()

    def sum(self, values: Array) -> Array:
        """Return each unit's sum, (m, ...), of ``values``, (n, ...)."""
        sums: Array = self._plain_adder @ values.reshape(
            len(self.codes), math.prod(values.shape[1:])
        )
        return sums.reshape(len(self), *values.shape[1:])

    def sum_products(self, left: Array, right: Array) -> Array:
        """Return each unit's sums of the products of columns, (m, a b), of (n, a) and (n, b)."""
        sums = [self.adder(column) @ right for column in left.T]
        return sums[0] if len(sums) == 1 else np.hstack([np.zeros((len(self), 0)), *sums])

    def sum_pairs(self, matrices: Array) -> Array:
        """Return the sums of (..., n, n) over each pair of units, (..., m, m)."""
        sums: Array = self.members.T @ matrices @ self.members
        return sums

    @property
    def pairs_between(self) -> float:
        """The number of ordered pairs of samples that lie in different units."""
        return float(len(self.codes) ** 2 - self.sizes @ self.sizes)

    def is_constant(self, values: Array) -> bool:
        """Return whether ``values``, (n,), are the same in all samples of each unit."""
        return bool(np.array_equal(values, values[self.firsts][self.codes]))

    @cached_property
    def _pair_starts(self) -> Array:
        counts = self.sizes[self.codes]
        starts: Array = np.cumsum(counts) - counts
        return starts

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The samples i and j of all ordered pairs within a unit, i = j included, sorted by i."""
        first = np.repeat(np.arange(len(self.codes)), self.sizes[self.codes])
        places = np.arange(len(first)) + (self._starts[self.codes] - self._pair_starts)[first]
        return first, self._order[places]

    def blocks(self, left: Array, right: Array) -> Array:
        """Return the blocks, (..., pairs), of left rightᵀ, for two of shape (..., n, columns)."""
        first, second = self.pairs
        return row_products(left.take(first, axis=-2), right.take(second, axis=-2))

    def times(self, blocks: Array, columns: Array) -> Array:
        """Return the matrix with these ``blocks``, (..., pairs), times (..., n, columns)."""
        terms = blocks[..., None] * columns.take(self.pairs[1], axis=-2)
        return np.add.reduceat(terms, self._pair_starts, axis=-2)

    def rest(self, basis: Array, blocks: Array) -> Array:
        """Return the R, (..., n, q), with PWP = W + QRᵀ + RQᵀ, for the W with these ``blocks``."""
        product = self.times(blocks, basis)
        rest: Array = basis @ (basis.mT @ product / 2) - product
        return rest

    def own_terms(self, basis: Array, blocks: Array) -> Array:
        """Return the blocks of the W for which PWP has these ``blocks``, (..., pairs).

        P projects off the orthonormal ``basis``, (..., n, q)."""
        first, second = self.pairs
        down, across = basis.take(first, axis=-2), basis.take(second, axis=-2)
        mirror = np.lexsort((first, second))
        left = np.maximum(1 - row_products(basis, basis), 1e-6)
        steps = 1 / (left.take(first, axis=-1) * left.take(second, axis=-1))

        def projected(own: Array) -> Array:
            product = np.add.reduceat(own[..., None] * across, self._pair_starts, axis=-2)
            rest = basis @ (basis.mT @ product / 2) - product
            half = row_products(down, rest.take(second, axis=-2))
            whole: Array = own + half + half.take(mirror, axis=-1)
            return whole

        return _solve(projected, steps, (blocks + blocks.take(mirror, axis=-1)) / 2)


def _solve(times: Callable[[Array], Array], steps: Array, targets: Array) -> Array:
    """Return the solutions of times(x) = ``targets``, (..., unknowns), by conjugate gradients.

    ``steps`` is about the inverse of the diagonal. The equations are singular where the units are
    a covariate too, and any solution then gives the same PWP.
    """
    solution, residual = np.zeros(targets.shape), targets.copy()
    direction = steps * residual
    size = np.vecdot(residual, direction)
    least, going = _TOLERANCE**2 * size, size > 0
    for _ in range(_MOST_ROUNDS):
        if not (going := going & (size > least)).any():
            break
        image = times(direction)
        curvature = np.vecdot(direction, image)
        going = going & (curvature > 1e-13 * np.vecdot(direction, direction))
        length = (going * size / np.where(going, curvature, 1.0))[..., None]
        solution += length * direction
        residual -= length * image
        before, size = size, np.vecdot(residual, steps * residual)
        direction *= (going * size / np.where(going, before, 1.0))[..., None]
        direction += steps * residual
    return solution


class Spans:
    """What the columns of a design span within each unit.

    The statistic sees a unit's samples only through that span. So a unit of any size can be put
    in the place of at most q + k rows, which stand in for its samples.
    """

    def __init__(self, units: Units, columns: Array) -> None:
        """Take the design's ``columns``, (n, q + k), which should have like lengths."""
        n, d = columns.shape
        axes, ranks = np.zeros((n, min(d, units.sizes.max()))), np.zeros(len(units), int)
        order, starts = np.argsort(units.codes, kind="stable"), np.cumsum(units.sizes) - units.sizes
        for size in np.unique(units.sizes).tolist():
            some = np.flatnonzero(units.sizes == size)
            rows = order[starts[some, None] + np.arange(size)]
            found, lengths, _ = np.linalg.svd(columns[rows], full_matrices=False)
            kept = lengths > 1e-10 * lengths[:, :1]
            axes[rows, : kept.shape[1]], ranks[some] = found * kept[:, None], kept.sum(axis=1)
        self.units, self.axes = units, axes[:, : ranks.max()]

    def under(self, scales: Array, basis: Array, contrasts: Array) -> "Compressed":
        """Return the design under the whitening s, (n,), with its Q, (n, q), and c, (n, k)."""
        units, axes, r = self.units, self.axes * scales[:, None], self.axes.shape[1]
        grams = units.sum_products(axes, axes).reshape(-1, r, r)
        turns = orthonormalisers(np.ascontiguousarray(grams.transpose(1, 2, 0)))
        axes = np.einsum("ia,iab->ib", axes, turns.transpose(2, 0, 1)[units.codes])
        rows = (units.codes[:, None] * r + np.arange(r)).ravel()
        by_column = axes.ravel(), rows, np.arange(0, axes.size + 1, r)
        turn = sparse.csc_array(by_column, (len(units) * r, len(axes)))
        basis, contrasts = ((turn @ one).reshape(len(units), r, -1) for one in (basis, contrasts))
        return Compressed(turn, basis, contrasts)


@dataclass(frozen=True)
class Compressed:
    """A whitened design in which each unit has r rows: orthonormal axes of its span, or zeros.

    A matrix that is zero between units is held as (m, r, r).
    """

    turn: sparse.csc_array
    """The matrix, (m r, n), that takes the samples to those rows."""
    basis: Array
    """Q, (m, r, q)."""
    contrasts: Array
    """c, (m, r, k)."""

    def of(self, columns: Array) -> Array:
        """Return ``columns``, (n, p), in those rows, (m, r, p)."""
        rows: Array = self.turn @ columns
        return rows.reshape(*self.basis.shape[:2], columns.shape[1])

    def summed(self, columns: Array) -> Array:
        """Return each unit's sum of the rows of diag(c) ``columns``, (m, k p), from (m, r, p)."""
        return np.reshape(self.contrasts.mT @ columns, (len(columns), -1))

    @staticmethod
    def products(left: Array, right: Array) -> Array:
        """Return left rightᵀ within each unit, (m, r, r), for two of shape (m, r, p)."""
        products: Array = np.vecdot(left[:, :, None], right[:, None])
        return products

    def rest(self, blocks: Array) -> Array:
        """Return the R, (m, r, q), with PWP = W + QRᵀ + RQᵀ, for the W with these ``blocks``."""
        basis = self.basis.reshape(-1, self.basis.shape[2])
        product = (blocks @ self.basis).reshape(basis.shape)
        return np.reshape(basis @ (basis.T @ product / 2) - product, self.basis.shape)

    def own_terms(self, blocks: Array) -> Array:
        """Return the W, (m, r, r), for which PWP has these ``blocks`` within the units."""

        def projected(flat: Array) -> Array:
            own = flat.reshape(blocks.shape)
            half = self.basis @ self.rest(own).mT
            return np.ravel(own + half + half.mT)

        left = np.maximum(1 - row_products(self.basis, self.basis), 1e-6)
        steps = 1 / np.ravel(left[:, :, None] * left[:, None])
        return _solve(projected, steps, np.ravel(blocks + blocks.mT) / 2).reshape(blocks.shape)

    @cached_property
    def contrast_terms(self) -> Array:
        """The W that centres C = ccᵀ, (m, r, r)."""
        return self.own_terms(self.contrasts @ self.contrasts.mT)

    @property
    def lost_share(self) -> float:
        """How much of |C|², which is k, goes with the pairs within units."""
        return float(np.vdot(self.contrasts, self.contrast_terms @ self.contrasts))


class Leverages(NamedTuple):
    """How much of each unit's noise a fit takes up. The fits lie along the last axis."""

    left: Array
    """1 - h, (m, fits), along the unit's part of the tested columns, and 0 if it has none."""
    direction: Array
    """Each unit's largest part of a tested column, scaled to a length of 1, (n, fits)."""
    left_along: Array
    """1 - h along that direction, (m, fits)."""

    @staticmethod
    def of(units: Units, axes: Array, k: int) -> "Leverages":
        """Return the leverages of the orthonormal ``axes``, (n, d, fits), whose last k are c."""
        contrasts = axes[:, -k:]
        sizes = units.sum(contrasts**2)
        lost = np.stack(
            [np.sum(units.sum(axes * contrasts[:, None, at]) ** 2, axis=1) for at in range(k)], 1
        )
        # Rounding keeps the choice among equal parts from depending on the order of the sums.
        best = sizes.round(10).argmax(axis=1)[:, None]
        size, lost_along = (np.take_along_axis(one, best, 1)[:, 0] for one in (sizes, lost))
        counts = size > 1e-12
        size, whole = np.where(counts, size, np.inf), np.where(counts, sizes.sum(axis=1), np.inf)
        direction = np.take_along_axis(contrasts, best[units.codes], 1)[:, 0]
        return Leverages(
            counts - lost.sum(axis=1) / whole,
            direction / np.sqrt(size)[units.codes],
            counts - lost_along / size,
        )
