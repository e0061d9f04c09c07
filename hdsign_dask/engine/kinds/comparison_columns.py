"""A comparison by sweeps over blocks of whole columns: the tiled route."""

from typing import Any, NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part, check_squares
from hdsign_dask.engine.kinds.kind import (
    Case,
    Cost,
    Setting,
    Sweeper,
    Tiled,
    flip_bytes,
)
from hdsign_dask.engine.kinds.scaling import (
    Radii,
    annotate,
    find_missing,
    fit_scales,
    radii,
    scaled_slabs,
)
from hdsign_dask.engine.kinds.survey import Trend, cleaned
from hdsign_dask.engine.runtime.partials import add_all
from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison import products, tiles
from hdsign_dask.stats.design import Layout
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.labellings import BATCH
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts
from hdsign_dask.stats.pvalues.calibration import RESAMPLING_LIMIT
from hdsign_dask.stats.pvalues.spectrum import RANK

FEW_BYTES = 7 * 8 * RESAMPLING_LIMIT**2
"""For a test that omissions leave with so few samples that it ends in the n × n form."""


def layout_of(case: Case, missing: Array) -> Layout:
    assert case.options.design is not None
    return case.options.design.on(case.rows, missing)


def widths(options: Options) -> tuple[int, int]:
    assert options.design is not None
    return options.design.widths


class Known(NamedTuple):
    layout: Layout
    fit: ByRows | None
    state: Any = None
    """Of `stats.comparison.products`."""


def _known(case: Case, missing: Array, fit: ByRows | None) -> Known:
    return Known(layout_of(case, missing), fit)


def fitted(sweeper: Sweeper, start: Any) -> tuple[Any, Any]:
    """The `Radii` of the least-squares residuals, and the state after the rounds."""
    missing = find_missing(sweeper)
    known = sweeper.each(_known, missing, fit_scales(sweeper, ByRows.start, missing))
    first = sweeper.sweep(_radii, known)
    return first, multiplied(sweeper, sweeper.each(start, known, first), products.PRODUCTS)


def _radii(part: Part, setting: Setting, known: Known) -> Radii:
    return radii(part, setting, known.fit, known.layout)


def task_of(case: Case, known: Known, first: Radii) -> tuple[products.Task, Array]:
    check_squares(first.squares[None], [case.cell], case.rows)
    stretch = np.nan_to_num(first.counts.stretch[known.layout.places], nan=1.0)
    task = products.Task(known.layout, first.counts.used, case.options, stretch)
    return task, first.squares[known.layout.places]


def _start(case: Case, known: Known, first: Radii) -> Known:
    return known._replace(state=products.start(*task_of(case, known, first)))


def multiplied(sweeper: Sweeper, known: Any, count: int) -> Any:
    for _ in range(count):
        known = sweeper.each(_advance, known, sweeper.sweep(_product, known))
    return known


def _product(part: Part, setting: Setting, known: Known) -> Any:
    layout, probe = known.layout, known.state.probe
    slabs = scaled_slabs(part, setting, known.fit, probe.size, layout)
    used = (clean.x[layout.places] if len(layout.unused) else clean.x for clean, _, _ in slabs)
    return add_all(x @ (x.T @ probe) for x in used) if probe.size else probe


def _advance(_case: Case, known: Known, product: Array) -> Known:
    return known._replace(state=known.state.advance(product))


def _tiled_sweeps(sweeper: Sweeper) -> tuple[Any, Any]:
    first, known = fitted(sweeper, _start)
    count = tiles.products_needed(sweeper.setting.options)
    return first, multiplied(sweeper, sweeper.each(probing, known), count)


def probing(_case: Case, known: Known) -> Known:
    if isinstance(known.state, products.Ended):
        return known
    return known._replace(state=tiles.Probing.after_radii(known.state))


def _values(case: Case, known: Known, slab: Part, columns: Array) -> Array:
    return cleaned(slab, case.options.nan_policy, Trend(known.layout, columns[1:]), columns[0]).x


def _reduce(_case: Case, known: Known, tile: Array, left: slice, right: slice) -> Any:
    return (
        None if isinstance(known.state, products.Ended) else known.state.reduce(tile, left, right)
    )


def _finish(case: Case, first: Radii, known: Known, sums: Any) -> Verdicts:
    state = known.state
    verdicts = state.verdicts if isinstance(state, products.Ended) else state.finish(sums)
    return annotate(verdicts, [first.counts], known.fit, case)


def _cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    assert options.design is not None
    (q, k), weights = widths(options), len(options.weights)
    sketched, components = options.may_need_spectrum, options.resamples * tiles.COMPONENTS
    probe = 8.0 * n * weights * max(q + components, sketched * 2 * RANK * k)
    known = 8.0 * n * (4 * q + weights * (4 * q + (k + 1) * components))
    # A sketch holds four arrays as large as the probe, and an old one lives beside the new.
    held = (probe + 2 * flip_bytes(options)) * (copies + 8) + known + 16 * (q + 1) * sizes
    relabelling = 8.0 * n * BATCH * (3 + k) * options.design.permutes
    return Cost(held, np.full(len(sizes), max(4 * probe, FEW_BYTES, relabelling)))


def _reads(options: Options) -> int:
    return options.may_lose_samples + 1 + products.PRODUCTS + tiles.products_needed(options)


TILED = Tiled(_tiled_sweeps, _values, _reduce, _finish, _cost, _reads)
