"""Step 1: each sample's distance from a robust fit on Z, from products with G.

G is the Gram matrix of the least-squares residuals on Z. The fit never sees g, so the weights are
the same under every labelling.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.centring import MANY_SAMPLES
from hdsign_dask.stats.model import ProductStep, Samples, Step

ROUNDS = 10

PRODUCTS = ROUNDS - 1
"""The first round needs no product, since least squares leaves residuals as they are."""

_SETTLED = 1e-4
"""The length of the radii's relative changes still to come, below which they have settled.

Where the groups differ in correlation, z can move by about a quarter of that. A root mean square
would not do, since the changes of all n samples then add up.
"""

_USUAL_PRODUCTS = 5

FLOOR = 0.01
"""No radius is below this share of their mean."""


@dataclass(frozen=True)
class Radii:
    """The radii after some rounds of reweighted least squares, for a test or a stack of them."""

    basis: Array
    """Z with orthonormal columns, (n, q)."""
    squares: Array
    """The diagonal of G, (..., n)."""
    values: Array
    """r, (..., n)."""
    rounds: int = 0
    changes: tuple[float, ...] = ()
    """The length of each round's relative changes, if the rounds may stop early."""

    @staticmethod
    def start(basis: Array, squares: Array) -> "Radii":
        """Return the state before the first round, in which every radius is 1."""
        return Radii(basis, squares, np.ones(squares.shape))

    @property
    def finished(self) -> bool:
        """Whether all rounds are done, or so far that the rest would hardly change z."""
        if self.rounds == ROUNDS or len(self.changes) < 3:
            return self.rounds == ROUNDS
        before, last = self.changes[-2:]
        # The changes shrink like a geometric series, whose rest is last² / (before - last).
        return last**2 <= _SETTLED * (before - last) and last < 100 * _SETTLED

    @cached_property
    def probe(self) -> Array:
        """The matrix, (..., n, q), with which the weighted fit of X is Z probeᵀ X."""
        weighted = self.basis / self.values[..., None]
        probe: Array = weighted @ np.linalg.inv(self.basis.T @ weighted)
        return probe

    def advance(self, product: Array) -> "Radii":
        """Return the radii after one more round, given G @ probe, (..., n, q)."""
        change = self.basis @ (self.probe.mT @ product) - 2 * product
        squares = self.squares + row_products(change, self.basis)
        leverages = row_products(self.probe, self.basis)
        radii = np.sqrt(np.maximum(squares, 0.0)) / np.maximum(1 - leverages, 1e-12)
        mean = radii.mean(axis=-1, keepdims=True)
        radii = np.maximum(radii, np.where(mean > 0, FLOOR * mean, 1.0))
        changes = self.changes
        if len(self.basis) > MANY_SAMPLES:
            changes += (float(np.linalg.norm(radii / self.values - 1, axis=-1).max()),)
        return replace(self, values=radii, rounds=self.rounds + 1, changes=changes)


def spared_products(n: int) -> int:
    """Return how many of the `PRODUCTS` a test of n samples usually does without."""
    return (PRODUCTS - _USUAL_PRODUCTS) * (n > MANY_SAMPLES)


def from_grams(basis: Array, grams: Array) -> Radii:
    """Return the final radii of a stack of Gram matrices, (tests, n, n)."""
    radii = Radii.start(basis, np.einsum("...ii->...i", grams))
    while not radii.finished:
        radii = radii.advance(grams @ radii.probe)
    return radii


@dataclass(frozen=True)
class Round(ProductStep):
    """One round of the radii, on a route that never holds G."""

    samples: Samples
    radii: Radii
    then: Callable[[Samples, Radii], Step]
    """Gives the step that follows the last round."""

    @property
    def probe(self) -> Array:
        return self.radii.probe

    def multiplied(self, product: Array) -> Step:
        radii = self.radii.advance(product)
        return self.then(self.samples, radii) if radii.finished else replace(self, radii=radii)


def by_products(samples: Samples, then: Callable[[Samples, Radii], Step]) -> Step:
    """Return the first of the steps that fit the radii, and that lead on to ``then``."""
    basis = samples.matrices.basis
    first = Round(samples, Radii.start(basis, samples.squares), then)
    return first.multiplied(np.zeros(basis.shape))
