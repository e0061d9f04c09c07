"""The fitted models of a comparison of related samples, which give numbers for each feature.

Features differ in how alike the samples of a unit are. So each feature's score is standardised by
the scatter of its units, and not by that of its samples.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.comparison import f_test, fitted, gaps, radii
from hdsign_dask.stats.comparison.components import ComponentStep, Principal
from hdsign_dask.stats.comparison.feature_fits import FittedValues, panel_entries
from hdsign_dask.stats.comparison.fitted import FittedComparison
from hdsign_dask.stats.comparison.fitted_gaps import FittedWithGaps
from hdsign_dask.stats.comparison.gram import by_design
from hdsign_dask.stats.comparison.mostly_equal import MostlyEqual
from hdsign_dask.stats.comparison.whitening import Whitening, whitenings
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.features import directional
from hdsign_dask.stats.model import ColumnStep, Fit, FittedModel, Samples, Scores, Step
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Drawer
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT, SignFlips
from hdsign_dask.stats.units import Compressed
from hdsign_dask.stats.values import Values
from hdsign_dask.stats.with_units import gram
from hdsign_dask.stats.with_units.compared import GapSums, Pull, UnitSums, WithGaps
from hdsign_dask.stats.with_units.leakage import Leakage, part_between
from hdsign_dask.stats.with_units.means import Means
from hdsign_dask.stats.with_units.pairs import COMPONENTS, Plain


@dataclass(frozen=True)
class _Fitted:
    """What the models with and without gaps share."""

    matrices: DesignMatrices
    options: Options
    scales: Array

    @property
    def places(self) -> Array:
        return self.matrices.places

    @property
    def smallest_pvalue(self) -> float:
        return self.matrices.smallest_pvalue(self.options.calibration)

    @cached_property
    def means(self) -> Means | None:
        """The units' means, if they are relabelled."""
        permutes = self.matrices.permutes(self.options.calibration)
        return Means(self.matrices, self.scales) if permutes else None

    @property
    def freedom(self) -> float:
        if self.means is None:
            return float(self.matrices.n_independent)
        return float(len(self.means.between) - self.means.between.basis.shape[1])

    def tail_pvalues(self, values: Values) -> Array:
        return f_test.each_feature(self.matrices, self.scales, values.among(self.places))

    def _standardising(self, variances: Array) -> Array:
        """Return what gives each feature's score the variance 1 / `freedom`."""
        return 1 / np.sqrt(np.where(variances > 0, variances * self.freedom, np.inf))


@dataclass(frozen=True)
class FittedUnits(_Fitted):
    """The `FittedModel` of a set without gaps."""

    whitening: Whitening
    pull: Callable[[Array], Array] | None
    """Gives each unit's sum of N y from c∘y, unless N is 0 or is not needed."""

    @property
    def near_limit(self) -> float:
        summary = gram.summary_of(self.matrices.related, self.whitening, 0.0, 0.0, 0.0)
        return float(f_test.near_limit(summary.effective_samples, self.options))

    @cached_property
    def compressed(self) -> Compressed:
        return self.matrices.spans.under(
            self.scales, self.whitening.basis, self.whitening.contrasts
        )

    @cached_property
    def of_means(self) -> FittedComparison | None:
        if self.means is None:
            return None
        return fitted.without_pull(self.means.between, self.options, self.means.whitening[0])

    @cached_property
    def resampler(self) -> Drawer:
        if self.of_means is not None:
            return self.of_means.resampler
        units, (basis, contrasts) = (
            self.matrices.related,
            (self.whitening.basis, self.whitening.contrasts),
        )
        return SignFlips(
            units.ids,
            self.options,
            units.sum_products(contrasts, basis) / contrasts.shape[1] ** 0.5,
        )

    def contributions(self, values: Values) -> tuple[Array, Array]:
        """Return each feature's share of the statistic, and its coefficients."""
        y, one, compressed = self.residuals(values), self.whitening, self.compressed
        scores, within = one.contrasts.T @ y, compressed.of(y)
        own = np.einsum("arf,arf->f", within, compressed.contrast_terms @ within)
        sizes = one.contrasts.T @ (self.scales[:, None] * self.matrices.tested)
        pairs = row_products(scores.T, scores.T) - own
        return pairs / one.divisor_less(compressed.lost_share), np.linalg.solve(sizes, scores)

    def residuals(self, values: Values) -> Array:
        return self.whitening.project(values.among(self.places).x * self.scales[:, None])

    def scores(self, values: Values) -> Scores:
        y, resampler = self.residuals(values), self.resampler
        if self.means is not None and self.of_means is not None:
            return self.of_means.scores(Values(self.means.averager @ y))
        assert isinstance(resampler, SignFlips)
        units, one, s = self.matrices.related, self.whitening, self.scales[:, None]
        each, whole = one.contrasts.T[:, :, None] * y, np.einsum("if,if->f", y, y)
        terms = np.array([units.sum(own) for own in each])
        squares = np.einsum("kaf,kaf->f", terms, terms)
        squares *= squares > 1e-24 * whole  # Less than that is rounding.
        if self.pull is not None:
            terms += [self.pull(own) for own in each]
        axes = s, one.basis[..., None], one.contrasts[..., None]
        left = np.maximum(Leakage.of(units, *axes, part_between(units, s, y), whole).left, 1e-6)
        terms *= self._standardising(squares / len(terms) / left)
        # The resampler makes up for what the fit takes from independent samples, and this for more.
        observed = np.linalg.norm(terms.sum(axis=1), axis=0)
        return Scores(terms * (resampler.typical_length / np.sqrt(left)), observed)


@dataclass(frozen=True)
class FittedUnitsWithGaps(_Fitted):
    """The `FittedModel` in which each feature is fitted on the samples where it was seen."""

    divisor: float
    near_limit: float

    @cached_property
    def of_means(self) -> FittedWithGaps | None:
        if self.means is None:
            return None
        scales = self.means.whitening.scales[0]
        return FittedWithGaps(self.means.between, self.options, scales, 1.0, 0.0)

    @cached_property
    def resampler(self) -> Drawer:
        if self.of_means is not None:
            return self.of_means.resampler
        return SignFlips(self.matrices.related.ids, self.options)

    def contributions(self, values: Values) -> tuple[Array, Array]:
        """Return each feature's share of ΣA, and its coefficients, or NaN where it has none."""
        shares, shifts = [], []
        for one in self._panels(values):
            terms, _, variances, _ = UnitSums.of(self.matrices.related, self.scales, one)
            shares.append(np.sum(terms.sum(axis=0) ** 2, axis=0) - terms.shape[1] * variances)
            shifts.append(one.coefficients)
        return np.concatenate(shares) / self.divisor, np.hstack(shifts)

    def residuals(self, values: Values) -> Array:
        return np.hstack([one.residuals for one in self._panels(values)])

    def scores(self, values: Values) -> Scores:
        if self.means is not None and self.of_means is not None:
            panels = values.among(self.places).column_panels(panel_entries(self.matrices))
            means = list(map(self.means.of, panels))
            lacking = [
                np.zeros(one.x.shape, bool) if one.gaps is None else one.gaps for one in means
            ]
            return self.of_means.scores(
                Values(np.hstack([one.x for one in means]), 0, np.hstack(lacking))
            )
        flipped, observed = [], []
        for one in self._panels(values):
            terms, leakage, variances, _ = UnitSums.of(self.matrices.related, self.scales, one)
            terms = np.moveaxis(terms, 1, 0) * self._standardising(variances)
            observed.append(np.linalg.norm(terms.sum(axis=1), axis=0))
            flipped.append(terms / np.sqrt(leakage.left))
        return Scores(np.concatenate(flipped, axis=2), np.concatenate(observed))

    def _panels(self, values: Values) -> "map[FittedValues]":
        panels = values.among(self.places).column_panels(panel_entries(self.matrices))
        return map(partial(FittedValues.of, self.matrices, self.scales), panels)


@dataclass(frozen=True)
class FittedMostlyEqualUnits(_Fitted):
    """The `FittedModel` of a set in which most samples are equal, which tests the plain means."""

    of_means: FittedModel
    near_limit = 0.0

    @property
    def smallest_pvalue(self) -> float:
        return self.of_means.smallest_pvalue

    @property
    def resampler(self) -> Drawer:
        return self.of_means.resampler

    def contributions(self, values: Values) -> tuple[Array, Array]:
        return self.of_means.contributions(self._means(values))

    def residuals(self, values: Values) -> Array:
        return values.among(self.places).x

    def scores(self, values: Values) -> Scores:
        return self.of_means.scores(self._means(values))

    def _means(self, values: Values) -> Values:
        units = self.matrices.related
        return values._replace(
            x=units.sum(self.residuals(values)) / units.sizes[:, None], gaps=None
        )


def from_grams(
    grams: Array, _n_features: Array, rows: Array, options: Options, stretch: Array | float
) -> list[Fit]:
    """Return the fit of each of a stack of Gram matrices, (tests, rows, rows)."""
    fits = {}
    for tests, matrices, own in by_design(grams, rows, options, stretch):
        if matrices.flaw:
            fits[tests[0]] = fitted.fit_of(matrices, np.nan, [], options)
            continue
        final, models = radii.from_grams(matrices.basis, own), []
        for whitening in whitenings(matrices, final, options):
            pulls: Sequence[Callable[[Array], Array] | None] = [None] * len(tests)
            if fitted.needs_pull(matrices, options) and whitening.exponent != 1:
                units, (first, second) = matrices.related, whitening.pull
                pulled = first @ second.mT * gram.centre(units, whitening, own).centred
                pulls = [partial(np.matmul, one) for one in units.members.T @ pulled]
            models.append(
                [_model(matrices, options, whitening[at], pull) for at, pull in enumerate(pulls)]
            )
        for test, own_radii, *own_models in zip(tests, final.values, *models, strict=True):
            fits[test] = fitted.fit_of(matrices, own_radii, own_models, options)
    return [fits[test] for test in range(len(grams))]


def _model(
    matrices: DesignMatrices,
    options: Options,
    whitening: Whitening,
    pull: Callable[[Array], Array] | None = None,
) -> FittedUnits:
    return FittedUnits(matrices, options, whitening.scales, whitening, pull)


def start(samples: Samples) -> Step:
    """Return the first step towards the fit of a test with many samples."""
    special = start_special(samples)
    return radii.by_products(samples, _after_radii) if special is None else special


def sweeps(options: Options) -> int:
    """Return the sweeps of that fit: for the radii, and for the components."""
    return radii.PRODUCTS + 2 * bool(options.other_alternatives)


def numbers(options: Options, n: int) -> int:
    """Return how many numbers a fit holds for each sample."""
    q, k = options.design.widths
    pull = bool(options.other_alternatives) * (2 * q + 1) * COMPONENTS
    return n if n <= RESAMPLING_LIMIT else 6 * (q + k) + pull


def _after_radii(samples: Samples, final: radii.Radii) -> Step:
    matrices, options = samples.matrices, samples.options
    weighted = whitenings(matrices, final, options)
    if fitted.needs_pull(matrices, options):
        return ComponentStep(weighted, COMPONENTS, partial(_after_components, samples))
    return fitted.fit_of(
        matrices, final.values, [_model(matrices, options, one) for one in weighted], options
    )


def _after_components(samples: Samples, found: list[Principal]) -> Step:
    matrices, options, models = samples.matrices, samples.options, []
    for whitening, _, components in found:
        pull = None if whitening.exponent == 1 else Pull.of(matrices.related, whitening, components)
        models.append(_model(matrices, options, whitening, pull))
    return fitted.fit_of(matrices, found[0].whitening.radii.values, models, options)


def start_special(samples: Samples) -> Step | None:
    """Return the first step for a set with gaps or mostly equal samples, and else None."""
    matrices, options = samples.matrices, samples.options
    if matrices.flaw:
        return fitted.fit_of(matrices, np.nan, [], options)
    if (found := MostlyEqual.of(samples)) is not None:
        fit = fitted.of_mostly_equal(found, samples)
        model = FittedMostlyEqualUnits(matrices, options, np.ones(len(matrices)), fit.models[0])
        return fit._replace(models=(model,) * len(fit.models))
    return gaps.RadiusStep(samples, TotalsStep) if gaps.has_gaps(samples) else None


@dataclass(frozen=True)
class TotalsStep(ColumnStep[None, tuple[GapSums, ...]]):
    """Adds up what the fitted models of a set with gaps need besides the radii."""

    weighted: gaps.Weighted

    @property
    def weights(self) -> list[WithGaps]:
        return [
            WithGaps(self.weighted.matrices, s, self.weighted.radii) for s in self.weighted.scales
        ]

    def panel_entries(self, p: int) -> int:
        return panel_entries(self.weighted.matrices)

    def column_sums(self, values: Values) -> None:
        return None

    def block(self, values: Values, column_sums: None) -> tuple[GapSums, ...]:
        return tuple(one.block(values)[1] for one in self.weights)

    def advance(self, sums: tuple[GapSums, ...]) -> Fit:
        matrices, _, options, own_radii, _, means = self.weighted
        models = []
        for one, own in zip(self.weights, sums, strict=True):
            summary = one.terms(Plain(0.0, np.zeros(1)), own).summary
            limit = float(f_test.near_limit(summary.effective_samples, options))
            models.append(
                FittedUnitsWithGaps(matrices, options, one.scales, float(summary.divisor), limit)
            )
        fit = fitted.fit_of(matrices, own_radii, models, options)
        if "directional" not in options.other_alternatives:
            return fit
        # The samples' means have no gaps, so they are tested like any one feature.
        weighted = whitenings(
            matrices, radii.Radii(matrices.basis, own_radii**2, own_radii), options
        )
        totals = matrices.spread(means[1], 0.0)
        tested = [
            directional.finish(_model(matrices, options, one), totals, options) for one in weighted
        ]
        return fit._replace(tested={"directional": tested})
