"""The model of the paper's test, with a form for each shape of data."""

import numpy as np

from hdsign_dask.stats.model import Chain, Model
from hdsign_dask.stats.one_sample import fitted, gram, moments, tiles
from hdsign_dask.stats.options import MIN_SAMPLES
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT

MODEL = Model(
    min_samples=MIN_SAMPLES,
    test_grams=gram.from_grams,
    gram_cost=gram.cost,
    moments=Chain(moments.start, sweeps=lambda _options: 1),
    moments_cost=moments.cost,
    suits_moments=lambda _options, n, sizes: n > np.maximum(sizes, RESAMPLING_LIMIT),
    tiles=Chain(tiles.start, tiles.sweeps),
    tiles_cost=tiles.cost,
    fit=Chain(fitted.from_samples, sweeps=lambda _options: 0),
    fit_grams=fitted.from_grams,
    fit_numbers=lambda _options, _n: 1,
)
