"""The paper's test from second moments of features: the p × p form, for many samples.

Sums over all pairs come from moments, less the terms i = j. Two things would cancel there.

* A sample whose weight dwarfs the others. The heaviest few are kept apart, as vectors.
* Signs that all point one way. With e_i = u_i - ū, y_i = (e_i, ū·e_i, u_i·e_i / (n-2), 1)
  gives a C_ij - t_i = a e_i·e_j + a ū·e_j + u_i·e_i / (n-2) = y_iᵀ J y_j from small terms alone,
  and the spread is tr(JYJY) with Y = Σ k_i² y_i y_iᵀ. Where ū is short, u_i stands in for e_i in
  the sums and is centred at the end, which saves passes over the data.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.model import Cost, RowStep, Samples, draw_bytes
from hdsign_dask.stats.one_sample.gram import pair_matrix
from hdsign_dask.stats.one_sample.statistic import PairSums, Weighting, finish
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues import vectors
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT, SignFlips, may_look_again
from hdsign_dask.stats.pvalues.vectors import LightSums, Vectors, outer_sum, pair_products, within
from hdsign_dask.stats.results import PValue, Results
from hdsign_dask.stats.values import Values


class Moments(NamedTuple):
    """The sums over the light rows, for one weight. Those of blocks of rows add up."""

    second: Array
    """Y, (p + 3, p + 3), which has yet to be centred unless the signs are aligned."""
    own: float
    """The terms i = j of the spread."""
    light: LightSums
    apart: list[Array]
    """The signs of the rows that are kept apart."""
    everyone: list[Array]
    """The signs of all rows off ``mu``, if the resampler may need their pair matrix."""


@dataclass(frozen=True)
class MomentStep(RowStep[tuple[Moments, ...]]):
    """The one sweep that follows the radii."""

    weighting: Weighting
    mean_sign: Array
    """ū, (p,)."""
    stretch: Array
    apart: tuple[Array, ...]
    """For each weight, the increasing rows to keep apart."""
    resampler: SignFlips
    n_features: int

    @property
    def aligned(self) -> bool:
        """Whether the signs point so much one way that they must be centred before the sums."""
        return bool(self.mean_sign @ self.mean_sign > 0.1)

    def block(self, values: Values) -> tuple[Moments, ...]:
        x, rows = values.x, values.rows
        options, radii = self.resampler.options, self.weighting.radii[0]
        away, lengths = radii[rows] > 0, self._lengths(rows)
        inverse = 1 / np.where(away, radii[rows], np.inf)
        before = np.count_nonzero(radii[: rows.start]) if self.resampler.streams else 0
        among = slice(before, before + np.count_nonzero(away))
        flipped = slice(None) if away.all() else away
        everyone = [_scaled(x, inverse)[away]] if self.resampler.may_need_matrix else []
        moments = []
        for all_k, apart in zip(self.weighting.k[0], self.apart, strict=True):
            heavy = within(apart, rows)
            k = all_k[rows].copy()
            k[heavy] = 0.0
            lifted = _scaled(x, k * inverse, spare=3)
            squares = (k**2 * lengths)[flipped]
            light = LightSums.of(lifted[flipped, :-3], squares, None, self.resampler, among)
            own = self._lift(lifted, k, None if self.aligned else lengths)
            second = outer_sum(lifted, options)
            if self.resampler.needs_spectrum:  # In the same array, which is still in the cache.
                damped = _scaled(x, k**2 * np.sqrt(lengths) * inverse, out=lifted)[:, :-3]
                light = light._replace(damped=outer_sum(damped, options))
            signs = [x[heavy] * inverse[heavy, None]] if len(heavy) or rows.start == 0 else []
            moments.append(Moments(second, float(own @ own), light, signs, everyone))
        return tuple(moments)

    def advance(self, sums: tuple[Moments, ...]) -> Results:
        away, parts, spreads = np.flatnonzero(self.weighting.radii[0]), [], []
        for moments, all_k, apart in zip(sums, self.weighting.k[0], self.apart, strict=True):
            k, signs = all_k[apart], np.concatenate(moments.apart)
            second = moments.second if self.aligned else self._centred(moments.second)
            pairs = pair_matrix(pair_products(signs), k)
            parts.append((Vectors(moments.light, signs * k[:, None], pairs), second))
            spreads.append(self._spread(second, moments.own, signs, k))

        def pvalue_of(_test: int, weight: int, effective: float) -> PValue:
            def matrix() -> Array:
                cosines = pair_products(np.concatenate(sums[weight].everyone))
                return pair_matrix(cosines, self.weighting.k[0, weight, away])

            (known, second), places = parts[weight], np.searchsorted(away, self.apart[weight])
            second = self._second_moments(second)
            return self.resampler.pvalue(
                known.pairs(second, places, self.resampler, effective, matrix)
            )

        sign_sum = self.mean_sign * self.weighting.n[0]
        pair_sums = PairSums(
            total=np.array([[known.total() for known, _ in parts]]),
            spread=np.array([spreads]),
            cosines=np.array([sign_sum @ sign_sum - self._lengths(slice(None)).sum()]),
        )
        n_features, options = np.array([self.n_features]), self.resampler.options
        return finish(self.weighting, pair_sums, n_features, pvalue_of, options)

    def _lengths(self, rows: slice) -> Array:
        """Return |u_i|², which is below 1 for a sample with missing values."""
        return np.where(self.weighting.radii[0, rows] > 0, 1 / self.stretch[rows], 0.0)

    def _lift(self, lifted: Array, k: Array, lengths: Array | None) -> Array:
        """Turn rows k_i (u_i, 0, 0, 0) into k_i y_i, and return their terms k_i² y_iᵀ J y_i.

        If the ``lengths`` of the u_i are given, the u_i are left in the place of the e_i.
        """
        signs, mean, divisor = lifted[:, :-3], self.mean_sign, self.weighting.divisor[0]
        if lengths is None:
            signs -= k[:, None] * mean
            along = signs @ mean
            squares = np.einsum("ij,ij->i", signs, signs) / np.where(k == 0, 1.0, k)
        else:
            along = signs @ mean - k * (mean @ mean)
            squares = k * (lengths - mean @ mean) - 2 * along
        lifted[:, -3], lifted[:, -2], lifted[:, -1] = along, (along + squares) / divisor, k
        own: Array = k * (along + squares) * (1 + 2 / divisor)
        return own

    def _centred(self, second: Array) -> Array:
        """Return Y, from the sums that have u_i in the place of e_i."""
        second = second.copy()
        second[:-3] -= np.outer(self.mean_sign, second[-1])
        second[:, :-3] -= np.outer(second[:, -1], self.mean_sign)
        return second

    def _second_moments(self, second: Array) -> Array:
        """Return Σ v_i v_iᵀ, (p, p), from Y, by u_i = e_i + ū."""
        shift = np.outer(second[:-3, -1] + second[-1, -1] / 2 * self.mean_sign, self.mean_sign)
        moments: Array = second[:-3, :-3] + shift
        moments += shift.T
        return moments

    def _spread(self, second: Array, own: float, signs: Array, k: Array) -> float:
        """Return the spread from Y, its terms i = j, and the signs and k of the rows apart."""
        lifted = np.pad(signs, [(0, 0), (0, 3)])
        self._lift(lifted, np.ones(len(lifted)), None)
        turned, jy = self._times_j(lifted.T), self._times_j(second)
        light = np.einsum("ij,ji->", jy, jy) - own
        across = k**2 @ np.einsum("ij,ji->i", lifted @ jy, turned)
        terms = lifted @ turned
        np.fill_diagonal(terms, 0.0)
        return float(light + 2 * across + k**2 @ (terms * terms.T) @ k**2)

    def _times_j(self, matrix: Array) -> Array:
        """Return J @ matrix, for a matrix with p + 3 rows."""
        a = 1 + 1 / self.weighting.divisor[0]
        product: Array = a * matrix
        product[-3], product[-2], product[-1] = 0.0, matrix[-1], a * matrix[-3]
        return product


def start(samples: Samples) -> MomentStep:
    """Return the step that follows the first read of the rows."""
    assert samples.sign_sum is not None
    weighting = Weighting.of(samples.squares[None] * samples.stretch, samples.options)
    away, positions = np.flatnonzero(weighting.radii[0]), samples.matrices.positions
    # With all rows off mu, the tests of a screen share one array of positions.
    resampler = SignFlips(
        positions[away] if len(away) < len(positions) else positions, samples.options
    )
    count = len(away) if resampler.needs_matrix else vectors.APART
    apart = tuple(away[vectors.longest(k, count)] for k in weighting.k[0][:, away])
    mean_sign = samples.sign_sum / max(weighting.n[0], 1)
    return MomentStep(weighting, mean_sign, samples.stretch, apart, resampler, samples.n_features)


def _scaled(x: Array, factors: Array, spare: int = 0, out: Array | None = None) -> Array:
    """Return each row of x times its factor, in ``out`` or a new array with ``spare`` columns."""
    n, p = x.shape
    out = np.empty_like(x, np.float64, shape=(n, p + spare)) if out is None else out
    out[:, :p] = x  # A cast and then a product are faster than a product that casts.
    out[:, :p] *= factors[:, None]
    return out


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this form: the moment matrices, and a few numbers for each sample."""
    p, streams = sizes + 3.0, (options.calibration == "flip") + options.shared_draws
    matrices = 1 + options.may_need_spectrum
    sums = 8 * len(options.weights) * p * (matrices * p + streams * options.n_resamples)
    finishing = 8 * (8 * p * p + 8 * n + min(n, RESAMPLING_LIMIT) * p) + draw_bytes(options) * 33
    first = 8 * n * (2 + options.has_gaps)  # The first sweep's sums are gone by the second.
    known = first + 8 * n * (len(options.weights) + p * may_look_again(n, options))
    return Cost(known + np.maximum(first, sums * copies), sums + finishing)
