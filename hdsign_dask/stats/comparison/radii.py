"""Each sample's distance from a robust fit on Z, from products with G, the residuals' Gram matrix.

The fit never sees g, so the weights are the same under every labelling.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdsign_dask.stats import Array

ROUNDS = 10
FLOOR = 0.01
"""No radius is below this share of their mean."""


@dataclass(frozen=True)
class Rounds:
    """Reweighted least squares, for a test or a stack of them."""

    basis: Array
    """Z, (n, q)."""
    squares: Array
    """The diagonal of G, (..., n)."""
    radii: Array
    stretch: Array
    """Of the squared radii, for missing values."""
    done: int = 0

    @staticmethod
    def start(basis: Array, squares: Array, stretch: Array | float) -> "Rounds":
        return Rounds(basis, squares, np.ones(squares.shape), np.ones(squares.shape) * stretch)

    @cached_property
    def probe(self) -> Array:
        """What to multiply by G next: the fit of X is Z probeᵀ X."""
        weighted = self.basis / self.radii[..., None]
        probe: Array = weighted @ np.linalg.inv(self.basis.T @ weighted)
        return probe

    def advance(self, product: Array) -> "Rounds":
        """Take in G @ probe."""
        change = self.basis @ (self.probe.mT @ product) - 2 * product
        squares = self.squares + np.einsum("...iq,iq->...i", change, self.basis)
        leverages = np.einsum("...iq,iq->...i", self.probe, self.basis)
        radii = np.sqrt(np.maximum(squares, 0.0) * self.stretch) / np.maximum(1 - leverages, 1e-12)
        mean = radii.mean(axis=-1, keepdims=True)
        radii = np.maximum(radii, np.where(mean > 0, FLOOR * mean, 1.0))
        return replace(self, radii=radii, done=self.done + 1)


def from_grams(basis: Array, grams: Array, stretch: Array | float = 1.0) -> Rounds:
    rounds = Rounds.start(basis, np.einsum("...ii->...i", grams), stretch)
    while rounds.done < ROUNDS:
        rounds = rounds.advance(grams @ rounds.probe)
    return rounds
