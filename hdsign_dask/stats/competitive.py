"""The competitive test: did the features of a set move more than the others?

Each feature gets a score, and a set gets the mean of its scores. Random null designs show how that
mean varies with the samples, and the scatter of all scores shows how it varies with the choice of
features. The steps are those of "Which sets stand out" in docs/method.md. Arrays of scores have the
observed one first, and then one for each draw.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaincc, ndtr

from hdsign_dask.stats import Array
from hdsign_dask.stats.background import Background, Yardstick
from hdsign_dask.stats.comparison.feature_fits import FittedValues, panel_entries
from hdsign_dask.stats.comparison.radii import FLOOR
from hdsign_dask.stats.comparison.whitening import scales_of
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.results import SMALLEST_PVALUE, Method, blank
from hdsign_dask.stats.values import Values

DRAWS = 1000

_ADDED_SAMPLES = 4
_CAPPED_ABOVE = 0.99
_PANEL_FEATURES, _PANEL_ROWS = 512, 2048
_STEPS_A_DEVIATION = 32
"""The normal draws are kept as whole numbers of one byte, so that many samples have room."""


@lru_cache(maxsize=2)
def _draws(seed: int, n: int) -> Array:
    """Return ξ in any unit, (n, 1 + `DRAWS`). The first column is constant, and gives c itself."""
    rng, draws = np.random.default_rng([seed, 4]), np.ones((n, 1 + DRAWS), np.int8)
    for start in range(0, n, _PANEL_ROWS):
        rows = draws[start : start + _PANEL_ROWS, 1:]
        rows[:] = np.rint(_STEPS_A_DEVIATION * rng.standard_normal(rows.shape)).clip(-127, 127)
    return draws.astype(float) if n <= _PANEL_ROWS else draws


def scratch_bytes(n: int) -> int:
    """Return the memory that one thread needs for scores."""
    return (1 + DRAWS) * (n + 8 * (2 * min(n, _PANEL_ROWS) + 6 * _PANEL_FEATURES))


class Features(NamedTuple):
    """Some features under their fit on the covariates (step 2)."""

    terms: Array
    """c∘Y, (n, p), whose sum is cᵀY."""
    squares: Array
    """|Y_f|², without the feature's weight, (p,)."""
    samples: Array
    """How many samples each feature has, (p,)."""
    freedom: Array
    """That number less the rank of Z, (p,)."""
    weights: Array
    """Each feature's weight, or 0 if it has no score, (p,)."""
    fitted: FittedValues | None
    """Each feature's own fit, if some values are missing."""

    @property
    def observed(self) -> Array:
        """What the yardstick needs of the features with a score: cᵀY, |Y|², n and n - q, (4, p)."""
        table = np.array([self.terms.sum(axis=0), self.squares, self.samples, self.freedom])
        return table[:, self.weights > 0]


class Sums(NamedTuple):
    """The sums over the features of some sets. Those of blocks of columns add up."""

    scores: Array
    """The weighted sums of the scores, (sets, 1 + draws)."""
    weights: Array
    """The sums of the weights, of their squares and of their cubes, (sets, 3)."""


@dataclass(frozen=True)
class Scorer:
    """Gives features their scores, under one weight."""

    matrices: DesignMatrices
    scales: Array
    """s, (n,)."""
    yardstick: Yardstick
    options: Options

    @staticmethod
    def all_of(background: Background, rows: Array, options: Options) -> list["Scorer"]:
        """Return the scorer of each plain weight, or none if the test cannot be made (step 1)."""
        matrices = options.design.on(rows, np.isnan(background.radii))
        if matrices.flaw or len(matrices) < 2:
            return []
        radii = background.radii_of(matrices.places, FLOOR)
        yardsticks = background.yardsticks or (Yardstick(),) * len(options.weights)
        each = zip(options.exponents, yardsticks, strict=True)
        return [Scorer(matrices, scales_of(radii, m), own, options) for m, own in each]

    def features(self, values: Values) -> Iterator[Features]:
        """Yield the fits of whole columns, a few at a time."""
        (n, q), values = self.matrices.basis.shape, values.among(self.matrices.places)
        entries = 2**20 if values.gaps is None else 4 * panel_entries(self.matrices)
        for panel in values.column_panels(min(entries, n * _PANEL_FEATURES)):
            x, fitted, weights = panel.x * panel.units, None, panel.shares
            if panel.gaps is None or not panel.gaps.any():
                y, (basis, contrast) = x * self.scales[:, None], self._axes
                y -= basis @ (basis.T @ y)
                samples, freedom = np.full((2, x.shape[1]), [[n], [n - q]], float)
            else:
                fitted = FittedValues.of(self.matrices, self.scales, panel._replace(x=x))
                y, contrast, freedom = fitted.residuals, fitted.contrasts[:, 0], fitted.fits.freedom
                samples, weights = fitted.seen.sum(axis=0), weights * contrast.any(axis=0)
            squares = np.einsum("if,if->f", y, y)
            has_spread = squares > 1e-24 * (np.square(self.scales) @ np.square(x))
            weights = weights * has_spread * (freedom > 1)
            yield Features(y * contrast, squares, samples, freedom, weights, fitted)

    def yardstick_of(self, observed: Array) -> Yardstick:
        """Return the steadying term and the cap, from `Features.observed` (steps 2 and 3)."""
        along, squares, samples, freedom = observed
        if len(along) == 0:
            return Yardstick()
        steadying = _ADDED_SAMPLES * float(np.median(squares / freedom))
        scores = -samples * np.log(
            _unexplained(along**2 / self._totals(squares, freedom, steadying))
        )
        return Yardstick(steadying, float(np.quantile(scores, _CAPPED_ABOVE)) or np.inf)

    def scores(self, features: Features) -> Array:
        """Return the capped scores, (p, 1 + draws), with their mean still in (steps 2 to 4)."""
        terms, squares, samples, freedom, weights, fitted = features
        totals = self._totals(squares, freedom, self.yardstick.steadying)
        along = self._drawn(terms / np.sqrt(np.where(weights > 0, totals, np.inf)))
        scores = np.square(along, out=None if self.options.alternative == "directional" else along)
        scores /= (
            self._lengths
            if fitted is None
            else self._lengths_of(fitted.basis, fitted.contrasts[:, 0])
        )
        np.log(_unexplained(scores), out=scores)
        scores *= -samples[:, None]
        np.minimum(scores, self.yardstick.cap, out=scores)
        if self.options.alternative == "directional":
            np.copysign(np.sqrt(scores, out=scores), along, out=scores)
        return scores

    def moments(self, values: Values) -> tuple[Array, Array]:
        """Return the weighted sums of the scores' first three powers, (3, 1 + draws).

        With them come the number of the features that have a score, and their weight.
        """
        sums, counts = np.zeros((3, 1 + DRAWS)), np.zeros(2)
        for features in self.features(values):
            scores, weights = self.scores(features), features.weights
            power = np.square(scores)
            sums[:2] += weights @ scores, weights @ power
            sums[2] += weights @ np.multiply(power, scores, out=power)
            counts += np.count_nonzero(weights), weights.sum()
        return sums, counts

    def completed(self, sums: Array, weight: float) -> Yardstick:
        """Return the whole yardstick, from the `moments` of all features (steps 3, 4 and 6)."""
        means, squares, cubes = sums / (weight or 1.0)
        central = np.array([squares - means**2, cubes - 3 * means * squares + 2 * means**3])
        excess = np.maximum(central[:, 0] - central[:, 1:].mean(axis=1), 0.0)
        return self.yardstick._replace(means=means, excess=excess, weight=weight)

    def sums(self, values: Values, members: sparse.csc_array) -> Sums:
        """Return the sums of some sets, whose ``members`` among these columns are (sets, p)."""
        scores, powers = np.zeros((members.shape[0], 1 + DRAWS)), np.zeros((members.shape[0], 3))
        start = 0
        for features in self.features(values):
            weights = features.weights
            own, start = members[:, start : start + len(weights)], start + len(weights)
            powers += own @ weights[:, None] ** np.arange(1, 4)
            own = sparse.csr_array(own * weights)
            scores += own @ self.scores(features)
        return Sums(scores, powers)

    def records(self, sums: Sums) -> Array:
        """Return the record of each set, (sets,) (steps 5 to 7)."""
        (weight, squares, cubes), yardstick = sums.weights.T, self.yardstick
        weight = np.where(weight > 0, weight, np.inf)
        means = sums.scores / weight[:, None] - yardstick.means
        centre = means[:, 1:].mean(axis=1)
        deviations, rest = means[:, 1:] - centre[:, None], 1 - weight / (yardstick.weight or 1.0)
        has_rest = rest > 1e-9
        variance = np.mean(deviations**2, axis=1)
        third = (
            np.vecdot(deviations**2, deviations) / DRAWS + yardstick.excess[1] * cubes / weight**3
        )
        variance += yardstick.excess[0] * np.where(has_rest, rest, 0.0) * squares / weight**2
        is_sound = has_rest & (variance > 1e-20)
        deviation = np.sqrt(np.where(is_sound, variance, np.inf))
        z = (means[:, 0] - centre) / deviation
        if self.options.alternative == "directional":
            pvalues = normal = 2 * ndtr(-np.abs(z))
        else:
            pvalues, normal = gamma_tail(z, third / deviation**3), ndtr(-z)
        records = blank(z.shape)
        records["statistic"], records["variance"] = means[:, 0] * is_sound, variance * is_sound
        records["z"], records["method"] = z, Method.COMPETITIVE
        records["pvalue"] = np.where(is_sound, np.maximum(pvalues, SMALLEST_PVALUE), 1.0)
        records["pvalue_normal"] = np.where(is_sound, np.maximum(normal, SMALLEST_PVALUE), 1.0)
        records["upper_bound"] = pvalues < SMALLEST_PVALUE
        return records

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """Q, (n, q), and c, (n, 1), which points the way of g."""
        axes, sizes = np.linalg.qr(self.scales[:, None] * self.matrices.columns)
        return axes[:, :-1], axes[:, -1:] * np.sign(sizes[-1, -1])

    @cached_property
    def _lengths(self) -> Array:
        return self._lengths_of(self._axes[0][:, :, None], self._axes[1])

    def _lengths_of(self, basis: Array, contrast: Array) -> Array:
        """Return |P(ξ∘c)|², (p, 1 + draws), from each feature's Q, (n, q, p), and c, (n, p)."""
        whole = self._drawn(np.square(contrast), power=2)
        left = whole - sum(self._drawn(contrast * one) ** 2 for one in np.moveaxis(basis, 1, 0))
        return np.where(left > 1e-9 * whole, left, np.inf)

    def _drawn(self, terms: Array, power: int = 1) -> Array:
        """Return termsᵀ ξ^power, (p, 1 + draws), for (n, p). A unit's samples share their ξ."""
        units = self.matrices.units
        terms = terms if units is None else units.sum(terms)
        terms = terms.astype(np.float32) if self.options.single else terms
        draws, total = _draws(self.options.seed, len(terms)), None
        for rows in (slice(at, at + _PANEL_ROWS) for at in range(0, len(terms), _PANEL_ROWS)):
            own = draws[rows].astype(terms.dtype, copy=False)
            product = terms[rows].T @ (own if power == 1 else own**power)
            total = product if total is None else total + product
        return np.asarray(total)

    def _totals(self, squares: Array, freedom: Array, steadying: float) -> Array:
        """Return T_f. Features in mixed units have no common spread to be steadied by."""
        own = _ADDED_SAMPLES * squares / np.maximum(freedom, 1)
        totals: Array = squares + (own if self.options.fits_scales else steadying)
        return totals


def _unexplained(shares: Array) -> Array:
    """Return 1 - ρ² in the place of ρ², kept above 0."""
    np.maximum(np.subtract(1, shares, out=shares), 1e-30, out=shares)
    return shares


def gamma_tail(z: Array, skewness: Array) -> Array:
    """Return the upper tail at z of Pearson's law III with mean 0, variance 1 and this skewness.

    A law that is skewed to the left would have an upper end, and p-values of 0 beyond it. The
    normal law, which is cautious there, stands in for it.
    """
    shape = 4 / np.maximum(skewness, 1e-4) ** 2
    tail = gammaincc(shape, np.maximum(shape + z * np.sqrt(shape), 0.0))
    return np.asarray(np.where(skewness > 1e-4, tail, ndtr(-z)))
