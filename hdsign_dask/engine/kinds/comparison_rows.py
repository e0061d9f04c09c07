"""A comparison by sweeps over blocks of whole rows: the tall route."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part, check_squares, stretch_of
from hdsign_dask.engine.kinds.comparison_columns import FEW_BYTES, layout_of, widths
from hdsign_dask.engine.kinds.kind import Case, Cost, Setting, Sweeper, Tall, flip_bytes
from hdsign_dask.engine.kinds.scaling import annotate, find_missing
from hdsign_dask.engine.kinds.survey import Columns, Trend, cleaned, fit_columns
from hdsign_dask.engine.runtime.partials import add_all
from hdsign_dask.stats import Array
from hdsign_dask.stats.checks import Clues
from hdsign_dask.stats.comparison import moments, products
from hdsign_dask.stats.comparison.moments import Weighted
from hdsign_dask.stats.design import Layout, fit_around_gaps, gap_products
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts
from hdsign_dask.stats.pvalues.calibration import RESAMPLING_LIMIT, may_look_again

_Step = Callable[[Any, Array, slice], Any]
"""Takes a test's state, some rows of its residuals, and their span among the samples that count."""

# With fewer samples for each column of Z, M cannot stand in for U.
_SAMPLES_A_COVARIATE = 20


class _RowSums(NamedTuple):
    squares: list[Array]
    tallies: list[Array]
    clues: Clues


def _sweeps(sweeper: Sweeper) -> tuple[Any, ...]:
    layouts = sweeper.each(layout_of, find_missing(sweeper))
    columns = fit_columns(sweeper, sweeper.each(_trend, layouts, sweeper.sweep(_fit, layouts)))
    sweep = _over_residuals(sweeper, columns)
    first = sweeper.sweep(_row_sums, columns)
    states = sweeper.each(_start, columns, first)
    for _ in range(products.PRODUCTS):
        # The floor on the radii depends on all of them, so a round cannot share a read.
        states = sweeper.each(_advance, states, sweep(_times, sweep(_transposed_times, states)))
    states = sweeper.each(_weighted, states)
    for block, then in (
        (Weighted.block_fit, Weighted.with_fit),
        (Weighted.block_scatter, Weighted.with_scatter),
    ):
        sums = sweep(partial(_by_weight, block), states)
        states = sweeper.each(partial(_take_in, then), states, sums)
    return columns, first, states, sweep(partial(_by_weight, Weighted.block_moments), states)


def _fit(part: Part, setting: Setting, layout: Layout) -> Any:
    def of(slab: Part) -> tuple[Array, Array | None]:
        basis = layout.whole_basis[slab.row_start : slab.row_start + len(slab.rows)]
        clean = slab.clean(setting.options.nan_policy)
        return basis.T @ clean.x, None if clean.gaps is None else gap_products(basis, clean.gaps)

    return add_all(map(of, part.row_slabs(setting.slab_entries)))


def _trend(_case: Case, layout: Layout, sums: tuple[Array, Array | None]) -> Trend:
    plain, lost = sums
    return Trend(layout, plain if lost is None else fit_around_gaps(plain, lost))


def _over_residuals(sweeper: Sweeper, columns: Any) -> Callable[[_Step, Any], Any]:
    """What sums a step over the blocks of each test."""
    if sweeper.in_memory:
        x, rows = sweeper.sweep(_residuals, columns)
        return lambda step, state: step(state, x, rows)
    return lambda step, states: sweeper.sweep(
        partial(_block, step), sweeper.each(_together, columns, states)
    )


def _together(_case: Case, *states: Any) -> tuple[Any, ...]:
    return states


def _residuals(slab: Part, setting: Setting, columns: Columns) -> tuple[Array, slice]:
    assert columns.trend is not None
    x = cleaned(slab, setting.options.nan_policy, columns.trend, columns.factors).x
    places, top = columns.trend.layout.places, slab.row_start
    rows = slice(*np.searchsorted(places, [top, top + len(x)]).tolist())
    return (x if rows.stop - rows.start == len(x) else x[places[rows] - top]), rows


def _block(step: _Step, part: Part, setting: Setting, states: tuple[Columns, Any]) -> Any:
    slabs = part.row_slabs(max(setting.slab_entries // 4, len(part.columns) ** 2))
    return add_all(step(states[1], *_residuals(slab, setting, states[0])) for slab in slabs)


def _row_sums(part: Part, setting: Setting, columns: Columns) -> Any:
    def of(slab: Part) -> _RowSums:
        clean = cleaned(slab, setting.options.nan_policy, columns.trend, columns.factors)
        tally = clean.tally(columns.shares, columns.factors)
        return _RowSums([clean.row_squares()], [tally], slab.clues(below_mu=True))

    return add_all(map(of, part.row_slabs(setting.slab_entries // 4)))


def _start(case: Case, columns: Columns, first: _RowSums) -> Any:
    assert columns.trend is not None
    layout = columns.trend.layout
    squares = np.concatenate(first.squares)[layout.places]
    check_squares(squares[None], [case.cell], layout.positions)
    stretch = np.nan_to_num(stretch_of(np.hstack(first.tallies))[layout.places], nan=1.0)
    return products.start(
        products.Task(layout, columns.counts.used, case.options, stretch), squares
    )


def _transposed_times(state: Any, x: Array, rows: slice) -> Any:
    return x.T @ state.probe[rows]


def _times(half: Array, x: Array, _rows: slice) -> list[Array]:
    return [x @ half]


def _advance(_case: Case, state: Any, blocks: list[Array]) -> Any:
    return state.advance(np.concatenate(blocks))


def _weighted(_case: Case, state: Any) -> Any:
    return state if isinstance(state, products.Ended) else moments.after_radii(state)


def _by_weight(block: _Step, state: Any, x: Array, rows: slice) -> Any:
    if isinstance(state, products.Ended) or len(x) == 0:
        return None
    return tuple(block(one, x, rows) for one in state)


def _take_in(then: Callable[[Weighted, Any], Weighted], _case: Case, state: Any, sums: Any) -> Any:
    return state if isinstance(state, products.Ended) else tuple(map(then, state, sums))


def _finish(case: Case, columns: Columns, first: _RowSums, state: Any, sums: Any) -> Verdicts:
    ended = isinstance(state, products.Ended)
    verdicts = state.verdicts if ended else moments.from_moments(state, sums)
    counts = columns.counts._replace(clues=first.clues, tally=np.hstack(first.tallies))
    return annotate(verdicts, [counts], columns.fit, case)


def _cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    (q, k), weights = widths(options), len(options.weights)
    streams = (options.calibration == "flip") + options.shared_flips
    scatters, lifted, p = q * k * sizes**2.0, sizes + 2.0 * q, k * sizes
    last = k * (k + 1) / 2 * lifted**2 + p * (2.0 * p + streams * options.n_resamples)
    sums = 8 * weights * np.maximum(scatters, last)
    by_sample = (
        8 * n * (5 * q + k + 6 + weights * (4 * q + k + 6 + sizes * may_look_again(n, options)))
    )
    slab = 8 * (3 * k + 3) * np.minimum(sizes, n) * lifted
    finishing = 8 * 8 * p**2.0 + FEW_BYTES + flip_bytes(options) * 33
    held = sums * copies + 8 * weights * scatters + by_sample
    return Cost(held, sums + np.maximum(slab, finishing))


def _reads(options: Options) -> int:
    return options.may_lose_samples + 3 + 2 * products.PRODUCTS + 3


def _suits(options: Options, n: int, sizes: Array) -> Array:
    assert options.design is not None
    q, k = widths(options)
    many = n > max(RESAMPLING_LIMIT, _SAMPLES_A_COVARIATE * q) and not options.design.permutes
    suits: Array = many & (n > sizes * np.sqrt(k * (q + k)))
    return suits


TALL = Tall(_sweeps, _finish, _cost, _reads, _suits)
