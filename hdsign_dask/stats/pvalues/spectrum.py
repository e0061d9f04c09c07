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


def with_remainder(leading: Array, squares: float, higher: Array | None = None) -> Spectrum:
    """Return the law with the ``leading`` eigenvalues, given Σλ² and perhaps Σλ³ and Σλ⁴ over all.

    The rest is normal, or copies of +c and -c with the right four cumulants. Cumulants suffice for
    it because no single eigenvalue dominates what is left.
    """
    ones = np.ones(len(leading))
    rest = max(squares - float(np.sum(leading**2)), 0.0)
    if higher is None or rest <= 1e-12 * squares:
        return Spectrum(leading, ones, 2 * rest)
    cubes, fourths = higher - [np.sum(leading**3), np.sum(leading**4)]
    size = np.sqrt(np.clip(fourths / rest, 1e-8 * rest, rest))
    lean = np.clip(cubes / (rest * size), -1 + 1e-9, 1 - 1e-9)
    counts = rest / size**2 * np.array([1 + lean, 1 - lean]) / 2
    return Spectrum(np.append(leading, [size, -size]), np.append(ones, counts), 0.0)


def of_pairs(pairs: Array, squares: float) -> Spectrum:
    """Return the spectrum of a pair matrix, (n, n), whose squared entries add up to ``squares``."""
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
    probes outside that subspace estimate the traces of A³ and A⁴, as in Hutch++.
    """

    probe: Array
    """The vectors to multiply by A next, (n, vectors)."""
    done: int = 0
    basis: Array | None = None
    image: Array | None = None
    outside_traces: Array | None = None

    @staticmethod
    def start(n: int) -> "Sketch":
        """Return the sketch of an n × n matrix before its first product."""
        return Sketch(_random_signs(n, 0))

    def advance(self, product: Array) -> "Sketch":
        """Return the sketch after one more product, given A @ probe."""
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
        traces = np.array([np.sum(self.probe[:, RANK:] * outside), np.sum(outside**2)]) / RANK
        return replace(step, image=np.hstack([self.image, inside]), outside_traces=traces)

    def spectrum(self, squares: float) -> Spectrum:
        """Return the spectrum once all `PRODUCTS` are taken, given the sum of the squares of A."""
        assert self.basis is not None
        assert self.image is not None
        small = self.basis.T @ self.image
        once = small[:, :RANK]  # A times the first basis, in the whole basis
        traces = np.array([np.sum(once * (small @ once)), np.sum((self.image @ once) ** 2)])
        return with_remainder(np.linalg.eigvalsh(small), squares, traces + self.outside_traces)


@dataclass(frozen=True)
class PositiveSketch:
    """The eigenvalues of a matrix that has no negative ones, from two products and its trace.

    The leading ones are Nyström's. The rest are taken as equal, with their true sum, and a sum of
    squares that random probes estimate.
    """

    probe: Array
    """The vectors to multiply by the matrix next, (n, vectors)."""
    image: Array | None = None
    """The product with the half of the first probe that estimates the sum of squares."""

    @staticmethod
    def start(n: int) -> "PositiveSketch":
        """Return the sketch of an n × n matrix before its first product."""
        return PositiveSketch(_random_signs(n, 0))

    def advance(self, product: Array) -> "PositiveSketch":
        """Return the sketch after its first product."""
        return PositiveSketch(np.linalg.qr(product[:, : RANK // 2])[0], product[:, RANK // 2 :])

    def spectrum(self, product: Array, trace: float) -> Spectrum:
        """Return the eigenvalues with their multiplicities, given the second product."""
        assert self.image is not None
        if not trace > 0:
            return Spectrum(np.zeros(1), np.ones(1), 0.0)
        product, image = product / trace, self.image / trace
        sizes, turn = np.linalg.eigh(self.probe.T @ product)
        kept = sizes > 1e-12 * abs(sizes[-1])
        root = product @ (turn[:, kept] / np.sqrt(sizes[kept]))
        leading = np.linalg.eigvalsh(root.T @ root)
        known = root @ (root.T @ _random_signs(len(root), 0)[:, RANK // 2 :])
        rest, squares = 1 - leading.sum(), (np.sum(image**2) - np.sum(known**2)) / (RANK // 2)
        if rest < 1e-9:
            return Spectrum(leading * trace, np.ones(len(leading)), 0.0)
        size = np.clip(squares / rest, rest / len(root), rest)
        counts = np.append(np.ones(len(leading)), rest / size)
        return Spectrum(np.append(leading, size) * trace, counts, 0.0)


def _random_signs(n: int, stream: int) -> Array:
    # A fixed seed: the saddlepoint p-value is a function of the data alone.
    return 1.0 - 2.0 * np.random.default_rng(stream).integers(2, size=(n, RANK))
