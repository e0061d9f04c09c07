"""The wide route's reducer for ``leave_two_out``, whose scales differ for each pair of samples."""

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.reducers.summary import Counts, summarised
from hdsign_dask.engine.reducers.sweeper import Sweeper, Test
from hdsign_dask.engine.reducers.whole_columns import find_missing
from hdsign_dask.stats import Array
from hdsign_dask.stats.model import Cost, draw_bytes
from hdsign_dask.stats.one_sample.leave_two_out import PairFits, Products, from_products
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.partials import add_all
from hdsign_dask.stats.results import Results


def reduce(sweeper: Sweeper) -> Results:
    """Return the results of the sweeper's tests. The fits compute at once, a read a round."""
    fits = sweeper.iterate(_one_round, sweeper.each(_start, find_missing(sweeper)))
    return sweeper.finish(_finish, fits, sweeper.sweep(_products, fits))


def _start(_test: Test, missing: Array) -> PairFits:
    return PairFits.start(missing)


def _one_round(part: Part, fits: PairFits) -> tuple[Array, int]:
    def of(slab: Part) -> tuple[Array, int]:
        x = slab.clean().x
        if fits.rounds == 0:
            slab.refuse_extremes(x)
        return fits.block(x)

    return add_all(map(of, part.column_slabs(part.slab_entries // 4)))


def _products(part: Part, fits: PairFits) -> tuple[Products, Counts]:
    """Return the inner products, and the counts from before features are left out."""

    def of(slab: Part) -> tuple[Products, Counts]:
        clean = slab.clean()
        counts = Counts(clean.n_features, 0, slab.probe(clean.has_negative))
        return fits.products(clean.x, slab.own_weights()), counts

    return add_all(map(of, part.column_slabs()))


def _finish(test: Test, fits: PairFits, sums: tuple[Products, Counts]) -> Results:
    (products, present), means = sums, np.full((1, len(test.rows)), np.nan)
    means[0, fits.used] = products.totals[:-1] / (products.totals[-1] or np.nan)
    counts = Counts(products.n_features, present.used - products.n_features, present.probe)
    results = from_products(fits, products, test.rows, test.options)
    return summarised(results, test, [counts], means, fits)


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this reducer, which is in tables of pairs by samples."""
    table = np.full(len(sizes), 4.0 * n**3)
    return Cost(table * (3 * copies + 2), 9 * table + draw_bytes(options))
