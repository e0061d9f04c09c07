"""The test from second moments of features: the p × p form, for many samples.

Sums over all pairs come from moments, less the terms i = j. Two things would cancel there.

* A sample whose weight dwarfs the others. The heaviest few are kept apart, as vectors.
* Signs that all point one way. With e_i = u_i - ū, y_i = (e_i, ū·e_i, u_i·e_i / (n-2), 1)
  gives a C_ij - t_i = a e_i·e_j + a ū·e_j + u_i·e_i / (n-2) = y_iᵀ J y_j from small terms alone,
  and the spread is tr(JYJY) with Y = Σ k_i² y_i y_iᵀ. Where ū is short, u_i stands in for e_i in
  the sums and is centred at the end, which saves passes over the data.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.one_sample.finish import PairSums, Samples, finish
from hdsign_dask.stats.one_sample.gram import pair_matrix
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts
from hdsign_dask.stats.pvalues.calibration import (
    Null,
    flip_positions,
    may_look_again,
    of_pair_matrix,
    summary_needed,
)
from hdsign_dask.stats.pvalues.vectors import APART, Form, Light, longest, outer_sum, pair_products


@dataclass(frozen=True)
class FirstRead:
    """What one read of all rows tells: the radii, hence the weights, and the mean sign."""

    samples: Samples
    mean_sign: Array
    apart: tuple[Array, ...]
    """For each weight, the rows to keep apart, in order."""
    n_away: int
    stretch: Array
    """Of each squared radius, for missing values."""

    def lengths(self, rows: slice = slice(None)) -> Array:
        """Of each u_i, squared."""
        return np.where(self.samples.radii[0, rows] > 0, 1 / self.stretch[rows], 0.0)

    @property
    def aligned(self) -> bool:
        return bool(self.mean_sign @ self.mean_sign > 0.1)

    @staticmethod
    def of(squares: Array, sign_sum: Array, stretch: Array, options: Options) -> "FirstRead":
        samples = Samples.of(squares[None], options)
        away = np.flatnonzero(samples.radii[0] > 0)
        count = len(away) if summary_needed(len(away), options) == "pairs" else APART
        apart = tuple(away[longest(k, count)] for k in samples.k[0][:, away])
        return FirstRead(samples, sign_sum / max(samples.n[0], 1), apart, len(away), stretch)


class Moments(NamedTuple):
    """Sums over the rows that are not kept apart, for one weight. Row blocks add up."""

    second: Array
    """Y, once it is centred."""
    own: float
    """The terms i = j of the spread."""
    light: Light
    apart: list[Array]
    """The signs of the rows kept apart."""
    everyone: list[Array]
    """The signs of all rows off ``mu``, if their pairs may be needed."""


class Block(Protocol):
    """Rows of the data, less ``mu``."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def take(self, rows: Array) -> Array: ...

    def scaled(self, factors: Array, out: Array | None, spare: int = 0) -> Array:
        """Each row times its factor, in the first columns of ``out`` or of a new array."""


class Plain(NamedTuple):
    """The `Block` of an array."""

    x: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape

    def take(self, rows: Array) -> Array:
        taken: Array = self.x[rows]
        return taken

    def scaled(self, factors: Array, out: Array | None, spare: int = 0) -> Array:
        n, p = self.x.shape
        out = np.empty_like(self.x, np.float64, shape=(n, p + spare)) if out is None else out
        out[:, :p] = self.x  # A cast and then a product are faster than a product that casts.
        out[:, :p] *= factors[:, None]
        return out


def sum_signs(x: Array, squares: Array) -> Array:
    """Σ u_i over rows whose squared radii are given; NaN marks an omitted row."""
    away = squares > 0
    total: Array = np.where(away, 1 / np.sqrt(np.where(away, squares, 1.0)), 0.0) @ x
    return total


def block_moments(
    x: Block, start: int, first: FirstRead, positions: Array, options: Options
) -> tuple[Moments, ...]:
    """The moments of the rows from ``start`` on, for each weight."""
    rows = slice(start, start + x.shape[0])
    radii = first.samples.radii[0]
    away = radii[rows] > 0
    inverse = 1 / np.where(away, radii[rows], np.inf)
    lengths = first.lengths(rows)
    spectrum = summary_needed(first.n_away, options) == "spectrum"
    draws = _block_draws(rows, radii, positions, options)
    flippable = slice(None) if away.all() else away
    results, everyone = [], []
    if may_look_again(first.n_away, options):
        everyone.append(x.scaled(inverse, None)[away])
    for all_k, apart in zip(first.samples.k[0], first.apart, strict=True):
        heavy = apart[(apart >= rows.start) & (apart < rows.stop)] - start
        k = all_k[rows].copy()
        k[heavy] = 0.0
        lifted = x.scaled(k * inverse, None, spare=3)
        light = Light.of(lifted[flippable, :-3], (k**2 * lengths)[flippable], draws, False, options)
        own = _lift(lifted, k, first, None if first.aligned else lengths)
        second = outer_sum(lifted, options)
        if spectrum:  # In the same array, which is still in the cache.
            damped = x.scaled(k**2 * np.sqrt(lengths) * inverse, lifted)[:, :-3]
            light = light._replace(damped=outer_sum(damped, options))
        apart_signs = [x.take(heavy) * inverse[heavy, None]] if len(heavy) or start == 0 else []
        results.append(Moments(second, float(own @ own), light, apart_signs, everyone))
    return tuple(results)


def from_moments(
    first: FirstRead,
    moments: tuple[Moments, ...],
    n_features: int,
    positions: Array,
    options: Options,
) -> Verdicts:
    """Finish one test from the moments of all its rows."""
    forms = [
        _Form(first, one, k, apart)
        for one, k, apart in zip(moments, first.samples.k[0], first.apart, strict=True)
    ]
    sign_sum = first.mean_sign * first.samples.n[0]
    sums = PairSums(
        total=np.array([[form.flips.total() for form in forms]]),
        spread=np.array([[form.spread() for form in forms]]),
        cosines=np.array([sign_sum @ sign_sum - first.lengths().sum()]),
    )
    return finish(
        first.samples,
        sums,
        np.array([n_features]),
        lambda _, weight: forms[weight].null(positions, options),
        options,
    )


class _Form:
    """The pair matrix of one weight: the rows kept apart in full, the others by their moments."""

    def __init__(self, first: FirstRead, moments: Moments, k: Array, apart: Array) -> None:
        self.first, self.moments, self.all_k, self.apart = first, moments, k, apart
        self.k = k = k[apart]
        self.second = moments.second if first.aligned else _centred(moments.second, first.mean_sign)
        self.signs = np.concatenate(moments.apart)
        self.flips = Form(
            moments.light, self.signs * k[:, None], pair_matrix(pair_products(self.signs), k)
        )

    def spread(self) -> float:
        lifted = np.pad(self.signs, [(0, 0), (0, 3)])
        _lift(lifted, np.ones(len(lifted)), self.first, None)
        turned = _times_j(lifted.T, self.first)
        jy = _times_j(self.second, self.first)
        light = np.einsum("ij,ji->", jy, jy) - self.moments.own
        across = self.k**2 @ np.einsum("ij,ji->i", lifted @ jy, turned)
        terms = lifted @ turned
        np.fill_diagonal(terms, 0.0)
        return float(light + 2 * across + self.k**2 @ (terms * terms.T) @ self.k**2)

    def null(self, positions: Array, options: Options) -> Null:
        if summary_needed(self.first.n_away, options) == "pairs":
            return of_pair_matrix(self.flips.pairs, positions[self.apart], options)
        away = np.flatnonzero(self.first.samples.radii[0] > 0)
        apart = np.searchsorted(away, self.apart)
        null = self.flips.null(self._second_moments(), apart, positions[away], options)
        return replace(null, pairs_if_needed=lambda: self._all_pairs(away))

    def _all_pairs(self, away: Array) -> Array:
        return pair_matrix(pair_products(np.concatenate(self.moments.everyone)), self.all_k[away])

    def _second_moments(self) -> Array:
        """M = Σ v_i v_iᵀ, from u_i = e_i + ū."""
        lifted, mean = self.second, self.first.mean_sign
        shift = np.outer(lifted[:-3, -1] + lifted[-1, -1] / 2 * mean, mean)
        second: Array = lifted[:-3, :-3] + shift
        second += shift.T
        return second


def _lift(lifted: Array, k: Array, first: FirstRead, lengths: Array | None) -> Array:
    """Turn rows k_i (u_i, 0, 0, 0) into k_i y_i, and give their own terms k_i² y_iᵀ J y_i.

    Told the ``lengths`` of the u_i, it leaves them in the place of the e_i.
    """
    vectors, mean, divisor = lifted[:, :-3], first.mean_sign, first.samples.divisor[0]
    if lengths is None:
        vectors -= k[:, None] * mean
        along = vectors @ mean
        squares = np.einsum("ij,ij->i", vectors, vectors) / np.where(k == 0, 1.0, k)
    else:
        along = vectors @ mean - k * (mean @ mean)
        squares = k * (lengths - mean @ mean) - 2 * along
    lifted[:, -3], lifted[:, -2], lifted[:, -1] = along, (along + squares) / divisor, k
    own: Array = k * (along + squares) * (1 + 2 / divisor)
    return own


def _centred(second: Array, mean: Array) -> Array:
    """Y, from the sums with u_i in the place of e_i."""
    second = second.copy()
    second[:-3] -= np.outer(mean, second[-1])
    second[:, :-3] -= np.outer(second[:, -1], mean)
    return second


def _times_j(matrix: Array, first: FirstRead) -> Array:
    """J @ matrix."""
    a = 1 + 1 / first.samples.divisor[0]
    product: Array = a * matrix
    product[-3] = 0.0
    product[-2] = matrix[-1]
    product[-1] = a * matrix[-3]
    return product


def _block_draws(rows: slice, radii: Array, positions: Array, options: Options) -> dict[str, Array]:
    """For each kind of flips, the places in the draw of this block's rows that are off ``mu``."""
    if options.calibration != "flip" and not options.shared_flips:
        return {}
    away = np.flatnonzero(radii > 0)
    here = slice(*np.searchsorted(away, [rows.start, rows.stop]))
    return {kind: at[here] for kind, at in flip_positions(positions[away], options).items()}
