"""The weights and lenses of a comparison, by sweeps over blocks of whole columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdsign_dask.engine.blocks.cleaning import check_squares
from hdsign_dask.engine.kinds import comparison_columns as columns
from hdsign_dask.engine.kinds.grams import Gram, gram
from hdsign_dask.engine.kinds.kind import Case, Sweeper
from hdsign_dask.engine.kinds.scaling import Radii, Weighed, fit_scales
from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison import contributions, products, tiles
from hdsign_dask.stats.comparison.radii import from_grams
from hdsign_dask.stats.comparison.whitening import Whitening
from hdsign_dask.stats.design import Layout
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.effects import alike
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.calibration import RESAMPLING_LIMIT

_FOR_COMPONENTS = 2


def weigh(sweeper: Sweeper) -> Any:
    if sweeper.most_rows <= RESAMPLING_LIMIT:
        fits = fit_scales(sweeper, ByRows.start)
        return sweeper.each(_of_gram, sweeper.sweep(gram, fits), fits)
    known = sweeper.each(columns.probing, columns.fitted(sweeper, _start)[1])
    count = _FOR_COMPONENTS * bool(sweeper.setting.options.others)
    return sweeper.each(_of_products, columns.multiplied(sweeper, known, count))


def numbers(options: Options, n: int) -> int:
    if n <= RESAMPLING_LIMIT:
        return n
    q, k = columns.widths(options)
    return 2 * (q + k) + bool(options.others) * (k + 1) * tiles.COMPONENTS


def reads(options: Options, n: int) -> int:
    more = options.may_lose_samples + _FOR_COMPONENTS * bool(options.others)
    return 1 + (n > RESAMPLING_LIMIT) * (products.PRODUCTS + more)


def _start(case: Case, known: columns.Known, first: Radii) -> columns.Known:
    task, squares = columns.task_of(case, known, first)
    flips = not known.layout.flaw and contributions.flips_influence(known.layout, case.options)
    # The tiles find the components only for a test that they are to flip.
    options = replace(case.options, calibration="flip" if flips else "normal", shared_flips=False)
    begin = products.start if known.layout.flaw else products.Fitting.of
    return known._replace(state=begin(replace(task, options=options), squares))


def _of_products(case: Case, known: columns.Known) -> Weighed:
    layout, fit, state = known
    if layout.flaw:
        return _weighed(case, layout, np.nan, fit, ())
    lenses = [
        contributions.of_components(layout, one.view, one.components, case.options)
        for one in state.weights
    ]
    return _weighed(case, layout, state.weights[0].view.rounds.radii, fit, lenses)


def _of_gram(case: Case, total: Gram, fit: ByRows | None) -> Weighed:
    return of_grams([case], total.matrix[None], fit, total.counts.stretch)[0]


def of_grams(
    cases: Sequence[Case], grams: Array, fit: ByRows | None, stretch: Array | float = 1.0
) -> list[Weighed]:
    case, squares, found = cases[0], grams.diagonal(axis1=1, axis2=2), dict[int, Weighed]()
    check_squares(squares, [one.cell for one in cases], case.rows)
    stretch = np.broadcast_to(stretch, squares.shape)
    for tests, omitted in alike(np.isnan(squares * stretch)):
        layout = columns.layout_of(case, omitted)
        if layout.flaw:
            found |= dict.fromkeys(tests, _weighed(case, layout, np.nan, fit, ()))
            continue
        own = grams if len(tests) == len(grams) else grams[tests]
        own = own[:, layout.places[:, None], layout.places] if len(layout.unused) else own
        rounds = from_grams(layout.basis, own, stretch[tests][:, layout.places])
        views = (Whitening.of(layout, rounds, weight) for weight in case.options.weights)
        lenses = (contributions.of_grams(layout, view, own, case.options) for view in views)
        for test, radii, *one in zip(tests, rounds.radii, *lenses, strict=True):
            found[test] = _weighed(case, layout, radii, fit, one)
    return [found[test] for test in range(len(cases))]


def _weighed(
    case: Case, layout: Layout, radii: Array | float, fit: ByRows | None, lenses: Sequence[Any]
) -> Weighed:
    all_radii = np.full(len(case.rows), np.nan)
    all_radii[layout.places] = radii
    weights = np.array([all_radii**weight.rule for weight in case.options.weights])
    return Weighed.of(all_radii, weights, fit, lenses)
