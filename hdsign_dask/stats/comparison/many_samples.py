"""The p × p form for more than 2,000 samples, in which only one sweep costs n p² operations.

That sweep adds up the moments of the rows c_i y_i, which give z. The pull of the weights, N, is
taken from the leading axes W of those moments, so V = diag(c) Y + T Wᵀ with a narrow T. Two more
sweeps with narrow products then give the moments of V. This is "Many samples" in docs/method.md.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.comparison import influence, weighted_fit
from hdsign_dask.stats.comparison.statistic import PairSums
from hdsign_dask.stats.comparison.weighted_fit import WeightedFit, pair_factors
from hdsign_dask.stats.comparison.whitening import Centring
from hdsign_dask.stats.model import RowStep, Samples, Step
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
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
from hdsign_dask.stats.weights import effective_samples

COMPONENTS = 16

SWEEPS = 3
"""The sweeps that follow the weighted fit."""

_EVEN_ROWS_A_COLUMN = 10
"""With so many effective rows for each column of V, Σ |v|² v vᵀ is near a multiple of Σ v vᵀ."""


def start(samples: Samples, fits: list[WeightedFit]) -> Step:
    """Return the step that follows the weighted fit."""
    weights = []
    for fit in fits:
        apart = longest(fit.whitening.own_contrast * fit.whitening.lengths**2)
        light = fit.whitening.contrasts.copy()
        light[apart] = 0.0
        weights.append(Weight(fit, apart, light))
    return MomentStep(samples, weights)


class Weight(NamedTuple):
    """One weight's fit, and the longest rows, which are kept apart as in `pvalues.vectors`."""

    fit: WeightedFit
    apart: Array
    light: Array
    """c, (n, k), with 0 in the rows apart."""


class Moments(NamedTuple):
    """The sums of a `MomentStep` for one weight."""

    plain: Array
    """cᵀY, (k, p)."""
    second: Array
    """The moments of the light rows of diag(c) Y, (k p, k p)."""
    squares: list[Array]
    """The diagonal of M, in pieces."""
    heavy: list[Array]
    """The rows of Y that are kept apart, in pieces."""


@dataclass(frozen=True)
class MomentStep(RowStep[tuple[Moments, ...]]):
    """Adds up the one large matrix of moments."""

    samples: Samples
    weights: list[Weight]

    def block(self, values: Values) -> tuple[Moments, ...]:
        rows, sums = values.rows, []
        for fit, apart, light in self.weights:
            y = fit.whitened(values.x, rows)
            plain, squares = fit.whitening.contrasts[rows].T @ y, row_products(y, y)
            heavy = y[within(apart, rows)]
            second = outer_sum(_each_times(light[rows], y), self.samples.options)
            sums.append(Moments(plain, second, [squares], [heavy]))
        return tuple(sums)

    def advance(self, sums: tuple[Moments, ...]) -> Step:
        known = [
            Centred.of(weight, moments, self.samples.options.resamples)
            for weight, moments in zip(self.weights, sums, strict=True)
        ]
        return ComponentStep(self.samples, known)


def _each_times(contrasts: Array, y: Array) -> Array:
    """Return diag(c) y for each column c, side by side. It may overwrite ``y``, (rows, p)."""
    if contrasts.shape[1] == 1:
        y *= contrasts
        return y
    return np.hstack([y * column[:, None] for column in contrasts.T])


@dataclass(frozen=True)
class Centred:
    """What one weight knows after its moments."""

    weight: Weight
    plain: Array
    second: Array
    """The moments, as (k, p, k, p)."""
    heavy: Array
    centring: Centring
    axes: Array
    """W, (p, components). It has no column where N is 0 or is not needed."""

    @staticmethod
    def of(weight: Weight, moments: Moments, resamples: bool) -> "Centred":
        """Return the centring of M and the leading axes, from the sums over all rows."""
        whitening, (k, p) = weight.fit.whitening, moments.plain.shape
        second, heavy = moments.second.reshape(k, p, k, p), np.concatenate(moments.heavy)
        axes = np.zeros((p, 0))
        if resamples and whitening.exponent != 1:
            scatter = heavy.T * whitening.own_contrast[weight.apart] @ heavy
            axes = np.linalg.eigh(scatter + np.einsum("afag->fg", second))[1][:, -COMPONENTS:]
        centring = whitening.centring(np.concatenate(moments.squares))
        return Centred(weight, moments.plain, second, heavy, centring, np.ascontiguousarray(axes))

    def lifting(self, rows: slice | Array) -> Array:
        """Return (Q_i, R_i), (rows, 2q), which lift y_i to ỹ_i."""
        return np.hstack([self.weight.fit.whitening.basis[rows], self.centring.rest[rows]])

    def pair_sums(self, across: Array, corners: Array) -> PairSums:
        """Return ΣA and Σ A_ij², given the rest of the moments of the ỹ_i."""
        fit, apart, _ = self.weight
        pairs, lifted = itertools.combinations_with_replacement(range(len(self.plain)), 2), []
        for (a, b), side, corner in zip(pairs, across, corners, strict=True):
            own = self.second[a, :, b] * (1 if a == b else np.sqrt(2))
            lifted.append(np.block([[own, side], [side.T, corner]]))
        heavy = np.hstack([self.heavy, self.lifting(apart)])
        return weighted_fit.pair_sums(
            fit.whitening, self.centring, self.plain, np.array(lifted), apart, heavy
        )


class Components(NamedTuple):
    """The sums of a `ComponentStep` for one weight. The matrices are for each of `pair_factors`."""

    across: Array
    """Σ f_i y_i (Q_i, R_i)ᵀ, (pairs, p, 2q)."""
    corners: Array
    """Σ f_i (Q_i, R_i) (Q_i, R_i)ᵀ, (pairs, 2q, 2q)."""
    components: list[Array]
    """Y W, in pieces."""


@dataclass(frozen=True)
class ComponentStep(RowStep[tuple[Components, ...]]):
    """Adds up the rest of what z needs, and finds each sample's components."""

    samples: Samples
    weights: list[Centred]

    def block(self, values: Values) -> tuple[Components, ...]:
        x, rows, sums = values.x, values.rows, []
        for one in self.weights:
            fit, lifting = one.weight.fit, one.lifting(rows)
            sides = [lifting * f[:, None] for f in pair_factors(one.weight.light[rows])]
            across = np.array([fit.transposed_times(x, rows, side) for side in sides])
            corners = np.array([lifting.T @ side for side in sides])
            sums.append(Components(across, corners, [fit.times(x, rows, one.axes)]))
        return tuple(sums)

    def advance(self, sums: tuple[Components, ...]) -> Step:
        each = list(zip(self.weights, sums, strict=True))
        pair_sums = [one.pair_sums(own.across, own.corners) for one, own in each]
        if not self.samples.options.resamples:
            return weighted_fit.end(self.samples, pair_sums, lambda *_: PValue())
        resampler = SignFlips(self.samples.matrices.positions, self.samples.options)
        pulled = [Pulled.of(one, np.concatenate(own.components), resampler) for one, own in each]
        return PullStep(self.samples, pair_sums, pulled)


class PullSums(NamedTuple):
    """The sums of a `PullStep` for one weight."""

    across: Array
    """Yᵀ diag(c) T over the light rows, (k, p, k components)."""
    light: LightSums | None
    """The sums that need the rows of V themselves, if any does."""


@dataclass(frozen=True)
class Pulled:
    """The vectors to flip, V = diag(c) Y + T Wᵀ, for one weight."""

    known: Centred
    resampler: SignFlips
    pull: Array
    """T, (n, k components), with 0 in the rows apart."""
    apart: Array
    """The rows of V that are kept apart, (h, k p)."""
    squares: Array
    """|v_i|², (n,), with 0 in the rows apart."""
    moving_weights: float
    """ΣE."""

    @staticmethod
    def of(known: Centred, components: Array, resampler: SignFlips) -> "Pulled":
        """Return the vectors, given Y W, (n, components)."""
        (fit, places, _), k = known.weight, len(known.plain)
        pull, squares, total = influence.pull_of(fit.whitening, components)
        squares += fit.whitening.own_contrast * known.centring.squares
        apart = _each_times(fit.whitening.contrasts[places], known.heavy.copy())
        apart += pull[places] @ np.kron(np.eye(k), known.axes.T)
        pull[places], squares[places] = 0.0, 0.0
        return Pulled(known, resampler, pull, apart, np.maximum(squares, 0.0), total)

    @cached_property
    def axes(self) -> Array:
        """W for each tested column, (k p, k components)."""
        return np.kron(np.eye(len(self.known.plain)), self.known.axes)

    @cached_property
    def needs_damping(self) -> bool:
        """Whether the spectrum needs the true Σ |v|² v vᵀ, because few rows carry the test."""
        few = effective_samples(self.squares) < _EVEN_ROWS_A_COLUMN * self.known.plain.size
        return self.resampler.needs_spectrum and bool(few)

    def sums(self, x: Array, rows: slice) -> PullSums:
        """Return the share of the samples ``rows``, whose data are ``x``."""
        fit, _, light = self.known.weight
        pull, options = self.pull[rows], self.resampler.options
        across = [fit.transposed_times(x, rows, pull * c[:, None]) for c in light[rows].T]
        if not (self.needs_damping or self.resampler.streams):
            return PullSums(np.array(across), None)
        vectors, squares = _each_times(light[rows], fit.whitened(x, rows)), self.squares[rows]
        vectors += pull @ self.axes.T
        damped = None
        if self.needs_damping:
            damped = outer_sum(vectors * np.sqrt(squares)[:, None], options)
        light_sums = LightSums.of(vectors, squares, damped, self.resampler, rows)
        return PullSums(np.array(across), light_sums)

    def pvalue(self, sums: PullSums, total: float, effective: float) -> PValue:
        """Return the sign-flip p-value, from the sums over all rows and ΣA."""
        (fit, places, _), size = self.known.weight, self.known.plain.size
        half = sums.across.reshape(size, self.pull.shape[1])
        half = (half + self.axes @ (self.pull.T @ self.pull) / 2) @ self.axes.T
        second = self.known.second.reshape(size, size) + half + half.T
        own = np.array([self.squares.sum(), self.squares @ self.squares])
        # The first moment is not needed, since the observed value is set below.
        light = sums.light or LightSums(np.zeros(size), own, None, {})
        if self.resampler.needs_spectrum and light.damped is None:
            light = light._replace(damped=second * (own[1] / (own[0] or 1.0)))
        known = Vectors(light, self.apart, pair_products(self.apart))
        pairs = known.pairs(second, places, self.resampler, effective, None)
        total = (total + self.moving_weights) * float(fit.whitening.diagonal_share)
        return self.resampler.pvalue(replace(pairs, total=total))


@dataclass(frozen=True)
class PullStep(RowStep[tuple[PullSums, ...]]):
    """Adds up what turns the moments of diag(c) Y into those of V."""

    samples: Samples
    pair_sums: list[PairSums]
    weights: list[Pulled]

    def block(self, values: Values) -> tuple[PullSums, ...]:
        return tuple(one.sums(values.x, values.rows) for one in self.weights)

    def advance(self, sums: tuple[PullSums, ...]) -> Step:
        def pvalue_of(weight: int, effective: float) -> PValue:
            total = float(self.pair_sums[weight].total)
            return self.weights[weight].pvalue(sums[weight], total, effective)

        return weighted_fit.end(self.samples, self.pair_sums, pvalue_of)
