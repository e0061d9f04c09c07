"""The comparison of a set with missing values, in which each feature is fitted on its own samples.

This is "Missing values in a comparison" in docs/method.md. The pair matrix A is the Gram matrix of
`FittedValues.vectors` without its diagonal, and each route comes to know it in its own form.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.comparison.feature_fits import FeatureSums, FittedValues, panel_entries
from hdsign_dask.stats.comparison.statistic import Summary, results_of
from hdsign_dask.stats.comparison.whitening import scales_of
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.model import ColumnStep, Samples, Step
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.results import PValue, Results
from hdsign_dask.stats.values import ByRow, Values, by_row
from hdsign_dask.stats.weights import effective_samples

FLOOR = 0.3
"""No radius is below this share of their median. A sample with few values has a noisy radius."""


def has_gaps(samples: Samples) -> bool:
    """Return whether a sample that counts lacks a value of a feature that is used."""
    return not np.all(samples.stretch < 1 + 1e-12)


class Weighted(NamedTuple):
    """The samples of a test with gaps, once they have their radii."""

    matrices: DesignMatrices
    n_features: int
    options: Options
    radii: Array
    scales: list[Array]
    """s, (n,), for each plain weight."""
    means: Array
    """Each sample's mean over the features as it would be without gaps, (2, n).

    The first row is in the data's unit, and the second in that of any scales.
    """


@dataclass(frozen=True)
class RadiusStep(ColumnStep[FeatureSums, ByRow]):
    """Step 1: finds the radii, and the samples' means, from each feature's least-squares fit."""

    samples: Samples
    then: Callable[[Weighted], Step]

    def panel_entries(self, p: int) -> int:
        return panel_entries(self.samples.matrices)

    def column_sums(self, values: Values) -> FeatureSums:
        return FeatureSums.of(self.samples.matrices, np.ones(len(self.samples.squares)), values)

    def block(self, values: Values, column_sums: FeatureSums) -> ByRow:
        matrices, shares = self.samples.matrices, values.shares
        fitted = FittedValues.of(matrices, np.ones(len(matrices)), values, column_sums)
        q, residuals = matrices.basis.shape[1], fitted.residuals
        turn = fitted.fits.turns[q, q]
        lengths = 1 / np.where(turn > 0, turn, np.inf)  # c_f times this is g's residual on Z.
        sums = (
            row_products(residuals, residuals),
            (fitted.seen - fitted.leverages) @ shares,
            fitted.seen @ shares,
            residuals @ (shares * values.units),
            fitted.contrasts[:, 0] @ (shares * lengths),
            residuals @ np.sqrt(shares),
        )
        return {values.start: np.column_stack(sums)}

    def advance(self, sums: ByRow) -> Step:
        matrices, _, _, n_features, options = self.samples[:5]
        squares, freedom, seen, totals, tested, scaled_totals = by_row(sums).T
        radii = np.sqrt(squares / np.where(freedom > 1e-9 * seen, freedom, np.inf))
        typical = np.median(radii) or radii.mean() or 1.0
        radii = np.maximum(radii, FLOOR * typical)
        scales = [scales_of(radii, exponent) for exponent in options.exponents]
        means = np.array([_means(matrices, one, tested, seen) for one in (totals, scaled_totals)])
        return self.then(Weighted(matrices, n_features, options, radii, scales, means))


def _means(matrices: DesignMatrices, totals: Array, tested: Array, seen: Array) -> Array:
    """Return each sample's mean over the features, (n,), as it would be if no value were missing.

    ``totals`` is each sample's sum of its residuals on Z, ``tested`` is the same sum of g's, and
    ``seen`` is its number of values. A feature's own fit on Z takes up part of a shift, the more
    so the more its gaps lie in one group. So the shift that all features share is estimated by
    least squares over the values seen, and each sample's mean residual is added to that.
    """
    g = matrices.tested[:, 0]
    shift = (g @ totals) / (g @ tested) if g @ tested > 0 else 0.0
    means: Array = shift * g + (totals - shift * tested) / np.where(seen > 0, seen, np.inf)
    return means


class Totals(NamedTuple):
    """The sums that every form needs for one weight. Those of any blocks add up."""

    features: Array
    """Σ |c_fᵀe_f|², Σ |e_f|², and the sums of the features' divisors and weights."""
    rows: ByRow
    """Each sample's |v_i|², and its share of the tested columns."""

    @staticmethod
    def of(fitted: FittedValues, values: Values) -> "Totals":
        """Return the sums over some values."""
        fits, own, q = fitted.fits, fitted.own_contrast, fitted.basis.shape[1]
        shares, turn = values.shares, fits.turns[q, q]
        # A shift δ in a feature adds δ² |c₀|² (1 - Σ c⁴ - Σ c² h / freedom) to the mean of ΣA.
        sizes = shares / np.where(turn > 0, turn**2, np.inf)
        lost = np.einsum("if,if->f", own, own + fitted.leverages / np.maximum(fits.freedom, 1))
        once = [np.sum(fitted.scores**2), fits.squares.sum(), sizes.sum(), shares @ (turn > 0)]
        features = np.array(once) * (values.start == 0) - [0, 0, sizes @ lost, 0]
        rows = np.column_stack([row_products(own, fitted.own_squares), own @ shares])
        return Totals(features, {values.start: rows})

    @property
    def own(self) -> Array:
        """|v_i|², (n,), which is the diagonal that A lacks."""
        return by_row(self.rows)[:, 0]

    @property
    def total(self) -> float:
        """ΣA. The columns σ_f c_f∘Q_f add up to 0, since c_f is orthogonal to Q_f."""
        return float(self.features[0] - self.own.sum())

    def divisor(self, scales: Array, k: int) -> float:
        """Return the statistic's denominator. For one column it estimates |shift|², as always."""
        if k > 1 or not self.features[2] > 0:
            return float(scales @ scales)
        return float(self.features[2] / self.features[3])

    def effective(self, lengths: Array) -> float:
        """Return the effective number of samples, given the lengths s r of their residuals."""
        return float(effective_samples(by_row(self.rows)[:, 1] * lengths**2))


def finish(
    weighted: Weighted,
    totals: list[Totals],
    squares: list[float],
    pvalue_of: Callable[[int, float], PValue],
) -> Results:
    """Return the results of one test, from each weight's totals and Σ A_ij² (step 4).

    ``pvalue_of(weight, effective_samples)`` is called only where it is needed.
    """
    matrices, n_features, options, radii, scales, means = weighted
    k, summaries = matrices.tested.shape[1], []
    for one, own, s in zip(totals, squares, scales, strict=True):
        noise, trace, effective = 1e-13 * one.own.sum(), one.features[1], one.effective(s * radii)
        summaries.append(Summary(one.total, own, noise, one.divisor(s, k), trace, effective))
    results = results_of(
        matrices, radii, summaries, np.array([n_features]), lambda _, *at: pvalue_of(*at), options
    )
    return replace(results, means=matrices.spread(means[0])[None])


@dataclass(frozen=True)
class WeightedStep:
    """What the steps that follow the radii share: they fit the features under each weight."""

    weighted: Weighted

    def column_sums(self, values: Values) -> tuple[FeatureSums, ...]:
        matrices = self.weighted.matrices
        return tuple(FeatureSums.of(matrices, s, values) for s in self.weighted.scales)

    def fitted(self, values: Values, sums: tuple[FeatureSums, ...]) -> "map[FittedValues]":
        """Return the values under each weight's fits, one weight at a time."""
        fit = partial(FittedValues.of, self.weighted.matrices)
        return map(fit, self.weighted.scales, [values] * len(sums), sums)
