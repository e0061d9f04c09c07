"""The models for related samples, which treat a unit as the others treat a sample.

The pairs within a unit are left out, and its samples are flipped together. The steps that
docstrings name are those of "Related samples" in docs/method.md. A test has m units.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdsign_dask.stats import comparison, one_sample
from hdsign_dask.stats.comparison import radii
from hdsign_dask.stats.model import AllRows, Chain, Detour, Model, Samples, Step
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT
from hdsign_dask.stats.with_units import compared, fitted, gram, pairs, signs


def _with_large_forms(model: Model, start: Callable[[Samples], Step]) -> Model:
    """Return the model with forms that take whole columns, since a unit's rows may lie anywhere."""
    return replace(
        model,
        moments=Chain(lambda samples: AllRows(start(samples)), sweeps=lambda _options: 1),
        moments_cost=pairs.cost_in_memory,
        suits_moments=lambda _options, n, sizes: n > np.maximum(sizes, RESAMPLING_LIMIT),
        tiles_cost=pairs.cost,
        has_tiles=False,
    )


COMPARISON = replace(
    _with_large_forms(comparison.MODEL, compared.start),
    test_grams=gram.from_grams,
    gram_cost=gram.cost,
    tiles=Chain(compared.start, compared.sweeps, compared.further_sweeps, radii.spared_products),
    fit=Chain(fitted.start, fitted.sweeps, spared_sweeps=radii.spared_products),
    fit_grams=fitted.from_grams,
    fit_numbers=fitted.numbers,
    test_detour=Detour(compared.start_special, compared.special_sweeps),
    fit_detour=Detour(fitted.start_special, comparison.MODEL.fit_detour.sweeps),
)

ONE_SAMPLE = replace(
    _with_large_forms(one_sample.MODEL, signs.start),
    test_grams=signs.from_grams,
    tiles=Chain(signs.start, pairs.sweeps),
    fit=Chain(signs.fit_samples, sweeps=lambda _options: 0),
    fit_grams=signs.fit_grams,
)
