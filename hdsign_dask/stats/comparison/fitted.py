"""The fitted model of a comparison, which gives numbers for each feature."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.centring import own_terms
from hdsign_dask.stats.comparison import gram, radii
from hdsign_dask.stats.comparison.components import COMPONENTS, ComponentStep, Principal
from hdsign_dask.stats.comparison.whitening import Whitening, whitenings
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.model import Fit, Samples, Step, normalised
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.relabelling import Relabellings
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT, SignFlips

Pull = Callable[[Array], Array]
"""Gives N y from c∘y, for columns y of shape (n, features)."""


@dataclass(frozen=True)
class FittedComparison:
    """The `FittedModel` of a design, which has the arrays of a `Whitening` for one test."""

    matrices: DesignMatrices
    options: Options
    pull: Pull | None
    """None where the weights do not move with the fit, or where no signs are flipped."""
    scales: Array
    basis: Array
    contrasts: Array
    own: Array
    """The d that centres C, (n,)."""
    divisor: Array
    sizes: Array
    """cᵀ diag(s) g, (k, k), which turns a feature's scores into its coefficients."""

    @property
    def places(self) -> Array:
        return self.matrices.places

    @property
    def freedom(self) -> float:
        return float(len(self.basis) - self.basis.shape[1])

    @property
    def smallest_pvalue(self) -> float:
        return self.matrices.smallest_pvalue(self.options.calibration)

    @cached_property
    def resampler(self) -> SignFlips | Relabellings:
        matrices, contrasts = self.matrices, self.contrasts
        if matrices.permutes(self.options.calibration):
            return Relabellings(matrices, self.scales, self.basis, contrasts, self.options)
        lost = np.hstack([column[:, None] * self.basis for column in contrasts.T])
        return SignFlips(matrices.positions, self.options, lost / contrasts.shape[1] ** 0.5)

    def contributions(self, x: Array) -> tuple[Array, Array]:
        """Return each feature's share of the statistic, and its coefficients.

        ΣA = Σ(centre(C) ∘ M), so a feature's share needs its own column of Y alone.
        """
        y = self.residuals(x)
        scores = self.contrasts.T @ y
        pairs = row_products(scores.T, scores.T) - self.own @ np.square(y, out=y)
        shifts = scores / self.sizes if len(scores) == 1 else np.linalg.solve(self.sizes, scores)
        return pairs / self.divisor, shifts

    def residuals(self, x: Array) -> Array:
        y: Array = (x if len(x) == len(self.places) else x[self.places]) * self.scales[:, None]
        y -= self.basis @ (self.basis.T @ y)
        return y

    def scores(self, x: Array) -> Array:
        y = normalised(self.residuals(x))
        if isinstance(self.resampler, Relabellings):
            return y[None]
        vectors: Array = self.contrasts.T[:, :, None] * y
        if self.pull is not None:
            for part in vectors:
                part += self.pull(part)
        return vectors


def from_grams(grams: Array, rows: Array, options: Options, stretch: Array | float) -> list[Fit]:
    """Return the fit of each of a stack of Gram matrices, (tests, rows, rows)."""
    fits = {}
    for tests, matrices, own, own_stretch in gram.by_design(grams, rows, options, stretch):
        if matrices.flaw:
            fits[tests[0]] = _fit(matrices, np.nan, [], options)
            continue
        final, models = radii.from_grams(matrices.basis, own, own_stretch), []
        for whitening in whitenings(matrices, final, options):
            pulls: Sequence[Pull | None] = [None] * len(tests)
            if _needs_pull(matrices, options) and whitening.exponent != 1:
                (first, second), centred = whitening.pull, gram.centre(whitening, own)[1]
                pulls = [partial(np.matmul, one) for one in first @ second.mT * centred]
            each = zip(pulls, *_arrays(matrices, whitening), strict=True)
            models.append([FittedComparison(matrices, options, *one) for one in each])
        for test, own_radii, *own_models in zip(tests, final.values, *models, strict=True):
            fits[test] = _fit(matrices, own_radii, own_models, options)
    return [fits[test] for test in range(len(grams))]


def start(samples: Samples) -> Step:
    """Return the first step towards the fit of a test with many samples."""
    if samples.matrices.flaw:
        return _fit(samples.matrices, np.nan, [], samples.options)
    return radii.by_products(samples, _after_radii)


def sweeps(options: Options) -> int:
    """Return the products of that fit: those of the radii, and two for the components."""
    return radii.PRODUCTS + 2 * bool(options.other_alternatives)


def numbers(options: Options, n: int) -> int:
    """Return how many numbers the sums of a fit hold for each sample."""
    if n <= RESAMPLING_LIMIT:
        return n
    q, k = options.design.widths
    return 2 * (q + k) + bool(options.other_alternatives) * (k + 1) * COMPONENTS


def _needs_pull(matrices: DesignMatrices, options: Options) -> bool:
    """Return whether the features' scores are flipped, which needs N."""
    return bool(options.other_alternatives) and not matrices.permutes(options.calibration)


def _after_radii(samples: Samples, final: radii.Radii) -> Step:
    weighted = whitenings(samples.matrices, final, samples.options)
    if _needs_pull(samples.matrices, samples.options):
        return ComponentStep(weighted, COMPONENTS, partial(_after_components, samples))
    return _of_one_test(samples, weighted, [None] * len(weighted))


def _after_components(samples: Samples, found: list[Principal]) -> Fit:
    pulls: list[Pull | None] = []
    for whitening, _, components in found:
        own = whitening.centring(row_products(components, components)).own[:, None]
        pulls.append(
            None if whitening.exponent == 1 else partial(_pull, whitening, components, own)
        )
    return _of_one_test(samples, [one.whitening for one in found], pulls)


def _pull(whitening: Whitening, components: Array, own: Array, columns: Array) -> Array:
    """Return N y from ``columns`` c∘y, with the components F in M ≈ FFᵀ, which ``own`` centres."""
    total = np.zeros(columns.shape)
    for first, second in zip(*(side.T[:, :, None] for side in whitening.pull), strict=True):
        moved = second * columns
        centring = whitening.project(own * whitening.project(moved))
        total += first * (components @ (components.T @ moved) - centring)
    return total


def _of_one_test(samples: Samples, weighted: list[Whitening], pulls: list[Pull | None]) -> Fit:
    matrices, options, models = samples.matrices, samples.options, []
    for whitening, pull in zip(weighted, pulls, strict=True):
        models.append(FittedComparison(matrices, options, pull, *_arrays(matrices, whitening)))
    return _fit(matrices, weighted[0].radii.values, models, options)


def _arrays(
    matrices: DesignMatrices, whitening: Whitening
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Return the last six fields of `FittedComparison`, for one test or for a stack."""
    own = own_terms(whitening.basis, whitening.own_contrast[..., None])[..., 0]
    sizes = whitening.contrasts.mT @ (whitening.scales[..., None] * matrices.tested)
    divisor = whitening.divisor(own)
    return whitening.scales, whitening.basis, whitening.contrasts, own, divisor, sizes


def _fit(
    matrices: DesignMatrices,
    own_radii: Array | float,
    models: Sequence[FittedComparison],
    options: Options,
) -> Fit:
    """Return the fit, with the radii of the n samples spread over all of the test's rows."""
    all_radii = np.full(len(matrices.rows), np.nan)
    all_radii[matrices.places] = own_radii
    weights = np.array([all_radii**weight.rule for weight in options.weights])
    return Fit(all_radii, weights, tuple(models))
