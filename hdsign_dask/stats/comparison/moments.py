"""The comparison from second moments of features: the p × p form, for many samples.

Three sweeps over the rows follow the radii: for the weighted fit, for the diagonal of M, and for
the moments. z is exact. The p-value takes the rows of V as the vectors to flip, and leaves out the
small terms of tD off its diagonal. With over 2,000 samples, `many_samples` follows the fit instead.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.centring import MANY_SAMPLES
from hdsign_dask.stats.comparison import (
    f_test,
    gram,
    influence,
    many_samples,
    radii,
    special_sets,
    weighted_fit,
)
from hdsign_dask.stats.comparison.statistic import PairSums
from hdsign_dask.stats.comparison.weighted_fit import FitStep, WeightedFit
from hdsign_dask.stats.comparison.whitening import Centring, whitenings
from hdsign_dask.stats.model import Cost, RowStep, Samples, Step, draw_bytes
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.precision import inner_products
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT, SignFlips, may_look_again
from hdsign_dask.stats.pvalues.vectors import (
    LightSums,
    Vectors,
    longest,
    outer_sum,
    pair_products,
    within,
)
from hdsign_dask.stats.results import PValue
from hdsign_dask.stats.values import Values

# With fewer samples than this for each column of Z, M cannot stand in for U.
_SAMPLES_A_COVARIATE = 20


def start(samples: Samples) -> Step:
    """Return the step that follows the first read of the rows."""
    return special_sets.start_large(samples, "features", _after_radii)


def _after_radii(samples: Samples, final: radii.Radii) -> Step:
    weighted = whitenings(samples.matrices, final, samples.options)
    many = len(samples.matrices) > MANY_SAMPLES
    return FitStep(samples, weighted, many_samples.start if many else ScatterStep)


def sweeps(_options: Options) -> int:
    """Return the most sweeps. A product with G takes two sweeps over the rows."""
    return 2 * radii.PRODUCTS + 1 + many_samples.SWEEPS


def spared_sweeps(n: int) -> int:
    """Return how many of those a test of n samples usually does without."""
    return 2 * radii.spared_products(n) + (n <= MANY_SAMPLES)


def further_sweeps(options: Options) -> int:
    """Return the sweeps that the F-type p-value takes where it is needed."""
    return 2 * f_test.steps(options, "features")


def suits(options: Options, n: int, sizes: Array) -> Array:
    """Return whether this form is valid, and less work than G, for subsets of these sizes."""
    q, k = options.design.widths
    many = n > max(RESAMPLING_LIMIT, _SAMPLES_A_COVARIATE * q) and not options.design.permutes
    matrices = k if n > MANY_SAMPLES else q + k
    suits: Array = many & (n > sizes * np.sqrt(k * matrices))
    return suits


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
        heavy = within(self.apart, rows)
        lifted = np.hstack([y, whitening.basis[rows], self.centring.rest[rows]])
        factors = weighted_fit.pair_factors(whitening.contrasts[rows])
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
        plain, heavy = moments.totals.plain, np.concatenate(moments.lifted_apart)
        return weighted_fit.pair_sums(
            self.fit.whitening, self.centring, plain, moments.lifted, self.apart, heavy
        )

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

        def pvalue_of(weight: int, effective: float) -> PValue:
            return self.weights[weight].pvalue(sums[weight], pair_sums[weight], effective)

        return weighted_fit.end(self.samples, pair_sums, pvalue_of)


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this form: the moment matrices, and the design for each sample."""
    (q, k), weights = options.design.widths, len(options.weights)
    streams = (options.calibration == "flip") + options.shared_draws
    many = n > MANY_SAMPLES
    scatters, lifted, p = (k if many else q) * k * sizes**2.0, sizes + 2.0 * q, k * sizes
    p = p * (1 + q) if options.has_gaps else p  # A feature with gaps has vectors for Q_f too.
    last = k * (k + 1) / 2 * lifted**2 + p * (2.0 * p + streams * options.n_resamples)
    sums = 8 * weights * np.maximum(scatters, last)
    a_weight = 4 * q + k + 6 + (p if options.has_gaps else sizes) * may_look_again(n, options)
    components = many * np.minimum(sizes, many_samples.COMPONENTS)
    a_weight = a_weight + (k + 2) * components
    by_sample = 8 * n * (5 * q + k + 6 + weights * a_weight)
    slab = 8 * (3 * k + 3) * np.minimum(sizes, n) * lifted
    finishing = 8 * 8 * p**2.0 + gram.FEW_BYTES + draw_bytes(options) * 33
    held = sums * copies + 8 * weights * scatters + by_sample
    return Cost(held, sums + np.maximum(slab, finishing))
