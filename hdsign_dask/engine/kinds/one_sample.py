"""The paper's test, with or without diagonal scales, on every route."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Clean, Part, check_squares, means_of, stretch_of
from hdsign_dask.engine.kinds import kind
from hdsign_dask.engine.kinds.grams import finish_grams, gram
from hdsign_dask.engine.kinds.kind import Case, Cost, Setting, Sweeper, flip_bytes
from hdsign_dask.engine.kinds.scaling import (
    Counts,
    Radii,
    Weighed,
    annotate,
    fit_scales,
    radii,
    scaled_slabs,
)
from hdsign_dask.engine.kinds.survey import Columns, fit_columns
from hdsign_dask.engine.runtime.partials import add_all
from hdsign_dask.stats import Array
from hdsign_dask.stats.checks import Clues
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.one_sample import moments, tiles
from hdsign_dask.stats.one_sample.contributions import lenses
from hdsign_dask.stats.one_sample.finish import Samples
from hdsign_dask.stats.one_sample.gram import from_grams
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts
from hdsign_dask.stats.pvalues.calibration import RESAMPLING_LIMIT, may_look_again
from hdsign_dask.stats.pvalues.spectrum import PRODUCTS, RANK


def _wide_cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    matrix = np.full(len(sizes), 8.0 * n * n)
    return Cost(matrix * copies, 4 * matrix + flip_bytes(options))


class _RowSums(NamedTuple):
    squares: list[Array]
    means: list[Array]
    stretch: list[Array]
    """Empty without gaps."""
    sign_sum: Array
    clues: Clues


class _Known(NamedTuple):
    first: moments.FirstRead
    rows: Array
    columns: Columns | None
    clues: Clues
    means: Array


def _tall_sweeps(sweeper: Sweeper) -> tuple[Any, Any]:
    """The radii, and then the p × p moments."""
    columns = fit_columns(sweeper)
    known = sweeper.each(_first_read, sweeper.sweep(_row_sums, columns), columns)
    return known, sweeper.sweep(_moments, known)


def _slabs(part: Part, setting: Setting) -> Iterator[Part]:
    return part.row_slabs(max(setting.slab_entries, len(part.columns) ** 2))


def _row_sums(part: Part, setting: Setting, columns: Columns | None) -> Any:
    gaps = setting.options.has_gaps

    def of(slab: Part) -> _RowSums:
        if columns is None and setting.large and (x := slab.in_place()) is not None:
            squares, totals, sign_sum = x.sums()
            if squares.min() > 0 and np.isfinite(squares.sum()):
                negative = totals.min() < 0 or slab.centred().has_negative
                means, ones = totals / len(slab.columns), [np.ones(len(totals))] if gaps else []
                return _RowSums([squares], [means], ones, sign_sum, slab.clues(negative))
        # The squares show a bad value without another pass.
        clean = slab.centred() if columns is None else _clean(slab, setting, columns)
        if not np.isfinite(np.sum(squares := np.einsum("ij,ij->i", clean.x, clean.x))):
            clean = _clean(slab, setting, columns)
            squares = np.einsum("ij,ij->i", clean.x, clean.x)
        tally = clean.tally() if columns is None else clean.tally(columns.shares, columns.factors)
        stretch, clues = stretch_of(tally), slab.clues(clean.has_negative)
        squares = clean.marked(squares) * stretch
        sign_sum = moments.sum_signs(clean.x, squares)
        return _RowSums([squares], [means_of(tally)], [stretch] * gaps, sign_sum, clues)

    return add_all(map(of, _slabs(part, setting)))


def _clean(slab: Part, setting: Setting, columns: Columns | None) -> Clean:
    return slab.clean(setting.options.nan_policy, None if columns is None else columns.factors)


def _first_read(case: Case, sums: _RowSums, columns: Columns | None) -> _Known:
    squares = np.concatenate(sums.squares)
    check_squares(squares[None], [case.cell], case.rows)
    stretch = np.concatenate(sums.stretch) if sums.stretch else np.broadcast_to(1.0, squares.shape)
    first = moments.FirstRead.of(squares, sums.sign_sum, stretch, case.options)
    return _Known(first, case.rows, columns, sums.clues, np.concatenate(sums.means))


def _moments(part: Part, setting: Setting, known: _Known) -> Any:
    def of(slab: Part) -> tuple[moments.Moments, ...]:
        checked = known.columns is None and known.first.samples.n[0] == len(known.rows)
        checked = checked and not setting.options.has_gaps
        x: moments.Block | None = slab.in_place() if checked and setting.large else None
        if x is None:
            stored = slab.uncast() if checked else None
            x = moments.Plain(_clean(slab, setting, known.columns).x if stored is None else stored)
        return moments.block_moments(x, slab.row_start, known.first, known.rows, setting.options)

    return add_all(map(of, _slabs(part, setting)))


def _finish_tall(case: Case, known: _Known, sums: tuple[moments.Moments, ...]) -> Verdicts:
    fit, counts, *_ = known.columns or (None, Counts(len(known.first.mean_sign)))
    verdicts = moments.from_moments(known.first, sums, counts.used, case.rows, case.options)
    tally = np.vstack([known.means, np.ones((2, len(known.means)))])
    counts = counts._replace(clues=known.clues, tally=tally)
    return annotate(verdicts, [counts], fit, case)


def _tall_cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    p, streams = sizes + 3.0, (options.calibration == "flip") + options.shared_flips
    matrices = 1 + options.may_need_spectrum
    sums = 8 * len(options.weights) * p * (matrices * p + streams * options.n_resamples)
    finishing = 8 * (8 * p * p + 8 * n + min(n, RESAMPLING_LIMIT) * p) + flip_bytes(options) * 33
    first = 8 * n * (2 + options.has_gaps)  # The first sweep's, which are gone by the second.
    known = first + 8 * n * (len(options.weights) + p * may_look_again(n, options))
    return Cost(known + np.maximum(first, sums * copies), sums + finishing)


class _Probed(NamedTuple):
    rows: tiles.Rows
    probe: Array
    fit: ByRows | None


def _tiled_sweeps(sweeper: Sweeper) -> tuple[Any, Any]:
    """The radii, and then some products with the matrix of cosines."""
    fits = fit_scales(sweeper, ByRows.start)
    first = sweeper.sweep(radii, fits)
    probed = sweeper.each(_first_probe, first, fits)
    for _ in range(_products(sweeper.setting.options)):
        probed = sweeper.each(_next_probe, probed, sweeper.sweep(_product, probed))
    return first, probed


def _products(options: Options) -> int:
    return PRODUCTS if options.may_need_spectrum else 1


def _first_probe(case: Case, first: Radii, fit: ByRows | None) -> _Probed:
    check_squares(first.squares[None], [case.cell], case.rows)
    rows = tiles.Rows.of(first.squares * first.counts.stretch, case.options)
    return _Probed(rows, rows.probe(), fit)


def _product(part: Part, setting: Setting, probed: _Probed) -> Any:
    inverse, entries = probed.rows.samples.inverse_radii.T, probed.probe.size
    return add_all(
        tiles.cosine_product(np.multiply(clean.x, inverse, out=clean.x), probed.probe)
        for clean, _, _ in scaled_slabs(part, setting, probed.fit, entries)
    )


def _next_probe(_case: Case, probed: _Probed, product: Array) -> _Probed:
    rows = probed.rows.advance(product)
    return _Probed(rows, rows.probe(), probed.fit)


def _values(case: Case, _probed: _Probed, slab: Part, factors: Array | None) -> Array:
    return slab.clean(case.options.nan_policy, factors).x


def _reduce(case: Case, probed: _Probed, tile: Array, left: slice, right: slice) -> tiles.TileSums:
    inverse = probed.rows.samples.inverse_radii[0]
    tile *= inverse[left, None]
    tile *= inverse[right]
    return tiles.reduce_tile(tile, left, right, probed.rows, case.rows, case.options)


def _finish_tiled(case: Case, first: Radii, probed: _Probed, sums: tiles.TileSums) -> Verdicts:
    verdicts = tiles.from_tiles(probed.rows, sums, first.counts.used, case.rows, case.options)
    return annotate(verdicts, [first.counts], probed.fit, case)


def _tiled_cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    sketched = options.may_need_spectrum and n > RESAMPLING_LIMIT
    probe = 8.0 * n * (4 + sketched * len(options.weights) * (2 * RANK + 1))
    few = 8 * n * n * (n <= RESAMPLING_LIMIT)
    factors = 16 * sizes * options.alters_columns
    held = (probe + 2 * flip_bytes(options)) * (copies + 4) + factors + few
    return Cost(held, np.full(len(sizes), 3 * probe))


def _weigh(sweeper: Sweeper) -> Any:
    fits = fit_scales(sweeper, ByRows.start)
    return sweeper.each(_weighed, sweeper.sweep(radii, fits), fits)


def _weighed(case: Case, first: Radii, fit: ByRows | None) -> Weighed:
    return _of_squares([case], first.squares[None] * first.counts.stretch, fit)[0]


def _weigh_grams(cases: Sequence[Case], grams: Array, fit: ByRows | None) -> list[Weighed]:
    return _of_squares(cases, grams.diagonal(axis1=1, axis2=2), fit)


def _of_squares(cases: Sequence[Case], squares: Array, fit: ByRows | None) -> list[Weighed]:
    _, rows, options = cases[0]
    check_squares(squares, [case.cell for case in cases], rows)
    samples = Samples.of(squares, options)
    weights = samples.k * np.exp(samples.log_unit[..., None])
    tests = zip(np.sqrt(squares), weights, lenses(samples, rows, options), strict=True)
    return [Weighed.of(own_radii, own, fit, views) for own_radii, own, views in tests]


ONE_SAMPLE = kind.Kind(
    kind.Wide(gram, partial(finish_grams, from_grams), _wide_cost),
    ByRows.start,
    kind.Tall(
        _tall_sweeps,
        _finish_tall,
        _tall_cost,
        lambda options: 2 + (options.nan_policy == "omit_features" or options.weighted),
        lambda _options, n, sizes: n > np.maximum(sizes, RESAMPLING_LIMIT),
    ),
    kind.Tiled(
        _tiled_sweeps, _values, _reduce, _finish_tiled, _tiled_cost, lambda one: 1 + _products(one)
    ),
    _weigh,
    weigh_grams=_weigh_grams,
)
