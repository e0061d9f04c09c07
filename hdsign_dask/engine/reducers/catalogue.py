"""The table of reducers, which is all that the planner and the routes know of them."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from hdsign_dask.engine.reducers import competitive, gram, moments, pairs, per_feature, tiles
from hdsign_dask.engine.reducers.sweeper import Sweeper
from hdsign_dask.stats.model import Costing
from hdsign_dask.stats.models import model_of
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.results import Results

Route = Literal["wide", "tall", "tiled", "features"]


class Reducer(NamedTuple):
    """One way from the blocks of some tests to their results."""

    reduce: Callable[[Sweeper], Results]
    cost: Costing
    reads: Callable[[Options, int], int] = lambda _options, _n: 1
    """Returns the sweeps for n samples, besides tiles and the rounds of a fit of scales."""


def reducer_of(route: Route, options: Options) -> Reducer:
    """Return the reducer that serves a route."""
    model = model_of(options)
    wide = Reducer(gram.reduce, model.gram_cost, gram.reads)
    features = competitive if options.competitive else per_feature
    return {
        "wide": Reducer(pairs.reduce, pairs.cost) if options.fits_pairs else wide,
        "tall": Reducer(moments.reduce, model.moments_cost, moments.reads),
        "tiled": Reducer(tiles.reduce, model.tiles_cost, tiles.reads),
        "features": Reducer(features.reduce, features.cost, features.reads),
    }[route]
