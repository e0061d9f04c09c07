"""The model of a design with groups, a trend or covariates, with a form for each shape of data.

The steps that docstrings name are those of "Comparing samples" in docs/method.md.
"""

from hdsign_dask.stats.comparison import fitted, gram, moments, radii, special_sets, tiles
from hdsign_dask.stats.model import Chain, Detour, Model

MODEL = Model(
    min_samples=4,
    test_grams=gram.from_grams,
    gram_cost=gram.cost,
    moments=Chain(moments.start, moments.sweeps, moments.further_sweeps, moments.spared_sweeps),
    moments_cost=moments.cost,
    suits_moments=moments.suits,
    tiles=Chain(tiles.start, tiles.sweeps, tiles.further_sweeps, radii.spared_products),
    tiles_cost=tiles.cost,
    fit=Chain(fitted.start, fitted.sweeps, spared_sweeps=radii.spared_products),
    fit_grams=fitted.from_grams,
    fit_numbers=fitted.numbers,
    test_detour=Detour(special_sets.start, special_sets.gram_sweeps),
    fit_detour=Detour(fitted.start_special, fitted.special_sweeps),
)
