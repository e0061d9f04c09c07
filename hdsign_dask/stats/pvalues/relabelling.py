"""The resampler that deals the labels anew: U stays as it is, and z is computed for each labelling.

This is "Permutation" in docs/method.md.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.flips import sequential_pvalue
from hdsign_dask.stats.pvalues.resampler import RELIABLE_HITS, Draws, Pairs, Tile
from hdsign_dask.stats.results import Method, PValue

ALWAYS_LISTED = 20_000
"""Up to this many labellings, or up to ``n_resamples``, all of them are taken."""

LISTED_FOR_TAILS = 2**18
"""Up to this many labellings, all are taken where too few random ones reach the observed z."""

_TIE = 1e-9


@dataclass(frozen=True)
class Relabellings:
    """The `Resampler` whose draws are the basis c of the tested columns under other labellings."""

    matrices: DesignMatrices
    scales: Array
    """s, (n,)."""
    basis: Array
    """An orthonormal basis of diag(s) Z, (n, q)."""
    contrasts: Array
    """c as observed, (n, k)."""
    options: Options
    method = Method.PERMUTATION
    unit = None

    @property
    def observed(self) -> Array:
        return self.contrasts.T[:, :, None]

    @property
    def listed(self) -> bool:
        return self.matrices.labellings.can_list(max(ALWAYS_LISTED, self.options.n_resamples))

    def batches(self, shared: bool = False) -> Iterator[Array]:
        """Yield c under each labelling, in batches of (k, n, labellings)."""
        return self._drawn("shared" if shared else "all" if self.listed else "own")

    def lengths(self, batch: Array) -> float:
        """Return 1, since each labelling's c is orthonormal."""
        return 1.0

    def tile_totals(self, tile: Tile) -> dict[Draws, Array]:
        """Return the share of a tile of U in ΣA and Σ A_ij², (2, labellings)."""
        names: list[Draws] = ["all" if self.listed else "own", "shared"]
        wanted = names[: 1 + self.options.shared_draws]
        return {name: np.hstack(list(self._sums(tile, name))) for name in wanted}

    def pvalue(self, pairs: Pairs) -> PValue:
        """Return the share of the labellings whose z reaches the observed one."""
        labellings, z = self.matrices.labellings, pairs.total / (2 * pairs.squares) ** 0.5
        threshold, hits = z - _TIE * max(abs(z), 1.0), 0
        if not self.listed:
            drawn = self._z(pairs, "own")
            value, hits = sequential_pvalue(drawn, threshold, self.options.n_resamples)
        can_list = pairs.matrix is not None and labellings.can_list(LISTED_FOR_TAILS)
        if self.listed or (hits < RELIABLE_HITS and can_list):
            hits = sum(int(np.count_nonzero(batch >= threshold)) for batch in self._z(pairs, "all"))
            value = hits / labellings.count
        shared = np.hstack(list(self._z(pairs, "shared"))) if self.options.shared_draws else None
        return PValue(value, Method.PERMUTATION, hits == 0, threshold, shared)

    def _z(self, pairs: Pairs, draws: Draws) -> Iterator[Array]:
        """Yield z for batches of labellings. It is 0 for one that the covariates explain."""
        everyone = slice(None)
        for totals, squares in (
            [pairs.drawn[draws]]
            if pairs.matrix is None
            else self._sums(Tile(everyone, everyone, pairs.matrix), draws)
        ):
            yield totals / np.sqrt(np.where(squares > 0, 2 * squares, np.inf))

    def _sums(self, tile: Tile, draws: Draws) -> Iterator[Array]:
        """Yield ΣA and Σ A_ij² over a tile of U, (2, labellings), a batch at a time."""
        squared = tile.values * tile.values
        for batch in self._drawn(draws):
            left, right = batch[:, tile.rows], batch[:, tile.columns]
            sums = np.zeros((2, batch.shape[2]))
            for a, b in itertools.combinations_with_replacement(range(len(batch)), 2):
                across = right[a] * right[b]
                down = across if tile.rows == tile.columns else left[a] * left[b]
                sums[1] += _column_products(down, squared @ across) * (1 if a == b else 2)
                if a == b:
                    sums[0] += _column_products(left[a], tile.values @ right[a])
            yield sums

    def _drawn(self, draws: Draws) -> Iterator[Array]:
        """Yield c for batches of labellings, (k, n, labellings)."""
        labellings, options = self.matrices.labellings, self.options
        places = self.matrices.positions if draws == "shared" else np.arange(len(self.scales))
        random = labellings.drawn(options.seed, options.n_resamples, places)
        for batch in labellings.listed() if draws == "all" else random:
            batch *= (self.scales / self.scales.max())[:, None]
            yield orthonormal_residuals(batch, self.basis)


def orthonormal_residuals(batch: Array, basis: Array) -> Array:
    """Make each draw of a batch, (k, n, draws), orthonormal and orthogonal to ``basis``, in place.

    It is the method of Gram and Schmidt. A column that the others explain becomes 0.
    """
    least = 1e-20 * np.einsum("kib,kib->kb", batch, batch)
    batch -= basis @ (basis.T @ batch)
    for at, column in enumerate(batch):
        for earlier in batch[:at]:
            column -= earlier * _column_products(earlier, column)
        squares = _column_products(column, column)
        column /= np.sqrt(np.where(squares > least[at], squares, np.inf))
    return batch


def _column_products(first: Array, second: Array) -> Array:
    products: Array = np.einsum("ib,ib->b", first, second)
    return products
