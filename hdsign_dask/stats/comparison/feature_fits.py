"""Each feature's weighted fit on the design, on the samples where it was seen.

This is step 2 of "Missing values in a comparison" in docs/method.md. A fit needs only a few sums
over the samples, so it serves blocks of rows as well as blocks of whole columns. The design has
d = q + k columns, and the features lie along the last axis of every array.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.gram_schmidt import orthonormalisers, weighted_grams
from hdsign_dask.stats.values import Values

_PANEL = 2**18
"""The values that the temporaries of a panel should hold together."""


def panel_entries(matrices: DesignMatrices, least: int = 0) -> int:
    """Return how many values to fit at a time, so that their vectors hold at least ``least``."""
    q, k = matrices.basis.shape[1], matrices.tested.shape[1]
    return max(_PANEL, least) // int(k * (1 + q) + q + k)


class FeatureSums(NamedTuple):
    """The sums over the samples that each feature's fit needs. Those of blocks of rows add up."""

    grams: Array
    """The inner products of the columns of diag(s) [Z g] over the feature's samples, (d, d, p)."""
    products: Array
    """Those of the same columns with diag(s) x, (d, p)."""
    squares: Array
    """|diag(s) x|², (p,)."""
    counts: Array
    """How many samples of each group the feature has, (groups, p). A trend is one group."""
    seen: Array
    """How many samples it has in all, (p,). Some may be in none of a contrast's groups."""

    @staticmethod
    def of(matrices: DesignMatrices, scales: Array, values: Values) -> "FeatureSums":
        """Return the sums over some samples, under the whitening s, (n,), of all samples."""
        s, x = scales[values.rows, None], values.x
        columns, members = matrices.columns[values.rows] * s, matrices.members[values.rows]
        # Features without gaps all have the same sums.
        seen = np.ones((len(x), 1)) if values.gaps is None else 1.0 - values.gaps
        each = np.ones(x.shape[1])
        grams, counts = weighted_grams(columns, seen) * each, members.T @ seen * each
        squares = np.square(s[:, 0]) @ np.square(x)
        return FeatureSums(grams, (columns * s).T @ x, squares, counts, seen.sum(axis=0) * each)


class FeatureFits(NamedTuple):
    """The fits of p features."""

    turns: Array
    """T, (d, d, p), for which diag(s) [Z g] T is [Q_f c_f] on the feature's own samples."""
    scores: Array
    """[Q_f c_f]ᵀ diag(s) x_f, (d, p)."""
    squares: Array
    """|e_f|², (p,), where e_f is the residual of diag(s) x_f on Q_f."""
    freedom: Array
    """The feature's samples less the rank of Q_f, (p,)."""
    has_all_groups: Array
    """Whether the feature has at least two values in every group, (p,)."""

    @staticmethod
    def of(sums: FeatureSums, q: int) -> "FeatureFits":
        """Return the fits, from the sums over all samples."""
        turns = orthonormalisers(sums.grams)
        scores = np.einsum("abf,af->bf", turns, sums.products)
        squares = np.maximum(sums.squares - np.einsum("af,af->f", scores[:q], scores[:q]), 0.0)
        rank = np.count_nonzero(np.einsum("aaf->af", turns)[:q], axis=0)
        freedom = sums.seen - rank
        return FeatureFits(turns, scores, squares, freedom, sums.counts.min(axis=0) >= 2)

    @property
    def variances(self) -> Array:
        """σ_f², (p,)."""
        variances: Array = self.squares / np.maximum(self.freedom, 1)
        return variances


@dataclass(frozen=True)
class FittedValues:
    """Some samples of some features under their fits. All arrays are 0 in a gap."""

    fits: FeatureFits
    basis: Array
    """Q_f, (samples, q, p)."""
    contrasts: Array
    """c_f, (samples, k, p). It is 0 for a feature that cannot tell g from Z."""
    residuals: Array
    """e_f, (samples, p)."""
    seen: Array
    """1 for a value and 0 for a gap, (samples, p)."""

    @staticmethod
    def of(
        matrices: DesignMatrices, scales: Array, values: Values, sums: FeatureSums | None = None
    ) -> "FittedValues":
        """Return the fitted values. The ``sums`` are needed unless the columns are whole."""
        sums = FeatureSums.of(matrices, scales, values) if sums is None else sums
        return FittedValues.under(
            FeatureFits.of(sums, matrices.basis.shape[1]), matrices, scales, values
        )

    @staticmethod
    def under(
        fits: FeatureFits, matrices: DesignMatrices, scales: Array, values: Values
    ) -> "FittedValues":
        """Return the values under fits that are known already."""
        q, (d, _, p), s = matrices.basis.shape[1], fits.turns.shape, scales[values.rows, None]
        columns = matrices.columns[values.rows] * s
        axes = (columns @ fits.turns.reshape(d, -1)).reshape(len(s), d, p)
        residuals = values.x * s
        residuals -= columns[:, :q] @ np.einsum("abf,bf->af", fits.turns[:q, :q], fits.scores[:q])
        seen = np.ones(residuals.shape) if values.gaps is None else 1.0 - values.gaps
        if values.gaps is not None:
            axes *= seen[:, None]
            residuals *= seen
        return FittedValues(fits, axes[:, :q], axes[:, q:], residuals, seen)

    @property
    def scores(self) -> Array:
        """c_fᵀ e_f over all samples, (k, p)."""
        return self.fits.scores[self.basis.shape[1] :]

    @property
    def coefficients(self) -> Array:
        """Those of g, (k, p), or NaN for a feature that cannot tell g from Z."""
        turns = self.fits.turns[self.basis.shape[1] :, self.basis.shape[1] :]
        return np.where(turns.any(axis=(0, 1)), np.einsum("abf,bf->af", turns, self.scores), np.nan)

    @cached_property
    def leverages(self) -> Array:
        """The diagonal of Q_f Q_fᵀ, (samples, p)."""
        leverages: Array = np.einsum("iaf,iaf->if", self.basis, self.basis)
        return leverages

    @cached_property
    def own_contrast(self) -> Array:
        """The diagonal of c_f c_fᵀ, (samples, p)."""
        own: Array = np.einsum("iaf,iaf->if", self.contrasts, self.contrasts)
        return own

    @cached_property
    def own_squares(self) -> Array:
        """The diagonal of e_f e_fᵀ + σ_f² Q_f Q_fᵀ, (samples, p)."""
        own: Array = np.square(self.residuals) + self.fits.variances * self.leverages
        return own

    def vectors(self) -> Array:
        """Return the rows, (samples, k (1 + q) p), whose inner products are the entries of A.

        Their columns are c_f∘e_f and σ_f c_f∘Q_f. This is step 3.
        """
        (n, q, p), k = self.basis.shape, self.contrasts.shape[1]
        vectors = np.empty((n, k, 1 + q, p))
        np.multiply(self.contrasts, self.residuals[:, None], out=vectors[:, :, 0])
        spread = self.contrasts * np.sqrt(self.fits.variances)
        np.multiply(spread[:, :, None], self.basis[:, None], out=vectors[:, :, 1:])
        return vectors.reshape(n, -1)
