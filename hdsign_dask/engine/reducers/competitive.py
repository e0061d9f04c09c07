"""The reducer of the competitive test: each set's sums of scores, against the `Background`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.reducers import per_feature
from hdsign_dask.engine.reducers.sweeper import MOST_TESTS_A_BATCH, Sweeper, Test
from hdsign_dask.engine.reducers.whole_columns import prepare
from hdsign_dask.stats import Array
from hdsign_dask.stats.competitive import DRAWS, Scorer, Sums, scratch_bytes
from hdsign_dask.stats.model import Cost
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.partials import add
from hdsign_dask.stats.results import Results, blank
from hdsign_dask.stats.values import Values


def values_of(part: Part, columns: range | Array) -> Iterator[Values]:
    """Yield some of a part's whole columns as the scores take them, in slabs.

    A score does not depend on its feature's unit, so no fitted scale is applied.
    """
    slabs = replace(part, columns=columns).column_slabs(part.slab_entries // 2)
    for slab in slabs if len(columns) else ():
        yield prepare(slab, None).values(slab)


def reduce(sweeper: Sweeper) -> Results:
    """Return a row for each test of a streamed subset, and any leading features."""
    sums = sweeper.sweep(_block)
    return per_feature.reduce(sweeper, more=sweeper.each(_finish, sums))


def _block(part: Part) -> tuple[Sums, ...]:
    return _sums(part, part.columns, sparse.csc_array(np.ones((1, len(part.columns)))))


def _finish(test: Test, sums: tuple[Sums, ...]) -> Results:
    return _results([test], sums)


def of_batch(tests: Sequence[Test], whole: Part, starts: Array) -> Results:
    """Return a row for each of some gathered subsets, whose columns begin at ``starts``.

    A feature that is in several of them is scored only once.
    """
    _, columns, members = np.unique(whole.positions(), return_index=True, return_inverse=True)
    table = sparse.csr_array((np.ones(len(members)), members, starts), (len(tests), len(columns)))
    results = _results(tests, _sums(whole, columns, table.tocsc()))
    return results.for_jobs([test.job for test in tests], whole.options)


def _scorers(rows: Array, options: Options) -> list[Scorer]:
    assert options.background is not None
    return Scorer.all_of(options.background, rows, options) if options.background.yardsticks else []


def _sums(part: Part, columns: range | Array, members: sparse.csc_array) -> tuple[Sums, ...]:
    scorers, start, total = _scorers(part.rows, part.options), 0, None
    for values in values_of(part, columns):
        own, start = members[:, start : start + values.x.shape[1]], start + values.x.shape[1]
        total = add(total, tuple(one.sums(values, own) for one in scorers))
    return total or ()


def _results(tests: Sequence[Test], sums: tuple[Sums, ...]) -> Results:
    _, rows, options, _ = tests[0]
    assert options.background is not None
    records = blank((len(tests), len(options.weights)))
    for weight, (scorer, own) in enumerate(zip(_scorers(rows, options), sums, strict=True)):
        records[:, weight] = scorer.records(own)
    records["n_background"] = options.background.n_features
    records["alternative"] = 1  # That puts the row after the one with the usual statistic.
    return Results(records)


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this reducer, with that for any leading features."""
    held, scratch = per_feature.cost(options, n, sizes, copies)
    sums = 8 * len(options.weights) * (1 + DRAWS)
    return Cost(held + sums * copies, scratch + scratch_bytes(n) + 4 * MOST_TESTS_A_BATCH * sums)


def reads(options: Options, n: int) -> int:
    """Return the sweeps: one for the scores, and those for any leading features."""
    return 1 + per_feature.reads(options, n) * bool(options.leading)
