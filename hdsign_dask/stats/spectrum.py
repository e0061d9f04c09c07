"""Eigenvalues of the pair matrix A, in full or from a few products with it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array

FULL_LIMIT = 1024
"""Up to this many samples, a pair matrix in memory is decomposed in full."""

RANK = 32
PRODUCTS = 4
"""A sketch needs this many products with A, of at most 2 `RANK` columns each."""


class Spectrum(NamedTuple):
    """The law Σ λ (χ²_m - m) + N(0, normal_variance), which stands in for that of εᵀAε."""

    values: Array
    multiplicities: Array
    normal_variance: float


def with_remainder(leading: Array, squares: float, cubes: float | None = None) -> Spectrum:
    """Complete the ``leading`` eigenvalues, given the sums of all their squares and cubes.

    The rest is one chi-square of the right variance and skewness, or else normal. Three
    cumulants suffice for it because no single eigenvalue dominates what is left.
    """
    ones = np.ones(len(leading))
    rest = max(squares - float(np.sum(leading**2)), 0.0)
    rest_cubes = 0.0 if cubes is None else cubes - float(np.sum(leading**3))
    if rest <= 1e-12 * squares or rest_cubes <= 1e-4 * rest**1.5:
        return Spectrum(leading, ones, 2 * rest)
    value = min(rest_cubes / rest, rest**0.5)
    return Spectrum(np.append(leading, value), np.append(ones, rest / value**2), 0.0)


def of_pairs(pairs: Array, squares: float) -> Spectrum:
    if len(pairs) <= FULL_LIMIT:
        return with_remainder(np.linalg.eigvalsh(pairs), squares)
    sketch = Sketch.start(len(pairs))
    for _ in range(PRODUCTS):
        sketch = sketch.advance(pairs @ sketch.probe)
    return sketch.spectrum(squares)


@dataclass(frozen=True)
class Sketch:
    """A randomised range finder, one product with A at a time.

    Two rounds of subspace iteration and one Krylov step give the leading eigenvalues. Random
    probes outside that subspace estimate the trace of A³ (Hutch++, by Meyer and others, 2021).
    """

    probe: Array
    """What to multiply by A next."""
    done: int = 0
    basis: Array | None = None
    image: Array | None = None
    outside_cubes: float = 0.0

    @staticmethod
    def start(n: int) -> "Sketch":
        return Sketch(_random_signs(n, 0))

    def advance(self, product: Array) -> "Sketch":
        """Take in A @ probe."""
        step = replace(self, done=self.done + 1)
        if self.done == 0:
            return replace(step, probe=np.linalg.qr(product)[0])
        if self.basis is None:
            basis = np.linalg.qr(product)[0]
            outside = _random_signs(len(basis), 1)
            outside -= basis @ (basis.T @ outside)
            return replace(step, probe=np.hstack([basis, outside]), basis=basis)
        inside, outside = product[:, :RANK], product[:, RANK:]
        if self.image is None:
            more = np.linalg.qr(np.hstack([self.basis, inside]))[0][:, RANK:]
            basis = np.hstack([self.basis, more])
            return replace(step, probe=np.hstack([more, outside]), basis=basis, image=inside)
        cubes = float(np.sum(self.probe[:, RANK:] * outside)) / RANK
        return replace(step, image=np.hstack([self.image, inside]), outside_cubes=cubes)

    def spectrum(self, squares: float) -> Spectrum:
        assert self.basis is not None
        assert self.image is not None
        small = self.basis.T @ self.image
        cubes = float(np.sum(small[:, :RANK] * (small @ small[:, :RANK]))) + self.outside_cubes
        return with_remainder(np.linalg.eigvalsh(small), squares, cubes)


def _random_signs(n: int, stream: int) -> Array:
    # A fixed seed: the saddlepoint p-value is a function of the data alone.
    return 1.0 - 2.0 * np.random.default_rng(stream).integers(2, size=(n, RANK))
