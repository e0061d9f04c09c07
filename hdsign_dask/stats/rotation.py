"""The model for very few samples: the usual statistic, with a p-value from rotations.

Weights from the tested features themselves would break the level. So a set's samples are weighted
by their radii over all features, and equally if the set is a large part of those.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison.gram import by_design
from hdsign_dask.stats.comparison.radii import FLOOR
from hdsign_dask.stats.comparison.whitening import scales_of
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.model import Fit, FittedModel, Model, Scores, normalised
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.rotations import Rotations
from hdsign_dask.stats.results import PValue, Results, with_pvalues
from hdsign_dask.stats.values import Values


@cache
def with_rotations(usual: Model) -> Model:
    """Return the model that adds rotations to the ``usual`` one. It has the n × n form alone."""
    return replace(
        usual, test_grams=partial(_test_grams, usual), fit_grams=partial(_fit_grams, usual)
    )


@dataclass(frozen=True)
class FittedRotation:
    """The `FittedModel` whose scores are rotated. Its shares are those of the usual statistic."""

    usual: FittedModel
    matrices: DesignMatrices
    scales: Array
    """s, (n,)."""
    resampler: Rotations
    smallest_pvalue = near_limit = 0.0

    @property
    def places(self) -> Array:
        return self.usual.places

    @property
    def freedom(self) -> float:
        return float(self.resampler.freedom)

    def contributions(self, values: Values) -> tuple[Array, Array]:
        return self.usual.contributions(values)

    def residuals(self, values: Values) -> Array:
        return self.usual.residuals(values)

    def scores(self, values: Values) -> Scores:
        y, basis = values.among(self.matrices.places).x * self.scales[:, None], self.resampler.basis
        return Scores(normalised(y - basis @ (basis.T @ y))[None])

    def tail_pvalues(self, values: Values) -> Array:
        return np.ones(values.x.shape[1])


def _rotations(
    grams: Array, n_features: Array, rows: Array, options: Options
) -> Iterator[tuple[Array, Array, int, DesignMatrices, Array, Rotations]]:
    """Yield the tests that share their whitening, for each weight (steps 1 and 2).

    With their numbers come their G, the weight's number, the design, s and the rotations.
    """
    for tests, matrices, own in by_design(grams, rows, options, 1.0):
        if matrices.flaw or len(matrices) < 2:
            continue
        is_small, q = options.takes_background_radii(n_features[tests]), matrices.basis.shape[1]
        for kind in np.unique(is_small):
            radii = _radii(matrices, options) if kind else np.ones(len(matrices))
            for weight, exponent in enumerate(options.exponents):
                scales, some = scales_of(radii, exponent), is_small == kind
                axes = np.linalg.qr(scales[:, None] * matrices.columns)[0]
                rotations = Rotations(matrices.positions, axes[:, :q], axes[:, q:], options)
                yield np.array(tests)[some], own[some], weight, matrices, scales, rotations


def _radii(matrices: DesignMatrices, options: Options) -> Array:
    assert options.background is not None
    return options.background.radii_of(matrices.places, FLOOR)


def _test_grams(
    usual: Model,
    grams: Array,
    n_features: Array,
    rows: Array,
    options: Options,
    stretch: Array | float,
) -> Results:
    pvalues: dict[tuple[int, int], PValue] = {}
    for tests, own, weight, _, scales, rotations in _rotations(grams, n_features, rows, options):
        projection = (np.eye(len(scales)) - rotations.basis @ rotations.basis.T) * scales
        found = rotations.pvalues(projection @ own @ projection.T)
        pvalues |= {(test, weight): one for test, one in zip(tests.tolist(), found, strict=True)}
    plain = replace(options, calibration="normal", shared_draws=False)
    records = usual.test_grams(grams, n_features, rows, plain, stretch).records
    testable = ~np.isnan(records["statistic"][:, 0])
    return with_pvalues(records, testable, lambda *at: pvalues[at], options)


def _fit_grams(
    usual: Model,
    grams: Array,
    n_features: Array,
    rows: Array,
    options: Options,
    stretch: Array | float,
) -> list[Fit]:
    fits = usual.fit_grams(grams, n_features, rows, replace(options, alternative="dense"), stretch)
    models = [list(fit.models) for fit in fits]
    for tests, _, weight, *rotated in _rotations(grams, n_features, rows, options):
        for own in filter(None, map(models.__getitem__, tests)):
            own[weight] = FittedRotation(own[weight], *rotated)  # type: ignore[arg-type]
    return [fit._replace(models=tuple(own)) for fit, own in zip(fits, models, strict=True)]
