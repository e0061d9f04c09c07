"""The paper's Appendix A: feature scales fitted anew for each pair, on the other samples.

Pairs are stacked as rows, so a round is a few products of (pairs × n) by (n × features). A block's
θ and D follow from the distances ρ of the last two rounds, which are the only state.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.diagonal import Iteration
from hdsign_dask.stats.one_sample.statistic import PairSums, Weighting, finish
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Pairs
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.results import PValue, Results, Status, without_numbers
from hdsign_dask.stats.weights import weigh

MIN_SAMPLES, MAX_SAMPLES = 4, 300

# A panel of pairs by features whose few temporaries stay in the L2 cache.
_PANEL_PAIRS, _PANEL_FEATURES = 192, 256


class Products(NamedTuple):
    """The inner products under each pair's scales, (pairs, n).

    Those of blocks of columns add up.
    """

    squares: Array
    with_first: Array
    with_second: Array
    n_features: int
    totals: Array
    """Each sample's weighted sum over the features with spread, and last the sum of their weights.
    """


@dataclass(frozen=True)
class PairFits(Iteration):
    """The fits of all pairs i < j of the rows in ``used``."""

    used: Array
    closeness: Array | None = None
    """1 / ρ, (pairs, n), and 0 for the pair's own rows. It is None before the first round."""
    previous: Array | None = None
    """The weights that gave the θ from which ρ was measured; they add up to 1."""
    n_features: int = 0

    @staticmethod
    def start(missing: Array) -> "PairFits":
        """Return the fits before their first round, given which rows are ``missing``."""
        used = np.flatnonzero(~missing)
        return PairFits(used, change=np.inf if len(used) >= MIN_SAMPLES else 0.0)

    @cached_property
    def pairs(self) -> tuple[Array, ...]:
        return np.triu_indices(len(self.used), 1)

    def block(self, x: Array) -> tuple[Array, int]:
        """Return some whole columns' share of the next ρ², (pairs, n), and how many have spread."""
        x, panels = self._panels(x)
        distances = np.zeros((len(self.pairs[0]), len(self.used)))
        for pairs, _, centred, squares, precision, mean_weights in panels:
            pull = mean_weights @ centred
            pull *= precision
            cross = pull @ centred.T
            own = np.einsum("pl,pl->p", cross, mean_weights)  # Σ_f θ_f² / D_f
            distances[pairs] += precision @ squares.T - 2 * cross + own[:, None]
        return distances, x.shape[1]

    def advance(self, total: tuple[Array, int]) -> "PairFits":
        """Return the fits after one more round, given the sum of `block` over all columns."""
        squares, n_features = total
        if n_features == 0:
            return replace(self, change=0.0)
        others = self.others(slice(None))
        with np.errstate(all="ignore"):
            closeness = np.where(others > 0, 1 / np.sqrt(squares), 0.0)
            before = others if self.closeness is None else self.closeness
            change = np.max(np.abs(closeness / before - 1), where=others > 0, initial=0.0)
        # θ on top of a sample is a fixed point that the updates cannot leave, and not a fit.
        if not np.isfinite(closeness).all():
            change = np.nan
        return replace(
            self,
            closeness=closeness,
            previous=before / before.sum(axis=1, keepdims=True),
            n_features=n_features,
            rounds=self.rounds + 1,
            change=np.inf if self.closeness is None and change >= 0 else float(change),
        )

    def products(self, x: Array, weights: Array | None = None) -> Products:
        """Return some whole columns' share of what the statistic needs under the fitted scales."""
        sums = np.zeros((3, len(self.pairs[0]), len(self.used)))
        if len(self.used) < MIN_SAMPLES:
            return Products(sums[0], sums[1], sums[2], x.shape[1], np.zeros(len(self.used) + 1))
        shares = np.ones(x.shape[1]) if weights is None else weights
        shares = shares[_has_spread(x[self.used])]
        x, panels = self._panels(x)
        for pairs, columns, _, _, precision, _ in panels if self.converged else ():
            block = x[:, columns]
            precision *= shares[columns]
            sums[0, pairs] += precision @ (block * block).T
            for side in (0, 1):
                sums[1 + side, pairs] += (precision * block[self.pairs[side][pairs]]) @ block.T
        return Products(sums[0], sums[1], sums[2], x.shape[1], np.append(x @ shares, shares.sum()))

    def others(self, pairs: slice) -> Array:
        """Return a matrix, (pairs, n), that is 0 for each pair's own rows and 1 for the others."""
        first, second = self.pairs[0][pairs], self.pairs[1][pairs]
        others = np.ones((len(first), len(self.used)))
        others[np.arange(len(first)), first] = others[np.arange(len(first)), second] = 0.0
        return others

    def _panels(
        self, x: Array
    ) -> tuple[Array, Iterator[tuple[slice, slice, Array, Array, Array, Array]]]:
        """Return the columns with spread, and for each panel 1 / D and the weights that give θ."""
        x = x[self.used] if len(self.used) < len(x) else x
        spread = _has_spread(x)
        x = x if spread.all() else x[:, spread]
        return x, self._precisions(x)

    def _precisions(self, x: Array) -> Iterator[tuple[slice, slice, Array, Array, Array, Array]]:
        # Squares are expanded below, so the columns are centred first, on a value no outlier moves.
        centre = np.partition(x, len(x) // 2, axis=0)[len(x) // 2]
        strips = []
        for start in range(0, x.shape[1], _PANEL_FEATURES):
            columns = slice(start, start + _PANEL_FEATURES)
            centred = np.subtract(x[:, columns], centre[columns], order="C")
            strips.append((columns, centred, centred * centred))
        for start in range(0, len(self.pairs[0]), _PANEL_PAIRS):
            pairs = slice(start, start + _PANEL_PAIRS)
            new_mean, old_mean, spread = self._coefficients(pairs)
            slope = 2 * spread - spread.sum(axis=1, keepdims=True) * old_mean
            for columns, centred, squares in strips:
                # Σ_l w_l (x_l - θ)² = Σ_l w_l x_l² - θ (2 Σ_l w_l x_l - θ Σ_l w_l)
                scales, theta = spread @ squares, old_mean @ centred
                theta *= slope @ centred
                scales -= theta
                yield pairs, columns, centred, squares, np.reciprocal(scales, out=scales), new_mean

    def _coefficients(self, pairs: slice) -> tuple[Array, Array, Array]:
        """Return each row's weight in the new θ, in the old θ and in the new D, each (pairs, n)."""
        others = len(self.used) - 2
        if self.closeness is None or self.previous is None:
            present = self.others(pairs)
            return present / others, present / others, present / (others - 1)
        closeness = self.closeness[pairs]
        new_mean = closeness / closeness.sum(axis=1, keepdims=True)
        return new_mean, self.previous[pairs], closeness**2 * (self.n_features / others)


def from_products(
    fits: PairFits, products: Products, positions: Array, options: Options
) -> Results:
    """Return the results of one test, from the products over all its columns."""
    n, (first, second) = len(fits.used), fits.pairs
    if n < MIN_SAMPLES:
        return without_numbers(Status.TOO_FEW_SAMPLES, n, products.n_features, options)
    if not fits.converged or not np.isfinite(products.squares).all():
        return without_numbers(Status.NOT_CONVERGED, n, products.n_features, options)
    each = np.arange(len(first))
    radii = np.sqrt(products.squares)
    inverse = np.divide(1.0, radii, out=np.zeros(radii.shape), where=radii > 0)
    to_first = products.with_first * inverse * inverse[each, first, None]
    to_second = products.with_second * inverse * inverse[each, second, None]
    cosines = to_first[each, second]
    others = fits.others(slice(None))
    terms = cosines - np.einsum("pl,pl->p", to_first, others) / (n - 2)
    terms *= cosines - np.einsum("pl,pl->p", to_second, others) / (n - 2)

    pair_weights, mean_k, log_units = [], [], []
    for weight in options.weights:
        k, log_unit = weigh(radii, weight)
        k *= np.exp(log_unit - log_unit.max())[:, None]
        pair_weights.append(k[each, first] * k[each, second])
        mean_k.append(np.einsum("pl,pl->l", k, 1 - others) / (n - 1))
        log_units.append(log_unit.max())
    kk = np.array(pair_weights)
    own_radii = np.einsum("pl,pl->l", radii, 1 - others) / (n - 1)
    weighting = Weighting(own_radii[None], np.array([n]), np.array([mean_k]), np.array([log_units]))
    sums = PairSums(2 * (kk @ cosines)[None], 2 * (kk**2 @ terms)[None], 2 * cosines.sum()[None])

    def pvalue_of(_test: int, weight: int, effective: float) -> PValue:
        pairs, away = np.zeros((n, n)), np.flatnonzero(radii[0])
        pairs[first, second] = pairs[second, first] = kk[weight] * cosines
        resampler = SignFlips(positions[fits.used][away], options)
        return resampler.pvalue(Pairs.whole(pairs[np.ix_(away, away)], effective))

    results = finish(weighting, sums, np.array([products.n_features]), pvalue_of, options)
    results.records["heavy"] = np.append(fits.used, -1)[results.records["heavy"]]
    return results


def _has_spread(x: Array) -> Array:
    """Return whether each column of (n, features) still varies whichever two rows are left out."""
    most_alike = np.max([np.count_nonzero(x == row, axis=0) for row in x[:3]], axis=0)
    spread: Array = most_alike < len(x) - 2
    return spread
