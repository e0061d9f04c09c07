"""The flips of a pair matrix A_ij = v_i·v_j that is known only by sums over its many vectors.

Such sums include the terms i = j, and subtracting these cancels where one vector dwarfs the
others. So the longest few are kept apart, and the rest are called light.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.precision import inner_products
from hdsign_dask.stats.pvalues import flips
from hdsign_dask.stats.pvalues.calibration import Null, flip_positions
from hdsign_dask.stats.pvalues.spectrum import Spectrum, with_remainder

# With h rows apart, subtracting the other rows' own terms loses at most about p / h roundings.
APART = 32


def longest(lengths: Array, count: int = APART) -> Array:
    """The places of the vectors to keep apart, in order."""
    # Rounding keeps the choice among equal ones from depending on the order of the sums.
    sizes = -np.log(np.abs(lengths) + 1e-300).round(6)
    if count >= len(sizes):
        return np.arange(len(sizes))
    near = np.flatnonzero(sizes <= np.partition(sizes, count)[count])
    return np.sort(near[np.argsort(sizes[near], kind="stable")[:count]])


class Light(NamedTuple):
    """Sums over the light vectors. Blocks add up."""

    first: Array
    """Σ v_i"""
    own: Array
    """Σ |v_i|² and Σ |v_i|⁴"""
    damped: Array | None
    """Σ |v_i|² v_i v_iᵀ, for the spectrum."""
    flipped: dict[str, Array]
    """Σ ε_i v_i, (flips, p), for each kind of flips."""

    @staticmethod
    def of(
        vectors: Array, squares: Array, draws: dict[str, Array], spectrum: bool, options: Options
    ) -> "Light":
        """Told the vectors' squared lengths, and their places in each kind of flips."""
        flipped, damped = {}, None
        for kind, places in draws.items():
            drawn = flips.batches(options.seed, options.n_resamples, places)
            flipped[kind] = np.concatenate([batch.T @ vectors for batch in drawn])
        if spectrum:
            damped = outer_sum(vectors * np.sqrt(squares)[:, None], options)
        own = np.array([squares.sum(), squares @ squares])
        return Light(np.ones(len(vectors)) @ vectors, own, damped, flipped)


def pair_products(rows: Array) -> Array:
    """Of each row with every other; the diagonal is zero."""
    products: Array = rows @ rows.T
    np.fill_diagonal(products, 0.0)
    return products


def outer_sum(rows: Array, options: Options) -> Array:
    columns = rows.T
    return inner_products(columns, columns, options.single)


@dataclass(frozen=True)
class Form:
    light: Light
    vectors: Array
    """Those kept apart."""
    pairs: Array
    """Their own pair matrix."""

    def total(self) -> float:
        return float(self._totals(self.light.first[None], np.ones((len(self.pairs), 1)))[0])

    def null(self, second: Array, apart: Array, positions: Array, options: Options) -> Null:
        """``second`` is Σ v_i v_iᵀ of the light vectors; ``apart`` picks from ``positions``."""
        squares = float(
            np.vdot(second, second)
            - self.light.own[1]
            + 2 * np.vdot(self.vectors @ second, self.vectors)
            + np.vdot(self.pairs, self.pairs)
        )
        if squares <= 1e-13 * self.light.own[1]:  # All rows are orthogonal, but for rounding.
            squares = 0.0
        flipped = {
            kind: self._flipped(kind, places[apart], options)
            for kind, places in flip_positions(positions, options).items()
        }
        spectrum = None if self.light.damped is None else self._spectrum(second, squares, options)
        return Null(len(positions), self.total(), squares, None, spectrum, flipped)

    def _totals(self, light_sums: Array, heavy_flips: Array) -> Array:
        totals: Array = (
            np.einsum("bf,bf->b", light_sums, light_sums + 2 * heavy_flips.T @ self.vectors)
            - self.light.own[0]
            + np.einsum("ib,ib->b", self.pairs @ heavy_flips, heavy_flips)
        )
        return totals

    def _flipped(self, kind: str, places: Array, options: Options) -> Array:
        heavy = np.hstack(list(flips.batches(options.seed, options.n_resamples, places)))
        return self._totals(self.light.flipped[kind], heavy)

    def _spectrum(self, second: Array, squares: float, options: Options) -> Spectrum:
        """Eigenvalues of A on the span of the heavy rows and of the columns of V.

        Outside that span A is minus the diagonal of VVᵀ: many small terms, taken as normal.
        """
        values, axes = np.linalg.eigh(second)
        kept = values > (1e-5 if options.single else 1e-10) * values[-1]
        values, axes = values[kept], axes[:, kept]
        across = self.vectors @ axes * np.sqrt(values)
        axes /= np.sqrt(values)
        light = -(axes.T @ self.light.damped @ axes)
        light[np.diag_indices_from(light)] += values
        small = np.block([[self.pairs, across], [across.T, light]])
        return with_remainder(np.linalg.eigvalsh(small), squares)
