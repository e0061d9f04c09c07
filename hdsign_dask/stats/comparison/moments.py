"""The comparison from second moments of features: the p × p form, for many samples.

Three sweeps over the rows follow the radii: for the weighted fit, for the diagonal of M, and for
the moments. With ỹ_i = (y_i, Q_i, R_i), U_ij = ỹ_iᵀ J ỹ_j for i ≠ j, so z is exact. The p-value
takes the rows of V as the vectors to flip, and leaves out the small terms of tD off its diagonal.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.comparison import f_test, gram, influence, radii, special_sets
from hdsign_dask.stats.comparison.statistic import PairSums, finish
from hdsign_dask.stats.comparison.whitening import Centring, Whitening, whitenings
from hdsign_dask.stats.model import Cost, RowStep, Samples, Step, draw_bytes
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.precision import inner_products
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT, SignFlips, may_look_again
from hdsign_dask.stats.pvalues.vectors import LightSums, Vectors, longest, outer_sum, pair_products
from hdsign_dask.stats.results import PValue
from hdsign_dask.stats.values import Values

# With fewer samples than this for each column of Z, M cannot stand in for U.
_SAMPLES_A_COVARIATE = 20


def start(samples: Samples) -> Step:
    """Return the step that follows the first read of the rows."""
    return special_sets.start_large(samples, "features", FitStep.after_radii)


def sweeps(_options: Options) -> int:
    """Return the number of sweeps. A product with G takes two sweeps over the rows."""
    return 2 * radii.PRODUCTS + 3


def further_sweeps(options: Options) -> int:
    """Return the sweeps that the F-type p-value takes where it is needed."""
    return 2 * f_test.steps(options, "features")


def suits(options: Options, n: int, sizes: Array) -> Array:
    """Return whether this form is valid, and less work than G, for subsets of these sizes."""
    q, k = options.design.widths
    many = n > max(RESAMPLING_LIMIT, _SAMPLES_A_COVARIATE * q) and not options.design.permutes
    suits: Array = many & (n > sizes * np.sqrt(k * (q + k)))
    return suits


class WeightedFit(NamedTuple):
    """One weight's fit of all columns on the covariates."""

    whitening: Whitening
    coefficients: Array
    """Qᵀ diag(s) X, (q, p)."""

    def whitened(self, x: Array, rows: slice) -> Array:
        """Return the rows of Y, (rows, p), for these rows of X."""
        y: Array = x * self.whitening.scales[rows, None]
        y -= self.whitening.basis[rows] @ self.coefficients
        return y


@dataclass(frozen=True)
class FitStep(RowStep[tuple[Array, ...]]):
    """Adds up each weight's coefficients on the covariates."""

    samples: Samples
    weighted: list[Whitening]

    @staticmethod
    def after_radii(samples: Samples, final: radii.Radii) -> "FitStep":
        return FitStep(samples, whitenings(samples.matrices, final, samples.options))

    def block(self, values: Values) -> tuple[Array, ...]:
        x, rows = values.x, values.rows
        return tuple((one.basis[rows].T * one.scales[rows]) @ x for one in self.weighted)

    def advance(self, sums: tuple[Array, ...]) -> "ScatterStep":
        return ScatterStep(self.samples, list(map(WeightedFit, self.weighted, sums)))


class Scatter(NamedTuple):
    """The sums of a `ScatterStep` for one weight."""

    squares: list[Array]
    """The diagonal of M, in pieces."""
    matrices: Array | None
    """The `influence.scatters`, if a p-value needs them."""


@dataclass(frozen=True)
class ScatterStep(RowStep[tuple[Scatter, ...]]):
    """Adds up what centres M, and what gives N."""

    samples: Samples
    fits: list[WeightedFit]

    def block(self, values: Values) -> tuple[Scatter, ...]:
        x, rows = values.x, values.rows
        options, sums = self.samples.options, []
        for fit in self.fits:
            y, matrices = fit.whitened(x, rows), None
            if options.resamples:
                matrices = influence.scatters(fit.whitening, y, rows, options.single)
            sums.append(Scatter([row_products(y, y)], matrices))
        return tuple(sums)

    def advance(self, sums: tuple[Scatter, ...]) -> "MomentStep":
        resampler, centred = SignFlips(self.samples.matrices.positions, self.samples.options), []
        for fit, (squares, matrices) in zip(self.fits, sums, strict=True):
            centring = fit.whitening.centring(np.concatenate(squares))
            pull = influence.Pull.of(fit.whitening, matrices, centring.own)
            apart = longest(fit.whitening.own_contrast * centring.squares)
            centred.append(Centred(fit, centring, pull, apart, resampler))
        return MomentStep(self.samples, centred)


class Moments(NamedTuple):
    """The sums of a `MomentStep` for one weight. The longest rows are kept apart, as they are."""

    totals: influence.Totals
    lifted: Array
    """Σ c_ia c_ib ỹ_i ỹ_iᵀ over the light rows, for each pair a ≤ b of tested columns."""
    lifted_apart: list[Array]
    second: Array | None = None
    """Σ v_i v_iᵀ over the light rows, (k p, k p). This and the rest serve the p-value alone."""
    light: LightSums | None = None
    apart: list[Array] | None = None
    everyone: list[Array] | None = None
    """All rows of Y, if the resampler may need their pair matrix."""


@dataclass(frozen=True)
class Centred:
    """All that one weight knows before the last sweep."""

    fit: WeightedFit
    centring: Centring
    pull: influence.Pull | None
    apart: Array
    """The increasing rows to keep apart."""
    resampler: SignFlips

    def moments(self, x: Array, rows: slice) -> Moments:
        """Return the share of the samples ``rows``, whose data are ``x``, in the moments."""
        whitening, options, y = (
            self.fit.whitening,
            self.resampler.options,
            self.fit.whitened(x, rows),
        )
        heavy = self.apart[(self.apart >= rows.start) & (self.apart < rows.stop)] - rows.start
        lifted = np.hstack([y, whitening.basis[rows], self.centring.rest[rows]])
        factors = _pair_factors(whitening.contrasts[rows])
        factors[:, heavy] = 0.0
        sums = np.array([inner_products(lifted.T * f, lifted.T, options.single) for f in factors])
        vectors, totals = influence.vectors(whitening, y, rows, self.pull)
        if not options.resamples:
            return Moments(totals, sums, [lifted[heavy]])
        apart, damped = vectors[heavy], None
        vectors[heavy] = 0.0
        second, squares = outer_sum(vectors, options), row_products(vectors, vectors)
        if self.resampler.needs_spectrum:
            damped = outer_sum(vectors * np.sqrt(squares)[:, None], options)
        light = LightSums.of(vectors, squares, damped, self.resampler, rows)
        everyone = [y] if self.resampler.may_need_matrix else []
        return Moments(totals, sums, [lifted[heavy]], second, light, [apart], everyone)

    def pair_sums(self, moments: Moments) -> PairSums:
        """Return ΣA and Σ A_ij², from the moments of all rows."""
        whitening, q = self.fit.whitening, self.fit.whitening.basis.shape[1]
        own = whitening.own_contrast * self.centring.own
        total = float(np.vdot(moments.totals.plain, moments.totals.plain) - own.sum())
        own[self.apart] = 0.0
        heavy, contrasts = np.concatenate(moments.lifted_apart), whitening.contrasts[self.apart]
        size = heavy.shape[1]
        turn = np.r_[: size - 2 * q, size - q : size, size - 2 * q : size - q]  # This is J.
        pairs = contrasts @ contrasts.T * (heavy @ heavy[:, turn].T)
        np.fill_diagonal(pairs, 0.0)
        squares = float(np.vdot(pairs, pairs) - own @ own)
        for factors, light in zip(_pair_factors(contrasts), moments.lifted, strict=True):
            turned = light[turn][:, turn]
            squares += np.vdot(light, turned) + 2 * factors @ row_products(heavy @ turned, heavy)
        squares = squares if squares > 1e-13 * own @ own else 0.0
        return PairSums(whitening, self.centring, total, squares)

    def pvalue(self, moments: Moments, sums: PairSums, effective: float) -> PValue:
        """Return the sign-flip p-value, from the moments of all rows."""
        assert moments.light is not None
        assert moments.second is not None
        whitening, apart = self.fit.whitening, np.concatenate(moments.apart or [])

        def matrix() -> Array:
            y = np.concatenate(moments.everyone or [])
            centred = y @ y.T
            sums.centring.apply(centred, whitening.basis, slice(None), slice(None))
            return gram.pair_matrices(sums, centred)

        known = Vectors(moments.light, apart, pair_products(apart))
        pairs = known.pairs(moments.second, self.apart, self.resampler, effective, matrix)
        total = (sums.total + moments.totals.moving_weights) * whitening.diagonal_share
        return self.resampler.pvalue(replace(pairs, total=float(total)))


@dataclass(frozen=True)
class MomentStep(RowStep[tuple[Moments, ...]]):
    """Adds up the moments, which give the statistic and its p-value."""

    samples: Samples
    weights: list[Centred]

    def block(self, values: Values) -> tuple[Moments, ...]:
        return tuple(one.moments(values.x, values.rows) for one in self.weights)

    def advance(self, sums: tuple[Moments, ...]) -> Step:
        pair_sums = list(map(Centred.pair_sums, self.weights, sums))

        def pvalue_of(_test: int, weight: int, effective: float) -> PValue:
            return self.weights[weight].pvalue(sums[weight], pair_sums[weight], effective)

        matrices, _, _, n_features, options = self.samples[:5]
        results = finish(matrices, pair_sums, np.array([n_features]), pvalue_of, options)
        scales = [one.whitening.scales for one in pair_sums]
        return f_test.where_needed(results, matrices, scales, "features", options)


def _pair_factors(contrasts: Array) -> Array:
    """Return the rows f, (k (k + 1) / 2, n), for which C_ij² is the sum of f_i f_j."""
    pairs = itertools.combinations_with_replacement(contrasts.T, 2)
    return np.array([a * b * (1 if a is b else np.sqrt(2)) for a, b in pairs])


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this form: the moment matrices, and the design for each sample."""
    (q, k), weights = options.design.widths, len(options.weights)
    streams = (options.calibration == "flip") + options.shared_draws
    scatters, lifted, p = q * k * sizes**2.0, sizes + 2.0 * q, k * sizes
    p = p * (1 + q) if options.has_gaps else p  # A feature with gaps has vectors for Q_f too.
    last = k * (k + 1) / 2 * lifted**2 + p * (2.0 * p + streams * options.n_resamples)
    sums = 8 * weights * np.maximum(scatters, last)
    a_weight = 4 * q + k + 6 + (p if options.has_gaps else sizes) * may_look_again(n, options)
    by_sample = 8 * n * (5 * q + k + 6 + weights * a_weight)
    slab = 8 * (3 * k + 3) * np.minimum(sizes, n) * lifted
    finishing = 8 * 8 * p**2.0 + gram.FEW_BYTES + draw_bytes(options) * 33
    held = sums * copies + 8 * weights * scatters + by_sample
    return Cost(held, sums + np.maximum(slab, finishing))
