"""The fitted model of a comparison with missing values, which gives numbers for each feature."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison import f_test
from hdsign_dask.stats.comparison.feature_fits import FittedValues, panel_entries
from hdsign_dask.stats.comparison.gap_labellings import relabelled, relabellings
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.model import Scores
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.relabelling import Relabellings
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.values import Values


@dataclass(frozen=True)
class FittedWithGaps:
    """The `FittedModel` in which each feature is fitted on the samples where it was seen."""

    matrices: DesignMatrices
    options: Options
    scales: Array
    divisor: float
    near_limit: float

    @property
    def places(self) -> Array:
        return self.matrices.places

    @property
    def freedom(self) -> float:
        return float(len(self.matrices) - self.matrices.basis.shape[1])

    @property
    def smallest_pvalue(self) -> float:
        return self.matrices.smallest_pvalue(self.options.calibration)

    @cached_property
    def resampler(self) -> SignFlips | Relabellings:
        if self.matrices.permutes(self.options.calibration):
            return relabellings(self.matrices, self.scales, self.options)
        return SignFlips(self.matrices.positions, self.options)

    def contributions(self, values: Values) -> tuple[Array, Array]:
        """Return each feature's share of ΣA, and its coefficients, or NaN where it has none."""
        shares, shifts = [], []
        for fitted in self._panels(values):
            own = np.einsum("if,if->f", fitted.own_contrast, fitted.own_squares)
            shares.append((np.sum(fitted.scores**2, axis=0) - own) / self.divisor)
            shifts.append(fitted.coefficients)
        return np.concatenate(shares), np.hstack(shifts)

    def residuals(self, values: Values) -> Array:
        return np.hstack([fitted.residuals for fitted in self._panels(values)])

    def scores(self, values: Values) -> Scores:
        """Return the terms c_f∘e_f, scaled so that all features' scores have one variance.

        A flipped score lacks the part that the feature's fit on Z took out, the more so the fewer
        its samples. The terms make up for that, and the observed score needs no such help.
        """
        terms, observed = [], []
        for fitted in self._panels(values):
            units, k = self._units(fitted), fitted.contrasts.shape[1]
            left = 1 - np.einsum("if,if->f", fitted.own_contrast, fitted.leverages) / k
            flipped = fitted.residuals * (units / np.sqrt(np.maximum(left, 0.1)))
            terms.append(np.moveaxis(fitted.contrasts, 1, 0) * flipped)
            observed.append(np.linalg.norm(fitted.scores, axis=0) * units)
        permutes = isinstance(self.resampler, Relabellings)
        largest = partial(self._largest, values) if permutes else None
        return Scores(np.concatenate(terms, axis=2), np.concatenate(observed), largest)

    def tail_pvalues(self, values: Values) -> Array:
        return f_test.each_feature(self.matrices, self.scales, values.among(self.places))

    def _panels(self, values: Values) -> "map[FittedValues]":
        panels = values.among(self.places).column_panels(panel_entries(self.matrices))
        return map(partial(FittedValues.of, self.matrices, self.scales), panels)

    def _units(self, fitted: FittedValues) -> Array:
        """Return what makes each feature's c_fᵀe_f a score whose variance is 1 / `freedom`."""
        variances = fitted.fits.variances * self.freedom
        return 1 / np.sqrt(np.where(variances > 0, variances, np.inf))

    def _largest(self, values: Values, batch: Array) -> Array:
        """Return the largest score under each labelling of a batch, (labellings,)."""
        squares = np.zeros(batch.shape[2])
        for fitted in self._panels(values):
            units = self._units(fitted)[:, None] ** 2
            runs = [np.max(totals * units, axis=0) for totals, _ in relabelled(fitted, batch)]
            np.maximum(squares, np.concatenate(runs), out=squares)
        return np.sqrt(squares)
