"""A pair matrix A_ij = v_i·v_j that is known only by sums over its many vectors.

Such sums include the terms i = j, and subtracting these cancels where one vector dwarfs the
others. So the longest few vectors are kept apart as they are, and only the rest, the light ones,
are added up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.precision import inner_products
from hdsign_dask.stats.pvalues import flips
from hdsign_dask.stats.pvalues.resampler import Draws, Pairs
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.pvalues.spectrum import Spectrum, with_remainder

# With h rows apart, subtracting the other rows' own terms loses at most about p / h roundings.
APART = 32


def longest(lengths: Array, count: int = APART) -> Array:
    """Return the increasing places of the ``count`` largest of ``lengths``, (n,)."""
    # Rounding keeps the choice among equal ones from depending on the order of the sums.
    sizes = -np.log(np.abs(lengths) + 1e-300).round(6)
    if count >= len(sizes):
        return np.arange(len(sizes))
    near = np.flatnonzero(sizes <= np.partition(sizes, count)[count])
    return np.sort(near[np.argsort(sizes[near], kind="stable")[:count]])


def within(places: Array, rows: slice) -> Array:
    """Return those of the samples at ``places`` that lie in ``rows``, counted from its start."""
    own: Array = places[(places >= rows.start) & (places < rows.stop)] - rows.start
    return own


def pair_products(rows: Array) -> Array:
    """Return the inner products of the ``rows``, (n, p), as (n, n) with a zero diagonal."""
    products: Array = rows @ rows.T
    np.fill_diagonal(products, 0.0)
    return products


def outer_sum(rows: Array, options: Options) -> Array:
    """Return Σ v_i v_iᵀ, (p, p), over the ``rows``, (n, p)."""
    columns = rows.T
    return inner_products(columns, columns, options.single)


class LightSums(NamedTuple):
    """The sums over the light vectors. Those of blocks of rows add up."""

    first: Array
    """Σ v_i, (p,)."""
    own: Array
    """Σ |v_i|² and Σ |v_i|⁴."""
    damped: Array | None
    """Σ |v_i|² v_i v_iᵀ, (p, p), if the p-value needs the spectrum."""
    flipped: dict[Draws, Array]
    """Σ ε_i v_i, (n_resamples, p), for each of the resampler's streams."""

    @staticmethod
    def of(
        vectors: Array, squares: Array, damped: Array | None, resampler: SignFlips, rows: slice
    ) -> "LightSums":
        """Return the sums over the ``vectors``, (rows, p), whose squared lengths are ``squares``.

        They are the samples ``rows`` of the resampler. Those that are kept apart must be zero.
        """
        flipped, options = {}, resampler.options
        for name, places in resampler.streams.items():
            drawn = flips.batches(options.seed, options.n_resamples, places[rows])
            flipped[name] = np.concatenate([batch.T @ vectors for batch in drawn])
        own = np.array([squares.sum(), squares @ squares])
        return LightSums(np.ones(len(vectors)) @ vectors, own, damped, flipped)


@dataclass(frozen=True)
class Vectors:
    """All n vectors of a test: the light ones by their sums, and the others in full."""

    light: LightSums
    apart: Array
    """The vectors that are kept apart, (h, p)."""
    apart_pairs: Array
    """Their own pair matrix, (h, h)."""
    signs: Array | None = None
    """The sign with which each coordinate enters an inner product, (p,), unless all are 1."""

    def _signed(self, rows: Array) -> Array:
        return rows if self.signs is None else rows * self.signs

    def total(self) -> float:
        """Return ΣA."""
        return float(self._totals(self.light.first[None], np.ones((len(self.apart), 1)))[0])

    def pairs(
        self,
        second: Array,
        places: Array,
        resampler: SignFlips,
        effective_samples: float,
        make_matrix: Callable[[], Array] | None,
    ) -> Pairs:
        """Return what the resampler needs to know of A.

        ``second`` is Σ v_i v_iᵀ over the light vectors, (p, p), and ``places``, (h,), says which
        of the resampler's samples are kept apart.
        """
        options, drawn = resampler.options, {}
        signed = self._signed(self._signed(second).T) if self.signs is not None else second
        squares = float(
            np.vdot(second, signed)
            - self.light.own[1]
            + 2 * np.vdot(self.apart @ signed, self.apart)
            + np.vdot(self.apart_pairs, self.apart_pairs)
        )
        if squares <= 1e-13 * self.light.own[1]:  # All rows are orthogonal, but for rounding.
            squares = 0.0
        for name, at in resampler.streams.items():
            signs = np.hstack(list(flips.batches(options.seed, options.n_resamples, at[places])))
            drawn[name] = self._totals(self.light.flipped[name], signs)
        law = None if self.light.damped is None else self._spectrum(second, squares, options)
        return Pairs(self.total(), squares, effective_samples, None, law, drawn, make_matrix)

    def _totals(self, light_sums: Array, signs: Array) -> Array:
        """Return εᵀAε from the light Σ ε_i v_i, (flips, p), and the others' signs, (h, flips)."""
        totals: Array = (
            np.einsum("bf,bf->b", self._signed(light_sums), light_sums + 2 * signs.T @ self.apart)
            - self.light.own[0]
            + np.einsum("ib,ib->b", self.apart_pairs @ signs, signs)
        )
        return totals

    def _spectrum(self, second: Array, squares: float, options: Options) -> Spectrum:
        """Return the eigenvalues of A on the span of the rows apart and of the columns of V.

        Outside that span A is minus the diagonal of VVᵀ: many small terms, taken as normal.
        """
        values, axes = np.linalg.eigh(second)
        kept = values > (1e-5 if options.single else 1e-10) * values[-1]
        values, axes = values[kept], axes[:, kept]
        roots = axes * np.sqrt(values)
        across = self._signed(self.apart) @ roots
        axes /= np.sqrt(values)
        light = -(axes.T @ self.light.damped @ axes)
        light += np.diag(values) if self.signs is None else self._signed(roots.T) @ roots
        small = np.block([[self.apart_pairs, across], [across.T, light]])
        return with_remainder(np.linalg.eigvalsh(small), squares)
