"""The fitted model of one sample, which gives numbers for each feature."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.model import Fit, Samples, Scores, normalised
from hdsign_dask.stats.one_sample.statistic import Weighting
from hdsign_dask.stats.options import MIN_SAMPLES, Options
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.values import Values


@dataclass(frozen=True)
class FittedOneSample:
    """The `FittedModel` in which sample i has the vector v_i = w_i x_i."""

    weights: Array
    """w = k / r for each of the test's rows, (rows,)."""
    heaviest: int
    """The row with the largest k."""
    unit: float
    """The factor from a sum over the pairs to the statistic."""
    radii: Array
    rows: Array
    """The place in the cohort of each row."""
    options: Options
    freedom = 1.0
    near_limit = 0.0
    """The flips of one sample are exact, so nothing takes their place."""

    @cached_property
    def places(self) -> Array:
        return np.flatnonzero(self.radii)

    @property
    def smallest_pvalue(self) -> float:
        normal = self.options.calibration == "normal"
        return 0.0 if normal else min(2.0 ** (1 - len(self.places)), 1)

    @cached_property
    def resampler(self) -> SignFlips:
        return SignFlips(self.rows[self.places], self.options)

    def contributions(self, values: Values) -> tuple[Array, Array]:
        """Return ((Σ_i v_if)² - Σ_i v_if²) / (n(n-1)) for each feature, and its weighted mean."""
        # The heaviest row is kept out of the square, where its own term would drown the pairs.
        x, light = values.x, self.weights.copy()
        heavy, light[self.heaviest] = light[self.heaviest] * x[self.heaviest], 0.0
        rest = light @ x
        total = rest + heavy
        pairs = rest * (total + heavy) - np.square(light) @ np.square(x)
        return pairs * self.unit, total[None] / (self.weights.sum() or 1.0)

    def residuals(self, values: Values) -> Array:
        return values.among(self.places).x

    def scores(self, values: Values) -> Scores:
        return Scores(normalised(self.residuals(values) * self.weights[self.places, None])[None])

    def tail_pvalues(self, values: Values) -> Array:
        return np.ones(values.x.shape[1])


def from_samples(samples: Samples) -> Fit:
    """Return the fit of one test. It needs the radii alone, and so no further sweep."""
    squares = samples.squares[None] * samples.stretch
    return _from_squares(squares, samples.matrices.rows, samples.options)[0]


def from_grams(
    grams: Array, _n_features: Array, rows: Array, options: Options, stretch: Array | float
) -> list[Fit]:
    """Return the fit of each of a stack of Gram matrices, (tests, rows, rows)."""
    return _from_squares(grams.diagonal(axis1=1, axis2=2) * stretch, rows, options)


def _from_squares(squares: Array, rows: Array, options: Options) -> list[Fit]:
    """Return the fit of each test from its squared radii, (tests, rows)."""
    weighting, fits = Weighting.of(squares, options), []
    k, n = weighting.k, weighting.n
    weights, heaviest = k * weighting.inverse_radii[:, None], np.abs(k).argmax(axis=2)
    units = np.exp(2 * weighting.log_unit) / np.maximum(n * (n - 1), 1)[:, None]
    radii, true_k = np.sqrt(squares), k * np.exp(weighting.log_unit[..., None])
    for test, own_radii in enumerate(weighting.radii):
        each = zip(weights[test], heaviest[test], units[test], strict=True)
        models = tuple(FittedOneSample(*one, own_radii, rows, options) for one in each)
        fits.append(Fit(radii[test], true_k[test], models if n[test] >= MIN_SAMPLES else ()))
    return fits
