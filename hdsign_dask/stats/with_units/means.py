"""Relabelling of whole units, where a group has few: each unit is one sample, its weighted mean.

The mean has the weight |s_a|, the length of its samples' s, and the design is `between`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison import gram
from hdsign_dask.stats.comparison.feature_fits import FeatureSums, FittedValues
from hdsign_dask.stats.comparison.gap_labellings import LabellingStep
from hdsign_dask.stats.comparison.radii import Radii
from hdsign_dask.stats.comparison.whitening import Whitening
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.relabelling import Relabellings
from hdsign_dask.stats.pvalues.resampler import Pairs
from hdsign_dask.stats.results import Method, PValue
from hdsign_dask.stats.values import Values


@dataclass(frozen=True)
class Means:
    """The weighted means of the units under one whitening."""

    matrices: DesignMatrices
    scales: Array
    """s, (n,)."""

    @property
    def between(self) -> DesignMatrices:
        assert self.matrices.between is not None
        return self.matrices.between

    @cached_property
    def _precisions(self) -> Array:
        return self.matrices.related.sum(self.scales**2)

    @cached_property
    def averager(self) -> sparse.csr_array:
        """The matrix, (m, n), that takes the rows of Y to each unit's mean residual."""
        units = self.matrices.related
        return units.adder(self.scales / self._precisions[units.codes])

    @cached_property
    def whitening(self) -> Whitening:
        """That of the means which count in `between`, for a stack of one test."""
        radii = self._precisions[None, self.between.places] ** -0.5
        return Whitening.of(self.between, Radii(self.between.basis, radii**2, radii), -1.0)

    def of(self, values: Values) -> Values:
        """Return the m means of the residuals of whole columns, over the values that are seen."""
        fitted = FittedValues.of(self.matrices, self.scales, values)
        units, means = self.matrices.related, self.averager @ fitted.residuals
        if values.gaps is None:
            return values._replace(x=means)
        seen = units.adder(self.scales**2) @ fitted.seen / self._precisions[:, None]
        return values._replace(x=means / np.where(seen > 0, seen, np.inf), gaps=seen == 0)

    def pvalue(self, products: Array, options: Options) -> PValue:
        """Return the p-value by relabelling, from the inner products of the means, (m, m)."""
        places, one = self.between.places, self.whitening
        products = products[None, places[:, None], places]
        one = replace(one, radii=replace(one.radii, squares=np.einsum("tii->ti", products)))
        (_, centring, total, squares), centred = gram.centre(one, products)
        total, squares = np.ravel(total)[0], np.ravel(squares)[0]
        if not squares > centring.noise[0] ** 2:
            return PValue(1.0, Method.EXACT, score=0.0, shared=np.zeros(1))
        labels = Relabellings(self.between, one.scales[0], one.basis[0], one.contrasts[0], options)
        return labels.pvalue(Pairs(total, squares, matrix=centred[0]))


@dataclass(frozen=True)
class UnitLabellingStep(LabellingStep):
    """The relabelling of a set with gaps. Its ``weighted`` has the design and s of the means."""

    means: tuple[Means, ...] = ()

    def column_sums(self, values: Values) -> tuple[FeatureSums, ...]:
        return ()

    def fitted(self, values: Values, sums: tuple[FeatureSums, ...]) -> "map[FittedValues]":
        def fit(means: Means, scales: Array) -> FittedValues:
            return FittedValues.of(
                means.between, scales, means.of(values).among(means.between.places)
            )

        return map(fit, self.means, self.weighted.scales)
