"""The test of one sample, feature by feature."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.features.lens import Flips, normalised
from hdsign_dask.stats.one_sample.finish import Samples
from hdsign_dask.stats.options import MIN_SAMPLES, Options


@dataclass(frozen=True)
class Weighting:
    """The `Lens` with v_i = w_i x_i, and w = k / r."""

    weights: Array
    heaviest: int
    unit: float
    """From a sum over pairs to the statistic."""
    radii: Array
    rows: Array
    options: Options
    freedom = 1.0

    @cached_property
    def places(self) -> Array:
        return np.flatnonzero(self.radii)

    @property
    def smallest_pvalue(self) -> float:
        return (
            0.0 if self.options.calibration == "normal" else min(2.0 ** (1 - len(self.places)), 1)
        )

    @cached_property
    def draws(self) -> Flips:
        return Flips(self.rows[self.places], self.options)

    def shares(self, x: Array) -> tuple[Array, Array]:
        """((Σ_i v_if)² - Σ_i v_if²) / (n(n-1)), and the weighted mean."""
        # The heaviest row is kept out of the square, where its own term would drown the pairs.
        light = self.weights.copy()
        heavy, light[self.heaviest] = light[self.heaviest] * x[self.heaviest], 0.0
        rest = light @ x
        total = rest + heavy
        pairs = rest * (total + heavy) - np.square(light) @ np.square(x)
        return pairs * self.unit, total[None] / (self.weights.sum() or 1.0)

    def residuals(self, x: Array) -> Array:
        return x if len(self.places) == len(x) else x[self.places]

    def vectors(self, x: Array) -> Array:
        return normalised(self.residuals(x) * self.weights[self.places, None])[None]


def lenses(samples: Samples, rows: Array, options: Options) -> list[tuple[Weighting, ...]]:
    """For each test of a stack, one for each weight; none where there are too few samples."""
    weights, heaviest = samples.k * samples.inverse_radii[:, None], np.abs(samples.k).argmax(axis=2)
    units = np.exp(2 * samples.log_unit) / np.maximum(samples.n * (samples.n - 1), 1)[:, None]
    return [
        tuple(
            Weighting(w, at, unit, samples.radii[test], rows, options)
            for w, at, unit in zip(weights[test], heaviest[test], units[test], strict=True)
            if n >= MIN_SAMPLES
        )
        for test, n in enumerate(samples.n.tolist())
    ]
