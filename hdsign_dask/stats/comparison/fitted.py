"""The fitted model of a comparison, which gives numbers for each feature."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.centring import own_terms
from hdsign_dask.stats.comparison import f_test, gaps, gram, mostly_equal, radii
from hdsign_dask.stats.comparison.components import (
    COMPONENTS,
    ComponentStep,
    Principal,
    side_by_side,
    taken_apart,
)
from hdsign_dask.stats.comparison.feature_fits import FeatureSums, panel_entries
from hdsign_dask.stats.comparison.fitted_gaps import FittedWithGaps
from hdsign_dask.stats.comparison.whitening import Whitening, whitenings
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.features import directional
from hdsign_dask.stats.model import (
    ColumnStep,
    Fit,
    FittedModel,
    ProductStep,
    Samples,
    Scores,
    Step,
    normalised,
)
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.relabelling import Relabellings
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT, SignFlips
from hdsign_dask.stats.values import ByRow, Values, by_row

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
    effective_samples: Array

    @property
    def near_limit(self) -> float:
        return float(f_test.near_limit(self.effective_samples, self.options))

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

    def contributions(self, values: Values) -> tuple[Array, Array]:
        """Return each feature's share of the statistic, and its coefficients.

        ΣA = Σ(centre(C) ∘ M), so a feature's share needs its own column of Y alone.
        """
        y = self.residuals(values)
        scores = self.contrasts.T @ y
        pairs = row_products(scores.T, scores.T) - self.own @ np.square(y, out=y)
        shifts = scores / self.sizes if len(scores) == 1 else np.linalg.solve(self.sizes, scores)
        return pairs / self.divisor, shifts

    def residuals(self, values: Values) -> Array:
        y: Array = values.among(self.places).x * self.scales[:, None]
        y -= self.basis @ (self.basis.T @ y)
        return y

    def scores(self, values: Values) -> Scores:
        y = normalised(self.residuals(values))
        if isinstance(self.resampler, Relabellings):
            return Scores(y[None])
        vectors: Array = self.contrasts.T[:, :, None] * y
        if self.pull is not None:
            for part in vectors:
                part += self.pull(part)
        return Scores(vectors)

    def tail_pvalues(self, values: Values) -> Array:
        return f_test.each_feature(self.matrices, self.scales, values.among(self.places))


class FittedMostlyEqual(FittedComparison):
    """The fitted model of a set in which most samples are equal, and all have one weight."""

    @property
    def smallest_pvalue(self) -> float:
        return self.matrices.smallest_pvalue("permutation")

    def contributions(self, values: Values) -> tuple[Array, Array]:
        shares, shifts = super().contributions(values)
        if self.options.fits_scales:  # The scales of this test are plain standard deviations.
            squares = np.sum(self.residuals(values) ** 2, axis=0)
            shares *= values.shares * self.freedom / np.where(squares > 0, squares, np.inf)
        return shares, shifts


def from_grams(
    grams: Array, _n_features: Array, rows: Array, options: Options, stretch: Array | float
) -> list[Fit]:
    """Return the fit of each of a stack of Gram matrices, (tests, rows, rows)."""
    fits = {}
    for tests, matrices, own in gram.by_design(grams, rows, options, stretch):
        if matrices.flaw:
            fits[tests[0]] = fit_of(matrices, np.nan, [], options)
            continue
        final, models = radii.from_grams(matrices.basis, own), []
        for whitening in whitenings(matrices, final, options):
            pulls: Sequence[Pull | None] = [None] * len(tests)
            if needs_pull(matrices, options) and whitening.exponent != 1:
                (first, second), centred = whitening.pull, gram.centre(whitening, own)[1]
                pulls = [partial(np.matmul, one) for one in first @ second.mT * centred]
            each = zip(pulls, *_arrays(matrices, whitening), strict=True)
            models.append([FittedComparison(matrices, options, *one) for one in each])
        for test, own_radii, *own_models in zip(tests, final.values, *models, strict=True):
            fits[test] = fit_of(matrices, own_radii, own_models, options)
    return [fits[test] for test in range(len(grams))]


def start(samples: Samples) -> Step:
    """Return the first step towards the fit of a test with many samples."""
    special = start_special(samples)
    return radii.by_products(samples, _after_radii) if special is None else special


def sweeps(options: Options) -> int:
    """Return the sweeps of that fit: for the radii, the centring and each other alternative."""
    others = options.other_alternatives
    return radii.PRODUCTS + bool(others) + ("sparse" in others) + 2 * ("directional" in others)


def start_special(samples: Samples) -> Step | None:
    """Return the first step for a set with gaps or mostly equal samples, and else None."""
    if samples.matrices.flaw:
        return fit_of(samples.matrices, np.nan, [], samples.options)
    if (found := mostly_equal.MostlyEqual.of(samples)) is not None:
        return of_mostly_equal(found, samples)
    then = _of_radii if samples.options.radii_only else TotalsStep
    return gaps.RadiusStep(samples, then) if gaps.has_gaps(samples) else None


def _of_radii(weighted: gaps.Weighted) -> Fit:
    return fit_of(weighted.matrices, weighted.radii, [], weighted.options)


def special_sweeps(options: Options) -> int:
    """Return the sweeps of the fit of a set with gaps: for the radii, and for the totals."""
    return 2 * options.has_gaps


def of_mostly_equal(found: mostly_equal.MostlyEqual, samples: Samples) -> Fit:
    """Return the fit of a set in which most samples are equal."""
    matrices, options, count = found.matrices, samples.options, len(samples.options.weights)
    (n, q), contrasts = matrices.basis.shape, matrices.contrasts
    model = FittedMostlyEqual(
        matrices,
        options,
        pull=None,
        scales=np.ones(n),
        basis=matrices.basis,
        contrasts=contrasts,
        own=np.full(n, contrasts.shape[1] / (n - q)),
        divisor=np.array(mostly_equal.divisor(matrices)),
        sizes=contrasts.T @ matrices.tested,
        effective_samples=np.array(n),
    )
    tested = {name: [found.alternative(name)] * count for name in options.other_alternatives}
    spread = samples.matrices.spread
    weights = np.tile(spread(1.0), (count, 1))
    return Fit(spread(np.sqrt(samples.squares)), weights, (model,) * count, tested, True)


@dataclass(frozen=True)
class TotalsStep(gaps.WeightedStep, ColumnStep[tuple[FeatureSums, ...], tuple[gaps.Totals, ...]]):
    """Adds up what the fitted models of a set with gaps need besides the radii."""

    def panel_entries(self, p: int) -> int:
        return panel_entries(self.weighted.matrices)

    def block(
        self, values: Values, column_sums: tuple[FeatureSums, ...]
    ) -> tuple[gaps.Totals, ...]:
        return tuple(gaps.Totals.of(one, values) for one in self.fitted(values, column_sums))

    def advance(self, sums: tuple[gaps.Totals, ...]) -> Fit:
        matrices, _, options, own_radii, scales, means = self.weighted
        k, models = matrices.tested.shape[1], []
        for totals, s in zip(sums, scales, strict=True):
            limit = float(f_test.near_limit(totals.effective(s * own_radii), options))
            models.append(FittedWithGaps(matrices, options, s, totals.divisor(s, k), limit))
        fit = fit_of(matrices, own_radii, models, options)
        if "directional" not in options.other_alternatives:
            return fit
        # The samples' means have no gaps, so they are tested like any one feature.
        tested, final = [], radii.Radii(matrices.basis, own_radii**2, own_radii)
        for whitening in whitenings(matrices, final, options):
            model = without_pull(matrices, options, whitening)
            tested.append(directional.finish(model, matrices.spread(means[1], 0.0), options))
        return fit._replace(tested={"directional": tested})


def numbers(options: Options, n: int) -> int:
    """Return how many numbers the sums of a fit hold for each sample."""
    if n <= RESAMPLING_LIMIT:
        return n
    q, k = options.design.widths
    return 2 * (q + k) + bool(options.other_alternatives) * (k + 1) * COMPONENTS


def needs_pull(matrices: DesignMatrices, options: Options) -> bool:
    """Return whether the features' scores are flipped, which needs N."""
    return bool(options.other_alternatives) and not matrices.permutes(options.calibration)


def _after_radii(samples: Samples, final: radii.Radii) -> Step:
    weighted = whitenings(samples.matrices, final, samples.options)
    if needs_pull(samples.matrices, samples.options):
        count = COMPONENTS * ("sparse" in samples.options.other_alternatives)
        return ComponentStep(weighted, count, partial(_after_components, samples))
    return _of_one_test(samples, weighted, [None] * len(weighted))


def _after_components(samples: Samples, found: list[Principal]) -> Step:
    pulls: list[Pull | None] = []
    for whitening, _, components in found:
        own = whitening.centring(row_products(components, components)).own[:, None]
        pulls.append(
            None if whitening.exponent == 1 else partial(_pull, whitening, components, own)
        )
    fit = _of_one_test(samples, [one.whitening for one in found], pulls)
    return SumStep(fit, found) if "directional" in samples.options.other_alternatives else fit


@dataclass(frozen=True)
class SumStep(ColumnStep[None, ByRow]):
    """Adds up each sample's features, for the directional test of many samples."""

    fit: Fit
    found: list[Principal]

    def column_sums(self, values: Values) -> None:
        return None

    def block(self, values: Values, column_sums: None) -> ByRow:
        return {values.start: directional.sums_of(values)}

    def advance(self, sums: ByRow) -> Step:
        return PullStep(self.fit, self.found, directional.totals_of(by_row(sums)))


@dataclass(frozen=True)
class PullStep(ProductStep):
    """Applies N itself to those sums. With components, z would depend on their random start."""

    fit: Fit
    found: list[Principal]
    totals: Array

    @cached_property
    def _probes(self) -> list[Array]:
        """For each weight, the (n, q) vectors that U must be applied to."""
        probes = []
        for whitening, _, _ in self.found:
            y = normalised(whitening.project((whitening.scales * self.totals)[:, None]))
            probes.append(whitening.project(whitening.pull[1] * whitening.contrasts * y))
        return probes

    @cached_property
    def probe(self) -> Array:
        return side_by_side([one.whitening for one in self.found], self._probes)

    def multiplied(self, product: Array) -> Fit:
        products, tested = taken_apart([one.whitening for one in self.found], product), []
        for model, found, probe, own in zip(
            self.fit.models, self.found, self._probes, products, strict=True
        ):
            assert isinstance(model, FittedComparison)
            centred = found.whitening.project(own - found.centring.own[:, None] * probe)
            pulled = row_products(found.whitening.pull[0], centred)[:, None]
            exact = replace(model, pull=partial(_always, pulled))
            totals = model.matrices.spread(self.totals, 0.0)
            tested.append(directional.finish(exact, totals, model.options))
        return self.fit._replace(tested={"directional": tested})


def _always(pulled: Array, _columns: Array) -> Array:
    return pulled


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
    return fit_of(matrices, weighted[0].radii.values, models, options)


def without_pull(
    matrices: DesignMatrices, options: Options, whitening: Whitening
) -> FittedComparison:
    """Return the fitted model of one test, with its weights taken as fixed."""
    return FittedComparison(matrices, options, None, *_arrays(matrices, whitening))


def _arrays(
    matrices: DesignMatrices, whitening: Whitening
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Return the last seven fields of `FittedComparison`, for one test or for a stack."""
    own = own_terms(whitening.basis, whitening.own_contrast[..., None])[..., 0]
    sizes = whitening.contrasts.mT @ (whitening.scales[..., None] * matrices.tested)
    divisor = whitening.divisor(own)
    effective = whitening.effective_samples
    return whitening.scales, whitening.basis, whitening.contrasts, own, divisor, sizes, effective


def fit_of(
    matrices: DesignMatrices,
    own_radii: Array | float,
    models: Sequence[FittedModel],
    options: Options,
) -> Fit:
    """Return the fit, with the radii of the n samples spread over all of the test's rows."""
    all_radii = matrices.spread(own_radii)
    weights = np.array([all_radii**weight.rule for weight in options.weights])
    return Fit(all_radii, weights, tuple(models))
