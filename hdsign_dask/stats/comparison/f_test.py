"""The F-type p-value, which takes over where sign flips or labellings run out.

When a shift is large, a few samples carry the statistic, and resampling the others changes little.
This p-value takes its noise from the residuals of the full model instead. It is "Large effects in
unequal groups" in docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import fdtrc

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.comparison.feature_fits import FeatureSums, FittedValues, panel_entries
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.model import ColumnStep, Step
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.spectrum import FULL_LIMIT, PositiveSketch, Spectrum
from hdsign_dask.stats.results import SMALLEST_PVALUE, PValue, Results, may_stall_below
from hdsign_dask.stats.units import Leverages, Units
from hdsign_dask.stats.values import ByRow, Values, by_row

Form = Literal["samples", "features", "products"]
"""How a route comes to know the Gram matrix of some vectors.

It adds up the n × n matrix over the features, or the moments over the samples, which have the same
eigenvalues, or only takes products with it.
"""

LOOKS = 3
"""The factor that pays for looking at the resampled p-value and at two of this kind."""

_LARGEST_RATIO = 1e10
"""Beyond this ratio of signal to noise, the noise may be rounding."""


def near_limit(effective_samples: Array | float, options: Options) -> Array:
    """Return the p-value at or below which resampling is near its limit. Only ``auto`` has one."""
    n = np.asarray(effective_samples)
    limit: Array = np.minimum(0.05, np.maximum(1000 * 2 ** (1 - n), 2 ** (-0.7 * n)))
    return limit * (options.calibration == "auto")


def in_need(results: Results, options: Options) -> Array:
    """Return which tests and weights, (tests, weights), need this p-value."""
    records = results.records
    pvalues, floors = records["pvalue"], np.maximum(records["smallest_pvalue"], SMALLEST_PVALUE)
    needed: Array = pvalues <= may_stall_below(near_limit(records["effective_samples"], options))
    needed &= pvalues > floors
    return needed


def improve(record: np.void, own: float, unweighted: float, options: Options) -> None:
    """Put the F-type p-value, from those under the test's own s and s = 1, into one record."""
    limit = float(near_limit(record["effective_samples"], options))
    old = PValue(record["pvalue"], record["method"], record["upper_bound"])
    new = old.or_f_test(LOOKS * min(own, unweighted), record["smallest_pvalue"], limit)
    record["pvalue"], record["method"], record["upper_bound"] = new[:3]


def _tails(noise: Spectrum, observed: Array, numerator: int, denominators: Array) -> Array:
    """Return F(matrix, κ, ν), (tests,), from the eigenvalues of its matrices, (tests, m)."""
    from hdsign_dask.stats.pvalues.chi_square_ratio import tails  # This imports Numba.

    values, counts = np.ascontiguousarray(np.atleast_2d(noise.values)), noise.multiplicities
    observed, denominators = (np.array(one, float, ndmin=1) for one in (observed, denominators))
    return tails(
        values, counts, observed, float(numerator), denominators, _LARGEST_RATIO * numerator
    )


def _sandwich_freedom(shares: Array, left: Array) -> Array:
    """Return ν from the diagonal of the sandwich and 1 less the leverages, both (..., n)."""
    shares = shares / np.maximum(shares.max(axis=-1, keepdims=True), 1e-300)
    spread = np.sum(shares**2 / np.where(left > 1e-9, left, np.inf), axis=-1)
    return np.where(spread > 0, shares.sum(axis=-1) ** 2 / np.maximum(spread, 1e-300), 1.0)


def _law(matrix: Array) -> Spectrum:
    """Return the eigenvalues of some Gram matrices, or a sketch of those of a single large one."""
    if (n := matrix.shape[-1]) <= FULL_LIMIT:
        return Spectrum(np.linalg.eigvalsh(matrix), np.ones(n), 0.0)
    matrix, sketch = matrix.reshape(n, n), PositiveSketch.start(n)
    sketch = sketch.advance(matrix @ sketch.probe)
    return sketch.spectrum(matrix @ sketch.probe, float(matrix.trace()))


def from_grams(
    matrices: DesignMatrices, scales: Array, grams: Array, ceilings: Array | float = np.inf
) -> Array:
    """Return each test's p-value under its s, (tests, n), from G, where no value is missing.

    A p-value that is sure to reach its test's ceiling is of no use, and only a bound is returned.
    """
    (n, q), k = matrices.basis.shape, matrices.tested.shape[1]
    axes = np.linalg.qr(scales[:, :, None] * matrices.columns)[0]
    noise = grams * scales[:, :, None]
    noise *= scales[:, None, :]
    product, contrasts = noise @ axes, axes[..., q:]
    observed = np.einsum("tia,tia->t", contrasts, product[..., q:])
    rest = axes @ (axes.mT @ product / 2) - product
    noise += np.dstack([axes, rest]) @ np.dstack([rest, axes]).mT  # This makes it E.
    left, freedom = 1 - row_products(axes, axes), np.full(len(axes), n - q - k, float)
    sandwich = contrasts @ contrasts.mT
    sandwich *= noise
    if (units := matrices.units) is not None:
        left, along, left_along = (one.T for one in Leverages.of(units, axes.transpose(1, 2, 0), k))
        sandwich, freedom = units.sum_pairs(sandwich), np.maximum(left_along.sum(axis=1), 0.5)
        noise = units.sum_pairs(noise * along[:, :, None] * along[:, None, :])
    inflation = 1 / np.sqrt(np.where(left > 1e-9, left, np.inf))
    sandwich *= inflation[:, :, None]
    sandwich *= inflation[:, None, :]
    shares = np.maximum(np.einsum("tii->ti", sandwich), 0.0)
    pvalues = _tails(_law(sandwich), observed, 1, _sandwich_freedom(shares, left))
    del sandwich
    if len(some := np.flatnonzero(pvalues < ceilings)):
        noise = (noise if len(some) == len(noise) else noise[some]) / freedom[some, None, None]
        pooled = _tails(_law(noise), observed[some], k, freedom[some])
        pvalues[some] = np.maximum(pvalues[some], pooled)
    return pvalues


def improved(
    results: Results, matrices: DesignMatrices, scales: list[Array], grams: Array, options: Options
) -> Results:
    """Return a stack's results with this p-value where it helps, from G and each weight's s."""
    needed = in_need(results, options)
    if len(some := np.flatnonzero(needed.any(axis=1))):
        records, grams = results.records, grams if len(some) == len(grams) else grams[some]
        ceilings = records["pvalue"][some] / LOOKS
        ones = np.ones(grams.shape[:2])
        unweighted = from_grams(matrices, ones, grams, ceilings.max(axis=1))
        for weight, s in enumerate(scales):
            # The smaller of the two counts, so the weight's own is of use only below the other.
            below = np.minimum(ceilings[:, weight], unweighted)
            own = from_grams(matrices, s[some], grams, below)
            wins = needed[some, weight] & (np.minimum(own, unweighted) < ceilings[:, weight])
            for at in np.flatnonzero(wins).tolist():
                improve(records[some[at], weight], own[at], unweighted[at], options)
    return results


class FullModel(NamedTuple):
    """The residuals of some values on Z and g together. A feature that is left out is all 0.

    Related samples have one row for each unit in the place of one for each sample.
    """

    observed: Array
    """Each feature's t, (p,)."""
    freedom: Array
    """Each feature's residual degrees of freedom, (p,)."""
    pooled: Array
    """The residuals over the square root of those, (samples, p)."""
    sandwich: Array
    """c_f times the residuals over √(1 - h), (samples, k, p)."""
    left: Array
    """1 - h, (samples, p), and 0 in a gap."""
    seen: Array

    @staticmethod
    def of(fitted: FittedValues, units: Units | None) -> "FullModel":
        """Return the residuals of the features that have two values in every group."""
        fits, k = fitted.fits, fitted.contrasts.shape[1]
        is_estimable = np.einsum("aaf->af", fits.turns)[-k:].all(axis=0)
        used = fits.has_all_groups & is_estimable & (fits.freedom > k) & (fits.squares > 0)
        residuals = fitted.residuals - np.einsum("iaf,af->if", fitted.contrasts, fitted.scores)
        residuals *= used
        if units is not None:
            return FullModel._of_units(fitted, units, residuals, used)
        seen = fitted.seen * used
        left = (1 - fitted.leverages - fitted.own_contrast) * seen
        inflated = residuals / np.sqrt(np.where(left > 1e-9, left, np.inf))
        freedom, observed = (fits.freedom - k) * used, np.sum(fitted.scores**2, axis=0) * used
        pooled = residuals / np.sqrt(np.maximum(freedom, 1))
        return FullModel(
            observed, freedom, pooled, fitted.contrasts * inflated[:, None], left, seen
        )

    @staticmethod
    def _of_units(fitted: FittedValues, units: Units, residuals: Array, used: Array) -> "FullModel":
        axes, k = np.hstack([fitted.basis, fitted.contrasts]), fitted.contrasts.shape[1]
        left, along, left_along = Leverages.of(units, axes, k)
        freedom = left_along.sum(axis=0)
        used = used & (freedom > 0.5)
        left, residuals = left * used, residuals * used
        sandwich = units.sum(fitted.contrasts * residuals[:, None])
        sandwich /= np.sqrt(np.where(left > 1e-9, left, np.inf))[:, None]
        pooled = units.sum(along * residuals) / np.sqrt(np.maximum(freedom, 0.5))
        observed, seen = np.sum(fitted.scores**2, axis=0) * used, 1.0 * (left > 1e-9)
        return FullModel(observed, freedom * used, pooled, sandwich, left, seen)


def each_feature(matrices: DesignMatrices, scales: Array, values: Values) -> Array:
    """Return the F-type p-value of each feature alone, (p,), from whole columns.

    It is above 1 for a feature that has no such test.
    With several tested columns the sandwich is taken to have one direction, which is cautious.
    """
    pvalues, k = [], matrices.tested.shape[1]
    for panel in values.column_panels(panel_entries(matrices)):
        tails = []
        for s in scales, np.ones(len(scales)):
            full = FullModel.of(FittedValues.of(matrices, s, panel), matrices.units)
            shares = np.einsum("iaf,iaf->if", full.sandwich, full.sandwich)
            noise = np.array([np.sum(full.pooled**2, axis=0) * k, shares.sum(axis=0)])
            ratios = np.minimum(full.observed / np.maximum(noise, 1e-300), _LARGEST_RATIO)
            shares /= np.maximum(noise[1], 1e-300)
            spread = np.sum(shares**2 / np.where(full.left > 1e-9, full.left, np.inf), axis=0)
            pooled = fdtrc(k, np.maximum(full.freedom, 1), ratios[0])
            sandwich = fdtrc(1, 1 / np.where(spread > 0, spread, 1.0), ratios[1])
            tails.append(np.where(full.freedom > 0, np.maximum(pooled, sandwich), 1.0))
        pvalues.append(LOOKS * np.minimum(*tails))
    return np.concatenate(pvalues)


class NoiseSums(NamedTuple):
    """The sums of a `NoiseStep`."""

    totals: Array
    """t, the features' degrees of freedom, their number, and the trace of the pooled matrix."""
    rows: ByRow
    """Each sample's diagonal entry of the sandwich, its sum of 1 - h, and its number of values."""
    matrices: tuple[Array, ...]
    """The pooled and the sandwich matrix in the step's form."""


@dataclass(frozen=True)
class NoiseStep(ColumnStep[FeatureSums, NoiseSums]):
    """Finds the p-value of one test under one whitening after another, from the data themselves."""

    matrices: DesignMatrices
    options: Options
    form: Form
    results: Results
    scales: dict[int, Array]
    """The s of each weight that is in need, and under -1 the s that is all ones."""
    pvalues: dict[int, float]
    """The p-values that are done."""
    sketches: tuple[PositiveSketch, ...] = ()
    """Those of the two matrices, in the form ``products``."""

    @property
    def current(self) -> int:
        """The key of the whitening that is being worked on."""
        return next(key for key in self.scales if key not in self.pvalues)

    def panel_entries(self, p: int) -> int:
        side = {"samples": self.matrices.n_independent, "features": p, "products": 0}[self.form]
        return panel_entries(self.matrices, side**2)

    def column_sums(self, values: Values) -> FeatureSums:
        return FeatureSums.of(self.matrices, self.scales[self.current], values)

    def block(self, values: Values, column_sums: FeatureSums) -> NoiseSums:
        fitted = FittedValues.of(self.matrices, self.scales[self.current], values, column_sums)
        full = FullModel.of(fitted, self.matrices.units)
        vectors = full.pooled, full.sandwich.reshape(len(full.pooled), -1)
        if self.form == "products":
            each = zip(vectors, self.sketches, strict=True)
            matrices = tuple(one @ (one.T @ sketch.probe) for one, sketch in each)
        else:
            matrices = tuple(v @ v.T if self.form == "samples" else v.T @ v for v in vectors)
        once = np.array([full.observed.sum(), full.freedom.sum(), np.count_nonzero(full.freedom)])
        totals = np.append(once * (values.start == 0), np.vdot(full.pooled, full.pooled))
        rows = row_products(vectors[1], vectors[1]), full.left.sum(axis=1), full.seen.sum(axis=1)
        return NoiseSums(totals, {values.start: np.column_stack(rows)}, matrices)

    def advance(self, sums: NoiseSums) -> Step:
        if self.sketches and self.sketches[0].image is None:
            each = map(PositiveSketch.advance, self.sketches, sums.matrices)
            return replace(self, sketches=tuple(each))
        (observed, freedom, count, trace), (shares, left, seen) = sums.totals, by_row(sums.rows).T
        laws = list(
            map(PositiveSketch.spectrum, self.sketches, sums.matrices, [trace, shares.sum()])
        )
        laws, k = laws or list(map(_law, sums.matrices)), self.matrices.tested.shape[1]
        left = left / np.maximum(seen, 1)
        value = 1.0
        if count:
            pooled = _tails(laws[0], observed, k, freedom / count)
            value = max(*pooled, *_tails(laws[1], observed, 1, _sandwich_freedom(shares, left)))
        pvalues = self.pvalues | {self.current: value}
        if len(pvalues) < len(self.scales):
            return replace(self, pvalues=pvalues, sketches=_sketches(self.matrices, self.form))
        results = replace(self.results, records=self.results.records.copy())
        for weight in pvalues.keys() - {-1}:
            improve(results.records[0, weight], pvalues[weight], pvalues[-1], self.options)
        return results


def _sketches(matrices: DesignMatrices, form: Form) -> tuple[PositiveSketch, ...]:
    return (PositiveSketch.start(matrices.n_independent),) * 2 if form == "products" else ()


def where_needed(
    results: Results, matrices: DesignMatrices, scales: list[Array], form: Form, options: Options
) -> Step:
    """Return one test's results, or the step that improves them if some weight is in need."""
    weights = np.flatnonzero(in_need(results, options)[0]).tolist()
    if not weights:
        return results
    wanted = {weight: scales[weight] for weight in weights} | {-1: np.ones(len(matrices))}
    return NoiseStep(matrices, options, form, results, wanted, {}, _sketches(matrices, form))


def steps(options: Options, form: Form) -> int:
    """Return the most steps that `where_needed` can add."""
    whitenings = (len(options.weights) + 1) * (options.calibration == "auto")
    return whitenings * (2 if form == "products" else 1)
