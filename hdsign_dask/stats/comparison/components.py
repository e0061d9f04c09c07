"""The centring of M and its leading principal components, from two products with G.

Where M is never held, the components F, with M ≈ FFᵀ, stand in for Y in step 5.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison.whitening import Centring, Whitening
from hdsign_dask.stats.model import ProductStep, Step

COMPONENTS = 32


class Principal(NamedTuple):
    """What the products tell about one weight."""

    whitening: Whitening
    centring: Centring
    components: Array
    """F, (n, components). After the first product these are only axes that lie near them."""


def side_by_side(weighted: Sequence[Whitening], probes: Sequence[Array]) -> Array:
    """Return one probe for G, from each weight's probe for W = diag(s) G diag(s)."""
    return np.hstack([p * one.scales[:, None] for one, p in zip(weighted, probes, strict=True)])


def taken_apart(weighted: Sequence[Whitening], product: Array) -> list[Array]:
    """Return each weight's product with W, from the product of G and their `side_by_side` probe."""
    parts = zip(weighted, np.split(product, len(weighted), axis=1), strict=True)
    return [part * one.scales[:, None] for one, part in parts]


@dataclass(frozen=True)
class ComponentStep(ProductStep):
    """First centres M and finds axes near its leading eigenvectors, and then the components."""

    weighted: list[Whitening]
    count: int
    """How many components are wanted. For none, the first product is the only one."""
    then: Callable[[list[Principal]], Step]
    first: list[Principal] | None = None
    """What the first product gave."""

    @cached_property
    def probe(self) -> Array:
        if self.first is not None:
            return side_by_side(self.weighted, [one.components for one in self.first])
        start = np.random.default_rng(2).standard_normal((len(self.weighted[0].scales), self.count))
        probes = [np.hstack([one.basis, one.project(start)]) for one in self.weighted]
        return side_by_side(self.weighted, probes)

    def multiplied(self, product: Array) -> Step:
        products = taken_apart(self.weighted, product)
        if self.first is not None:
            return self.then(list(map(_nystrom, self.first, products)))
        first = list(map(_centred, self.weighted, products))
        return replace(self, first=first) if self.count else self.then(first)


def _centred(whitening: Whitening, product: Array) -> Principal:
    """Return the centring and the axes, from W times Q and a random start side by side."""
    q, squares = whitening.basis.shape[1], whitening.radii.squares * whitening.scales**2
    axes = whitening.project(np.linalg.qr(whitening.project(product[:, q:]))[0])
    return Principal(whitening, whitening.centring(squares, product[:, :q]), axes)


def _nystrom(first: Principal, product: Array) -> Principal:
    """Return the components by Nyström's approximation, from W times the axes."""
    product = first.whitening.project(product)
    values, turn = np.linalg.eigh(first.components.T @ product)
    kept = values > 1e-10 * abs(values[-1])
    return first._replace(components=product @ (turn[:, kept] / np.sqrt(values[kept])))
