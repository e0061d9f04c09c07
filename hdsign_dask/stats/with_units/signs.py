"""The test of one sample with units: a unit's vector is the sum of its weighted signs.

Flipping whole units is then exact, as flipping independent samples is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison.gram import by_design
from hdsign_dask.stats.comparison.statistic import Summary, refused, results_of
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.model import Fit, Samples, Scores, Step, normalised
from hdsign_dask.stats.one_sample import fitted
from hdsign_dask.stats.one_sample.fitted import FittedOneSample
from hdsign_dask.stats.one_sample.statistic import Weighting
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Pairs
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.results import PValue, Results, stacked
from hdsign_dask.stats.units import Units
from hdsign_dask.stats.values import Values
from hdsign_dask.stats.weights import effective_samples
from hdsign_dask.stats.with_units.pairs import LowRank, Outcome, PairStep, Plain, Terms


@dataclass(frozen=True)
class Signs:
    """The `UnitVectors` of one sample."""

    matrices: DesignMatrices
    weighting: Weighting
    """That of this test alone, on its n samples."""
    weight: int

    @cached_property
    def factors(self) -> Array:
        """K(r) / r, (n,), which turns a sample into its weighted sign."""
        factors: Array = self.weighting.k[0, self.weight] * self.weighting.inverse_radii[0]
        return factors

    def block(self, values: Values) -> tuple[LowRank, None]:
        x = values.among(self.matrices.places).x
        return LowRank.gram(self.matrices.related.adder(self.factors) @ x), None

    def terms(self, plain: Plain, _sums: None) -> Terms:
        nothing = LowRank.gram(np.zeros((len(plain.own), 0)))
        return Terms(self.summary(plain.total, plain.own), nothing)

    def summary(self, total: float, own: Array) -> Summary:
        """Return the summary, from the sum of the pair matrix and the diagonal that it lacks."""
        k, units = self.weighting.k[0, self.weight], self.matrices.related
        with np.errstate(over="ignore"):
            divisor = units.pairs_between * np.exp(-2 * self.weighting.log_unit[0, self.weight])
        whole = self.factors.sum() * (k @ self.weighting.radii[0])
        effective = effective_samples(units.sum(k * k))
        return Summary(total, np.nan, 1e-15 * own.sum(), divisor, whole, effective)

    def mean_cosine(self, total: float) -> float:
        """Return the weighted mean of the cosines between the samples of different units."""
        k = self.matrices.related.sum(np.abs(self.weighting.k[0, self.weight]))
        return total / (float(2 * k[1:] @ np.cumsum(k)[:-1]) or np.inf)


def _signs(matrices: DesignMatrices, squares: Array, options: Options) -> list[Signs]:
    """Return each weight's vectors, from the squared radii of all rows."""
    weighting = Weighting.of(squares[None, matrices.places], options)
    return [Signs(matrices, weighting, weight) for weight in range(len(options.weights))]


def from_grams(
    grams: Array, n_features: Array, rows: Array, options: Options, stretch: Array | float = 1.0
) -> Results:
    """Return the results of a stack of Gram matrices, (tests, rows, rows)."""
    squares, parts, order = np.einsum("tii->ti", grams) * stretch, [], []
    for tests, matrices, own in by_design(grams, rows, options, stretch):
        order += tests
        for test, gram in zip(tests, own, strict=True):
            if matrices.flaw:
                parts.append(refused(matrices, n_features[test], options))
                continue
            weights = _signs(matrices, squares[test], options)
            outcomes = [_of_gram(one, gram) for one in weights]
            parts.append(_finish(weights, n_features[test], options, outcomes))
    return stacked(parts, np.argsort(order))


def _of_gram(signs: Signs, gram: Array) -> Outcome:
    adder = signs.matrices.related.members * signs.factors[:, None]
    matrix = adder.T @ gram @ adder
    own = matrix.diagonal().copy()
    np.fill_diagonal(matrix, 0.0)
    summary = signs.summary(float(matrix.sum()), own)
    pairs = Pairs.whole(matrix, float(summary.effective_samples))
    return Outcome(summary._replace(squares=pairs.squares), pairs, None)


def start(samples: Samples) -> Step:
    """Return the step that follows the first read, where G is not held."""
    squares, options = samples.squares * samples.stretch, samples.options
    matrices = options.design.on(samples.matrices.rows, np.isnan(squares))
    if matrices.flaw:
        return refused(matrices, samples.n_features, options)
    weights = _signs(matrices, squares, options)
    finish = partial(_finish, weights, samples.n_features, options)
    return PairStep(matrices, options, weights, samples.n_features, finish)


def _finish(
    weights: Sequence[Signs], n_features: int, options: Options, outcomes: list[Outcome]
) -> Results:
    matrices, summaries = weights[0].matrices, [one.summary for one in outcomes]

    def pvalue_of(_test: int, weight: int, _effective: float) -> PValue:
        return SignFlips(matrices.related.ids, options).pvalue(outcomes[weight].pairs)

    radii = weights[0].weighting.radii
    results = results_of(matrices, radii, summaries, np.array([n_features]), pvalue_of, options)
    results.records["mean_cosine"] = weights[0].mean_cosine(float(summaries[0].total))
    return results


@dataclass(frozen=True)
class FittedSigns(FittedOneSample):
    """The `FittedModel` of one sample with units."""

    @cached_property
    def units(self) -> Units:
        """The units of the samples that are off ``mu``."""
        unit = self.options.design.unit
        assert unit is not None
        return Units(unit.values[self.rows[self.places]])

    @property
    def smallest_pvalue(self) -> float:
        return 0.0 if self.options.calibration == "normal" else min(2.0 ** (1 - len(self.units)), 1)

    @cached_property
    def resampler(self) -> SignFlips:
        return SignFlips(self.units.ids, self.options)

    def contributions(self, values: Values) -> tuple[Array, Array]:
        vectors = self._vectors(values)
        pairs = 2 * np.einsum("af,af->f", vectors[1:], np.cumsum(vectors[:-1], axis=0))
        return pairs * self.unit, vectors.sum(axis=0)[None] / (self.weights.sum() or 1.0)

    def scores(self, values: Values) -> Scores:
        return Scores(normalised(self._vectors(values))[None])

    def _vectors(self, values: Values) -> Array:
        vectors: Array = self.units.adder(self.weights[self.places]) @ self.residuals(values)
        return vectors


def fit_samples(samples: Samples) -> Fit:
    """Return the fit of one test, which needs the radii alone."""
    return _with_units(fitted.from_samples(samples), samples.matrices.rows, samples.options)


def fit_grams(
    grams: Array, n_features: Array, rows: Array, options: Options, stretch: Array | float
) -> list[Fit]:
    """Return the fit of each of a stack of Gram matrices, (tests, rows, rows)."""
    fits = fitted.from_grams(grams, n_features, rows, options, stretch)
    return [_with_units(fit, rows, options) for fit in fits]


def _with_units(fit: Fit, rows: Array, options: Options) -> Fit:
    matrices, models = options.design.on(rows, np.isnan(fit.radii)), []
    for model in () if matrices.flaw else fit.models:
        own = {one.name: getattr(model, one.name) for one in fields(FittedOneSample)}
        own["unit"] *= len(matrices) * (len(matrices) - 1) / matrices.related.pairs_between
        models.append(FittedSigns(**own))
    return fit._replace(models=tuple(models))
