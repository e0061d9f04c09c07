"""The comparison of related samples from blocks of whole columns: for many samples, or for gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.comparison import f_test, gap_labellings, gaps, radii, special_sets
from hdsign_dask.stats.comparison.components import ComponentStep, Principal
from hdsign_dask.stats.comparison.feature_fits import FittedValues
from hdsign_dask.stats.comparison.gram import WholeGram
from hdsign_dask.stats.comparison.statistic import Summary, results_of
from hdsign_dask.stats.comparison.whitening import Whitening, whitenings
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.model import Samples, Step
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT, SECOND_LOOK_LIMIT, SignFlips
from hdsign_dask.stats.results import PValue
from hdsign_dask.stats.units import Compressed, Units
from hdsign_dask.stats.values import Values
from hdsign_dask.stats.weights import effective_samples
from hdsign_dask.stats.with_units import gram, pairs
from hdsign_dask.stats.with_units.leakage import Leakage, part_between
from hdsign_dask.stats.with_units.means import Means, UnitLabellingStep
from hdsign_dask.stats.with_units.pairs import COMPONENTS, LowRank, Outcome, PairStep, Plain, Terms


def start(samples: Samples) -> Step:
    """Return the step that follows the first read. Few samples end in the n × n form."""
    if (special := start_special(samples)) is not None:
        return special
    if len(samples.matrices) <= RESAMPLING_LIMIT:
        return WholeGram(samples, gram.test_stack)
    return radii.by_products(samples, _after_radii)


def start_special(samples: Samples) -> Step | None:
    """Return the first step of a set that needs a test of its own, or None for a usual one."""
    if (results := special_sets.at_once(samples)) is not None:
        return results
    return gaps.RadiusStep(samples, _with_gaps) if gaps.has_gaps(samples) else None


def sweeps(options: Options) -> int:
    """Return the most sweeps of a usual test: for the radii, the components and the pairs."""
    return radii.PRODUCTS + 2 + pairs.sweeps(options)


def further_sweeps(options: Options) -> int:
    """Return the sweeps that the F-type p-value takes where it is needed."""
    return f_test.steps(options, "products")


def special_sweeps(options: Options) -> int:
    """Return the most sweeps that a set with gaps takes after its Gram matrix."""
    steps = 1 + pairs.sweeps(options) + gap_labellings.STEPS + further_sweeps(options)
    return steps * options.has_gaps


@dataclass(frozen=True)
class Pull:
    """N summed over each unit's rows, with components F in M ≈ FFᵀ.

    M without its pairs within units stands in for U.
    """

    units: Units
    first: Array
    """Each unit's sum of the products of `Whitening.pull`'s first with F, (m, q components)."""
    second: Array
    """Each sample's products of its second with F, (n, q components)."""
    own: Array
    """The inner product of each sample's ``second`` with its own unit's ``first``, (n,)."""

    @staticmethod
    def of(units: Units, whitening: Whitening, components: Array) -> "Pull":
        first, second = whitening.pull
        first = units.sum_products(first, components)
        second = (second[:, :, None] * components[:, None, :]).reshape(len(second), -1)
        return Pull(units, first, second, row_products(first[units.codes], second))

    def __call__(self, columns: Array) -> Array:
        """Return each unit's sum of N y, (m, features), from ``columns`` c∘y, (n, features)."""
        pulled: Array = (
            self.first @ (self.second.T @ columns) - self.units.adder(self.own) @ columns
        )
        return pulled


class Others(NamedTuple):
    """The sums of a `Compared` besides V. Those of blocks of columns add up."""

    blocks: Array
    """M within each unit's span, (m, r, r)."""
    fitted: float
    """|Qᵀ diag(s) X|²."""
    means: Array | None
    """The inner products of the units' means, (m, m), if they are relabelled."""


@dataclass(frozen=True)
class Compared:
    """The `UnitVectors` of a set without gaps: each unit's sum of the rows of diag(c) Y."""

    matrices: DesignMatrices
    whitening: Whitening
    means: Means | None
    components: Array | None
    """F, (n, components), unless N is 0 or is not needed."""

    @cached_property
    def compressed(self) -> Compressed:
        one = self.whitening
        return self.matrices.spans.under(one.scales, one.basis, one.contrasts)

    def block(self, values: Values) -> tuple[LowRank, Others]:
        whitening, compressed, means = self.whitening, self.compressed, None
        x = np.multiply(values.x, whitening.scales[:, None], order="C")
        fit = whitening.basis.T @ x
        y = compressed.of(x)
        y -= (compressed.basis.reshape(-1, len(fit)) @ fit).reshape(y.shape)
        if self.means is not None:
            means = self.means.averager @ x - (self.means.averager @ whitening.basis) @ fit
            means = means @ means.T
        vectors = LowRank.gram(compressed.summed(y))
        return vectors, Others(compressed.products(y, y), np.vdot(fit, fit), means)

    def terms(self, plain: Plain, sums: Others) -> Terms:
        whitening, units, compressed = self.whitening, self.matrices.related, self.compressed
        lost = compressed.summed(compressed.basis)
        rest = compressed.summed(compressed.rest(compressed.own_terms(sums.blocks)))
        centring = LowRank.crossed(lost, -rest)
        total = plain.total + centring.total
        trace = whitening.radii.squares @ whitening.scales**2 - sums.fitted
        summary = gram.summary_of(units, whitening, total, trace, compressed.lost_share)
        moving = LowRank.gram(lost[:, :0])
        if (components := self.components) is not None:
            pull = Pull.of(units, whitening, components)
            each = [components * column[:, None] for column in whitening.contrasts.T]
            summed, pulled = (np.hstack(list(map(one, each))) for one in (units.sum, pull))
            moving = LowRank.crossed(summed + pulled / 2, pulled)
        s = compressed.of(whitening.scales[:, None])
        between = np.vdot(s / np.sum(s * s, axis=1, keepdims=True), sums.blocks @ s)
        axes = whitening.scales, whitening.basis, whitening.contrasts
        level = _level(self.matrices, *axes, between, trace, total + moving.total)
        return Terms(summary, centring, moving.plus(level))


def _level(
    matrices: DesignMatrices,
    s: Array,
    basis: Array,
    contrasts: Array,
    between: float,
    trace: float,
    total: float,
) -> LowRank:
    """Return -tD, for a matrix to flip whose sum is ``total`` without it."""
    between *= matrices.between is None
    one_fit = (one[..., None] for one in (s, basis, contrasts, np.array(between), np.array(trace)))
    lost, rest, _ = Leakage.of(matrices.related, *one_fit)
    return LowRank.crossed(-total / contrasts.shape[1] * lost[..., 0], rest[..., 0])


def _after_radii(samples: Samples, final: radii.Radii) -> Step:
    matrices, options = samples.matrices, samples.options
    weighted = whitenings(matrices, final, options)
    is_flipped = options.resamples and not matrices.permutes(options.calibration)
    if is_flipped and any(one.exponent != 1 for one in weighted):
        return ComponentStep(weighted, COMPONENTS, partial(_after_components, samples))
    return _pair_step(samples, weighted, [None] * len(weighted))


def _after_components(samples: Samples, found: list[Principal]) -> Step:
    components = [None if one.whitening.exponent == 1 else one.components for one in found]
    return _pair_step(samples, [one.whitening for one in found], components)


def _pair_step(
    samples: Samples, weighted: list[Whitening], components: Sequence[Array | None]
) -> Step:
    matrices, _, _, n_features, options = samples[:5]
    permutes = matrices.permutes(options.calibration)
    weights = [
        Compared(matrices, one, Means(matrices, one.scales) if permutes else None, own)
        for one, own in zip(weighted, components, strict=True)
    ]
    columns = n_features * matrices.tested.shape[1]
    return PairStep(matrices, options, weights, columns, partial(_end, samples, weights))


def _end(samples: Samples, weights: list[Compared], outcomes: list[Outcome]) -> Step:
    matrices, _, _, n_features, options = samples[:5]

    def pvalue_of(_test: int, weight: int, _effective: float) -> PValue:
        if (means := weights[weight].means) is not None:
            return means.pvalue(outcomes[weight].sums.means, options)
        return SignFlips(matrices.related.ids, options).pvalue(outcomes[weight].pairs)

    own_radii, summaries = weights[0].whitening.radii.values, [one.summary for one in outcomes]
    results = results_of(matrices, own_radii, summaries, np.array([n_features]), pvalue_of, options)
    scales = [one.whitening.scales for one in weights]
    return f_test.where_needed(results, matrices, scales, _noise_form(matrices), options)


def _noise_form(matrices: DesignMatrices) -> f_test.Form:
    return "samples" if matrices.n_independent <= SECOND_LOOK_LIMIT else "products"


class UnitSums(NamedTuple):
    """Some features under their own fits, summed over each unit."""

    terms: Array
    """The sums of c_f∘e_f, (m, k, p)."""
    leakage: Leakage
    variances: Array
    """σ_f², the variance of a score, which the units' own scatter gives, (p,)."""
    between: Array
    """The part of |e_f|² that lies between the units, (p,)."""

    @staticmethod
    def of(units: Units, scales: Array, fitted: FittedValues) -> "UnitSums":
        s, k = fitted.seen * scales[:, None], fitted.contrasts.shape[1]
        between = part_between(units, s, fitted.residuals)
        leakage = Leakage.of(units, s, fitted.basis, fitted.contrasts, between, fitted.fits.squares)
        is_told = leakage.left > 1e-6  # Else the feature has no two units to compare.
        terms = units.sum(fitted.contrasts * fitted.residuals[:, None]) * is_told
        leakage = leakage._replace(left=np.where(is_told, leakage.left, 1.0))
        variances = np.einsum("abf,abf->f", terms, terms) / (k * leakage.left)
        return UnitSums(terms, leakage, variances, between)


class GapSums(NamedTuple):
    """The sums of a `WithGaps` besides V. Those of blocks of columns add up."""

    features: Array
    """Σ |e_f|², its part between units, and the sums of the features' divisors and weights."""
    shares: Array
    """Each sample's share of the tested columns, (n,)."""


@dataclass(frozen=True)
class WithGaps:
    """The `UnitVectors` of a set with gaps, in which each feature is fitted on its own samples."""

    matrices: DesignMatrices
    scales: Array
    radii: Array

    def block(self, values: Values) -> tuple[LowRank, GapSums]:
        units, q = self.matrices.related, self.matrices.basis.shape[1]
        fitted = FittedValues.of(self.matrices, self.scales, values)
        terms, (lost, rest, left), variances, between = UnitSums.of(units, self.scales, fitted)
        # The difference of two squares takes σ_f² D from the products of the terms.
        more, less = ((lost / 2 + sign * rest) * np.sqrt(variances) for sign in (-1, 1))
        columns = np.hstack([terms, more, less]).reshape(len(units), -1)
        vectors = LowRank(
            columns, np.repeat([1.0, -1.0], [columns.shape[1] - less[0].size, less[0].size])
        )
        # A shift δ in a feature adds δ² |c₀|² (1 - Σ_a |c_a|⁴ / left) to the mean of ΣA.
        turn, own = fitted.fits.turns[q, q] * (variances > 0), units.sum(fitted.own_contrast)
        sizes = values.shares / np.where(turn > 0, turn**2, np.inf)
        divisors = sizes @ (1 - np.einsum("af,af->f", own, own) / left)
        features = np.array(
            [fitted.fits.squares.sum(), between.sum(), divisors, values.shares @ (turn > 0)]
        )
        return vectors, GapSums(features, fitted.own_contrast @ values.shares)

    def terms(self, plain: Plain, sums: GapSums) -> Terms:
        (trace, between, divisors, weight), s, units = (
            sums.features,
            self.scales,
            self.matrices.related,
        )
        divisor = (
            divisors / weight if self.matrices.tested.shape[1] == 1 and divisors > 0 else s @ s
        )
        effective = effective_samples(units.sum(sums.shares * (s * self.radii) ** 2))
        summary = Summary(plain.total, np.nan, 1e-13 * plain.own.sum(), divisor, trace, effective)
        axes, q = np.linalg.qr(s[:, None] * self.matrices.columns)[0], self.matrices.basis.shape[1]
        level = _level(self.matrices, s, axes[:, :q], axes[:, q:], between, trace, plain.total)
        return Terms(summary, LowRank.gram(np.zeros((len(units), 0))), level)


def _with_gaps(weighted: gaps.Weighted) -> Step:
    matrices, n_features, options = weighted[:3]
    weights = [WithGaps(matrices, s, weighted.radii) for s in weighted.scales]
    columns = n_features * matrices.tested.shape[1] * (1 + 2 * matrices.basis.shape[1])
    return PairStep(matrices, options, weights, columns, partial(_after_pairs, weighted))


def _after_pairs(weighted: gaps.Weighted, outcomes: list[Outcome]) -> Step:
    matrices, end = weighted.matrices, partial(_end_with_gaps, weighted, outcomes)
    if not matrices.permutes(weighted.options.calibration):
        return end(None)
    means = tuple(Means(matrices, s) for s in weighted.scales)
    scales = [one.whitening.scales[0] for one in means]
    return UnitLabellingStep(
        weighted._replace(matrices=means[0].between, scales=scales), end, means=means
    )


def _end_with_gaps(
    weighted: gaps.Weighted, outcomes: list[Outcome], relabelled: list[PValue] | None
) -> Step:
    matrices, n_features, options, own_radii, scales, means = weighted

    def pvalue_of(_test: int, weight: int, _effective: float) -> PValue:
        if relabelled is not None:
            return relabelled[weight]
        return SignFlips(matrices.related.ids, options).pvalue(outcomes[weight].pairs)

    summaries = [one.summary for one in outcomes]
    results = results_of(matrices, own_radii, summaries, np.array([n_features]), pvalue_of, options)
    results = replace(results, means=matrices.spread(means[0])[None])
    return f_test.where_needed(results, matrices, scales, _noise_form(matrices), options)
