"""The comparison, feature by feature."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.centring import own_terms
from hdsign_dask.stats.comparison import gram, permutation
from hdsign_dask.stats.comparison.whitening import Whitening, row_products
from hdsign_dask.stats.design import Layout
from hdsign_dask.stats.features.lens import Flips, normalised
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Method


@dataclass(frozen=True)
class Projection:
    """The `Lens` of a design, with the arrays of `Whitening` for one test."""

    layout: Layout
    options: Options
    scales: Array
    basis: Array
    contrasts: Array
    own: Array
    """The d that centres C."""
    divisor: float
    sizes: Array
    """cᵀ diag(s) g"""
    pull: Callable[[Array], Array] | None = None
    """N y = pull(c∘y); None where the weights do not move, or nothing is flipped."""

    @property
    def places(self) -> Array:
        places: Array = self.layout.places
        return places

    @property
    def freedom(self) -> float:
        return float(len(self.basis) - self.basis.shape[1])

    @property
    def smallest_pvalue(self) -> float:
        return self.layout.smallest_pvalue(self.options.calibration)

    @cached_property
    def draws(self) -> "Flips | Relabellings":
        if self.layout.permutes(self.options.calibration):
            return Relabellings(self)
        lost = np.hstack([column[:, None] * self.basis for column in self.contrasts.T])
        return Flips(self.layout.positions, self.options, lost / self.contrasts.shape[1] ** 0.5)

    def shares(self, x: Array) -> tuple[Array, Array]:
        """ΣA = Σ(centre(C) ∘ M), so a feature's share needs its own column of Y alone."""
        y = self.residuals(x)
        scores = self.contrasts.T @ y
        pairs = row_products(scores.T, scores.T) - self.own @ np.square(y, out=y)
        one = len(scores) == 1
        return pairs / self.divisor, scores / self.sizes if one else np.linalg.solve(
            self.sizes, scores
        )

    def residuals(self, x: Array) -> Array:
        y: Array = (x if len(x) == len(self.places) else x[self.places]) * self.scales[:, None]
        y -= self.basis @ (self.basis.T @ y)
        return y

    def vectors(self, x: Array) -> Array:
        y = normalised(self.residuals(x))
        if isinstance(self.draws, Relabellings):
            return y[None]
        vectors: Array = self.contrasts.T[:, :, None] * y
        if self.pull is not None:
            for part in vectors:
                part += self.pull(part)
        return vectors


@dataclass(frozen=True)
class Relabellings:
    """The `Draws` of the basis c under other labellings."""

    lens: Projection
    method = Method.PERMUTATION
    unit = None

    @property
    def observed(self) -> Array:
        return self.lens.contrasts.T[:, :, None]

    @property
    def listed(self) -> bool:
        return permutation.first_draws(self.lens.layout, self.lens.options) == "all"

    def batches(self, shared: bool = False) -> Iterator[Array]:
        lens = self.lens
        draws = "shared" if shared else permutation.first_draws(lens.layout, lens.options)
        return permutation.contrasts(lens.layout, lens.scales, lens.basis, draws, lens.options)

    def lengths(self, batch: Array) -> float:
        return 1.0


def flips_influence(layout: Layout, options: Options) -> bool:
    """Whether the lenses need N."""
    return bool(options.others) and not layout.permutes(options.calibration)


def of_grams(
    layout: Layout, view: Whitening, grams: Array, options: Options
) -> Iterator[Projection]:
    """For a stack of tests."""
    pulls: list[Callable[[Array], Array] | None] = [None] * len(grams)
    if flips_influence(layout, options) and view.exponent != 1:
        first, second = view.pull
        pulls = [partial(np.matmul, one) for one in first @ second.mT * gram.centre(view, grams)[1]]
    for own, pull in zip(zip(*_arrays(layout, view), strict=True), pulls, strict=True):
        yield replace(Projection(layout, options, *own), pull=pull)


def of_components(
    layout: Layout, view: Whitening, components: Array | None, options: Options
) -> Projection:
    """For one test with many samples. N is taken from the leading components F of M ≈ FFᵀ."""
    pull = None
    if components is not None and view.exponent != 1:
        own = view.centring(row_products(components, components)).own
        pull = partial(_pull, view, components, own[:, None])
    return replace(Projection(layout, options, *_arrays(layout, view)), pull=pull)


def _pull(view: Whitening, components: Array, own: Array, columns: Array) -> Array:
    total = np.zeros(columns.shape)
    for first, second in zip(*(side.T[:, :, None] for side in view.pull), strict=True):
        moved = second * columns
        total += first * (
            components @ (components.T @ moved) - view.project(own * view.project(moved))
        )
    return total


def _arrays(layout: Layout, view: Whitening) -> tuple[Any, ...]:
    own = own_terms(view.basis, view.own_contrast[..., None])[..., 0]
    sizes = view.contrasts.mT @ (view.scales[..., None] * layout.tested)
    return view.scales, view.basis, view.contrasts, own, view.divisor(own), sizes
